"""Refusing, before any work, the agents that can be seen not to fit an environment."""

import contextlib
from collections.abc import Mapping
from typing import Any

from mcts_gym.adapters.binding import Options, bind, has_exact_model
from mcts_gym.adapters.wrappers import Chain
from mcts_gym.agent import Agent
from mcts_gym.envs.game import GameEnv
from mcts_gym.exact.optimal_play import OptimalPlay, remembered_solution
from mcts_gym.experiments.policies.guidance import check_roles, check_serves, check_spaces
from mcts_gym.experiments.policies.policy import PackedPolicy, Policy, warn_of_lost_statistics
from mcts_gym.experiments.policies.training import Training
from mcts_gym.experiments.running.players import warned_elsewhere
from mcts_gym.experiments.running.scoring import can_solve
from mcts_gym.experiments.setup.entrants import ACTS, Entrant
from mcts_gym.experiments.setup.problem import Problem
from mcts_gym.experiments.setup.wrappers import wrapped


def check_on(problem: Problem, entrants: Mapping[str, Entrant], matches: bool) -> bool:
    """Returns whether regret is known."""
    with problem.make() as env:
        if not matches and isinstance(env.unwrapped, GameEnv) and env.unwrapped.opponent is None:
            raise ValueError(
                "With opponent=None an agent would play itself. Ask for matches instead."
            )
        planning = [entrant for entrant in entrants.values() if entrant.plans()]
        for at, entrant in enumerate(planning):
            if isinstance(entrant.planner, OptimalPlay):
                _check_solves(entrant.planner, env, problem.name)
            with warned_elsewhere() if at else contextlib.nullcontext():
                Agent(env, entrant.planner, **entrant.options)
        for name, entrant in entrants.items():
            check_policies(entrant, env, name, matches)
        return not matches and can_solve(env)


def check_policies(entrant: Entrant, env: Any, name: str, matches: bool = False) -> None:
    if wrappers := entrant.own_wrappers(env):
        if matches or entrant.planner is not None:
            raise ValueError(
                f"{name}'s policy was trained in {wrappers[0]}. To guide a search or to play "
                "matches, it needs that among the comparison's own wrappers."
            )
        env = wrapped(env, wrappers)
    check_roles(entrant.planner, entrant.policies.keys() - {ACTS}, env)
    for role, policy in entrant.policies.items():
        frames = policy.frames if isinstance(policy, Training | PackedPolicy) else 1
        if frames > 1 and role != ACTS:
            raise ValueError(f"{name}: a policy with frame_stack can play, but not guide a search.")
        if isinstance(policy, Training):
            policy.check_fits(env)
            continue
        loaded = policy.unpacked() if isinstance(policy, PackedPolicy) else policy
        check_spaces(loaded, env, name, frames)
        if isinstance(loaded, Policy):
            warn_of_lost_statistics(loaded, name)
        if role != ACTS:
            check_serves(loaded, [role], env)


def _check_solves(planner: OptimalPlay, env: Any, name: str) -> None:
    if not has_exact_model(Chain(env)):
        raise ValueError(f"{name} has no exact solution, so leave out the optimal agent.")
    binding = bind(env, Options())
    remembered_solution(binding.model, planner.discount, planner.horizon or binding.steps_left())
