"""Checks of a comparison before any work: agents that are refused, and warnings for its reader."""

import contextlib
from collections.abc import Iterator, Mapping

import gymnasium as gym

from mcts_gym.agent import Agent
from mcts_gym.binding import bind, has_exact_model
from mcts_gym.exact.solution import OptimalPlay, remembered_solution
from mcts_gym.experiments.policies.guided import check_can_serve, check_roles
from mcts_gym.experiments.policies.observations import FrameStack, check_spaces, space_seen_by
from mcts_gym.experiments.policies.policy import (
    STATISTICS_WARNING,
    PackedPolicy,
    Policy,
    warn_if_unnormalized,
)
from mcts_gym.experiments.policies.training import TrainingSpec
from mcts_gym.experiments.policies.zoo import ZooRun
from mcts_gym.experiments.problems.games import (
    env_for_agent,
    is_game,
    pays_each_player,
    player_count,
    return_range_of,
)
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.problems.wrappers import RESTART_WARNING, RUNNING_NORMALISERS, wrapped
from mcts_gym.experiments.running.players import without_clone_warnings
from mcts_gym.experiments.spec.agents import ACTS, AgentSpec, unpacked
from mcts_gym.gym_tools.wrappers import WrapperChain

_UNMASKED = "ppo", "recurrent-ppo", "dqn"


def check_agents(problem: Problem, specs: Mapping[str, AgentSpec], env: gym.Env) -> dict[str, bool]:
    """Refuse the agents that can be seen not to fit `env`, an instance of the problem.

    Return, for each that plans, whether it sees the full state.
    """
    if problem.plays_both_sides:
        _check_matches(problem, specs, env)
    elif is_game(env) and getattr(env.unwrapped, "opponent", None) is None:
        game = problem.name if env_for_agent(env) is env else "A PettingZoo game"
        raise ValueError(
            f"{game} has no opponent, so an agent would play itself. Ask for matches instead, "
            "with --matches (matches=True)."
        )
    sees_full_state, checked = {}, set[str]()
    for name, spec in ((name, spec) for name, spec in specs.items() if spec.plans()):
        if isinstance(spec.planner, OptimalPlay):
            _check_solvable(spec.planner, env, problem.name)
        # What binding has to warn of depends on these alone.
        kind = repr([spec.options.get(each) for each in ("full_state", "resample")])
        with without_clone_warnings() if kind in checked else contextlib.nullcontext():
            agent = Agent(env_for_agent(env), spec.planner, **spec.options)
        sees_full_state[name] = agent.sees_full_state
        checked.add(kind)
    for name, spec in specs.items():
        check_policies(spec, problem, env, name)
    return sees_full_state


def check_policies(spec: AgentSpec, problem: Problem, env: gym.Env, name: str) -> None:
    """Refuse an agent whose policies do not fit the environment, or their roles."""
    if wrappers := spec.own_wrappers(problem):
        present = [*map(type, WrapperChain(env).layers), *(each.wrap for each in problem.wrappers)]
        if twice := [each for each in wrappers if each.wrap in present]:
            raise ValueError(
                f"{name}'s policy was trained in {twice[0]}, which the environment already has, "
                "perhaps with other arguments. Leave it out, or name just that one in wrappers."
            )
        if problem.plays_both_sides or spec.planner is not None:
            raise ValueError(
                f"{name}'s policy was trained in {wrappers[0]}. To guide a search or to play "
                "matches, it needs that among the comparison's own wrappers."
            )
        env = wrapped(env, wrappers)
    if spec.planner and spec.policies and env_for_agent(env) is not env:
        raise ValueError(
            f"{name}: in a PettingZoo game a policy can play, but only a function can guide a "
            "search. Enter guided(planner, function, game)."
        )
    check_roles(spec.planner, spec.policies.keys() - {ACTS}, env)
    for role, policy in spec.policies.items():
        frames = policy.frames if isinstance(policy, TrainingSpec | PackedPolicy) else 1
        if frames > 1 and role != ACTS:
            raise ValueError(f"{name}: a policy with frame_stack can play, but not guide a search.")
        if isinstance(policy, TrainingSpec):
            policy.check_fits(env)
            continue
        loaded, seen = unpacked(policy), env.observation_space
        seen = space_seen_by(loaded, seen) if role == ACTS else seen
        check_spaces(loaded, env, name, FrameStack(seen, frames).space if frames > 1 else seen)
        if isinstance(loaded, Policy):
            warn_if_unnormalized(loaded, name)
        if role != ACTS:
            check_can_serve(loaded, [role], env)


