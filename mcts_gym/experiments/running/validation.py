"""Refusing, before any work, the agents that can be seen not to fit an environment."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from mcts_gym.agent import Agent
from mcts_gym.binding import bind, has_exact_model
from mcts_gym.exact.optimal_play import OptimalPlay, remembered_solution
from mcts_gym.experiments.policies.guidance import check_roles, check_serves
from mcts_gym.experiments.policies.observations import FrameStack, check_spaces, space_seen_by
from mcts_gym.experiments.policies.policy import (
    LOST_STATISTICS,
    PackedPolicy,
    Policy,
    warn_of_lost_statistics,
)
from mcts_gym.experiments.policies.training import Training
from mcts_gym.experiments.policies.zoo import ZooRun
from mcts_gym.experiments.problems.games import has_two_sides, planned_in, return_range_of
from mcts_gym.experiments.problems.problem import Problem, can_solve
from mcts_gym.experiments.problems.wrappers import RUNNING_NORMALISERS, STARTS_AFRESH, wrapped
from mcts_gym.experiments.running.players import warned_elsewhere
from mcts_gym.experiments.spec.agents import ACTS, Entrant
from mcts_gym.gym_tools.wrappers import WrapperChain


def check_on(problem: Problem, entrants: Mapping[str, Entrant]) -> bool:
    """Returns whether regret is known."""
    matches = problem.plays_both_sides
    with problem.make() as env:
        if matches:
            _check_matches(problem, entrants, env)
        elif has_two_sides(env) and getattr(env.unwrapped, "opponent", None) is None:
            game = problem.name if planned_in(env) is env else "A PettingZoo game"
            raise ValueError(
                f"{game} has no opponent, so an agent would play itself. Ask for matches instead, "
                "with --matches (matches=True)."
            )
        planning = [entrant for entrant in entrants.values() if entrant.plans()]
        for at, entrant in enumerate(planning):
            if isinstance(entrant.planner, OptimalPlay):
                _check_solves(entrant.planner, env, problem.name)
            with warned_elsewhere() if at else contextlib.nullcontext():
                Agent(planned_in(env), entrant.planner, **entrant.options)
        for name, entrant in entrants.items():
            check_policies(entrant, problem, env, name)
        return not matches and can_solve(env)


def check_policies(entrant: Entrant, problem: Problem, env: Any, name: str) -> None:
    if wrappers := entrant.own_wrappers(problem):
        present = [type(layer) for layer in WrapperChain(env).layers] + [
            w.wrap for w in problem.wrappers
        ]
        if twice := [each for each in wrappers if each.wrap in present]:
            raise ValueError(
                f"{name}'s policy was trained in {twice[0]}, which the environment already has, "
                "perhaps with other arguments. Leave it out, or name just that one in wrappers."
            )
        if problem.plays_both_sides or entrant.planner is not None:
            raise ValueError(
                f"{name}'s policy was trained in {wrappers[0]}. To guide a search or to play "
                "matches, it needs that among the comparison's own wrappers."
            )
        env = wrapped(env, wrappers)
    if entrant.planner and entrant.policies and planned_in(env) is not env:
        raise ValueError(
            f"{name}: in a PettingZoo game a policy can play, but only a function can guide a "
            "search. Enter guided(planner, function, game)."
        )
    check_roles(entrant.planner, entrant.policies.keys() - {ACTS}, env)
    for role, policy in entrant.policies.items():
        frames = policy.frames if isinstance(policy, Training | PackedPolicy) else 1
        if frames > 1 and role != ACTS:
            raise ValueError(f"{name}: a policy with frame_stack can play, but not guide a search.")
        if isinstance(policy, Training):
            policy.check_fits(env)
            continue
        loaded = policy.unpacked() if isinstance(policy, PackedPolicy) else policy
        seen = env.observation_space
        seen = space_seen_by(loaded, seen) if role == ACTS else seen
        check_spaces(loaded, env, name, FrameStack(seen, frames).space if frames > 1 else seen)
        if isinstance(loaded, Policy):
            warn_of_lost_statistics(loaded, name)
        if role != ACTS:
            check_serves(loaded, [role], env)


def _check_matches(problem: Problem, entrants: Mapping[str, Entrant], env: Any) -> None:
    if not has_two_sides(env):
        raise ValueError(
            f"Matches need a two-player game, and {problem.name} is not one. It can be a built-in "
            "one, open_spiel/GAME, pettingzoo/GAME, or a model with player(state)."
        )
    if len(entrants) < 2 or {"opponent", "seat"} & problem.options.keys():
        raise ValueError("Matches need two agents or more, and no opponent or seat option.")
    if problem.wrappers and WrapperChain(env).changes_problem:
        raise ValueError("In a match, wrappers may change observations only, not the game.")
    if any(entrant.trainings() for entrant in entrants.values()):
        raise ValueError(
            "Train a policy for matches first, with `mcts-gym train`, and enter its file."
        )


def _check_solves(planner: OptimalPlay, env: Any, name: str) -> None:
    if not has_exact_model(WrapperChain(env)):
        raise ValueError(f"{name} has no exact solution, so leave out the optimal agent.")
    binding = bind(env)
    remembered_solution(binding.model, planner.discount, planner.horizon or binding.steps_left())


def cautions_about(problem: Problem, entrants: Mapping[str, Entrant], env: Any) -> Iterator[str]:
    matches = problem.plays_both_sides
    if matches and hasattr(env.unwrapped, "model") and return_range_of(env) is None:
        yield "The model has no return_range, so a return above 0 is a win, and one below 0 a loss."
    for layer in WrapperChain(env).all_layers:
        if isinstance(layer, RUNNING_NORMALISERS):
            yield f"{type(layer).__name__} {STARTS_AFRESH}"
    for name, entrant in entrants.items():
        packed = [each for each in entrant.policies.values() if isinstance(each, PackedPolicy)]
        models = [each.unpacked() for each in packed]
        for run in [each.run for each in packed if each.run][:1]:
            yield from _about_run(name, run, problem)
        if wrappers := ", ".join(map(str, entrant.own_wrappers(problem))):
            yield f"{name} plays inside {wrappers}, as in training. Its rewards are the real ones."
        if any(each.lacks_statistics for each in models):
            yield f"{name} {LOST_STATISTICS}"
        if matches and not all(getattr(each.model, "plays_both_seats", False) for each in models):
            yield (
                f"{name} plays both seats, but its network may have been trained in only one: "
                "see the scores by seat."
            )


def _about_run(name: str, run: ZooRun, problem: Problem) -> Iterator[str]:
    is_elsewhere = problem.is_registered and run.env != problem.name.replace("/", "-")
    theirs, ours = ({**each, "render_mode": None} for each in (run.env_options, problem.given))
    if is_elsewhere or theirs != ours:
        yield f"{name} was trained on {run.env} with {run.env_options or 'no options'}."