def warnings_about(problem: Problem, specs: Mapping[str, AgentSpec], env: gym.Env) -> Iterator[str]:
    """Yield what a reader of the results has to know, and cannot see in the figures."""
    matches = problem.plays_both_sides
    is_scored = matches and hasattr(env.unwrapped, "model") and not pays_each_player(env)
    if is_scored and return_range_of(env) is None:
        yield "The model has no return_range, so a return above 0 is a win, and one below 0 a loss."
    for layer in WrapperChain(env).all_layers:
        if isinstance(layer, RUNNING_NORMALISERS):
            yield f"{type(layer).__name__} {RESTART_WARNING}"
    for name, spec in specs.items():
        policies = [each.unpacked() for each in spec.packed_policies()]
        run = next((each.run for each in spec.packed_policies() if each.run), None)
        if run and not _was_trained_on(run, problem):
            yield f"{name} was trained on {run.env} with {run.env_options or 'no options'}."
        if wrappers := ", ".join(map(str, spec.own_wrappers(problem))):
            yield f"{name} plays inside {wrappers}, as in training. Its rewards are the real ones."
        is_unmasked = any(each.algorithm in _UNMASKED for each in spec.trainings())
        if is_unmasked and spec.planner is None and env.has_wrapper_attr("action_masks"):
            yield f"{name} ignores this environment's action masks, which maskable-ppo would obey."
        if any(each.lacks_statistics for each in policies):
            yield f"{name} {STATISTICS_WARNING}"
        if matches and not all(getattr(each.model, "plays_both_seats", False) for each in policies):
            yield (
                f"{name} plays both seats, but its network may have been trained in only one: "
                "see the scores by seat."
                if player_count(env) == 2
                else f"{name} plays every seat, but its network may have been trained in only one."
            )


def _check_matches(problem: Problem, specs: Mapping[str, AgentSpec], env: gym.Env) -> None:
    if not is_game(env):
        raise ValueError(
            f"Matches need a game for two or more, and {problem.name} is not one. It can be a "
            "built-in one, open_spiel/GAME, pettingzoo/GAME, or a model with player(state)."
        )
    if len(specs) < 2 or {"opponent", "seat"} & problem.options.keys():
        raise ValueError("Matches need two agents or more, and no opponent or seat option.")
    if problem.wrappers and WrapperChain(env).changes_problem:
        raise ValueError("In a match, wrappers may change observations only, not the game.")
    if any(spec.trainings() for spec in specs.values()):
        raise ValueError(
            "Train a policy for matches first, with `mcts-gym train`, and enter its file."
        )


def _check_solvable(planner: OptimalPlay, env: gym.Env, name: str) -> None:
    if not has_exact_model(WrapperChain(env)):
        raise ValueError(f"{name} has no exact solution, so leave out the optimal agent.")
    binding = bind(env)
    remembered_solution(binding.model, planner.discount, planner.horizon or binding.steps_left())


def _was_trained_on(run: ZooRun, problem: Problem) -> bool:
    is_other_env = problem.is_registered and run.env != problem.name.replace("/", "-")
    theirs, ours = ({**each, "render_mode": None} for each in (run.env_options, problem.given))
    return not is_other_env and theirs == ours
