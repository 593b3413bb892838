"""An entrant at the controls of one environment, with what its decisions cost."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

from mcts_gym.agent import Agent
from mcts_gym.binding import has_exact_model
from mcts_gym.cloning.errors import CloneWarning, ForesightWarning
from mcts_gym.experiments.policies.guidance import guided
from mcts_gym.experiments.running.actors import PolicyActor, RandomActor
from mcts_gym.experiments.running.identity import key_of
from mcts_gym.experiments.setup.entrants import ACTS, Entrant
from mcts_gym.experiments.setup.games import planned_in
from mcts_gym.experiments.setup.problem import Problem
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.jit.clock import thinking_time
from mcts_gym.planners import Auto, RandomPlay
from mcts_gym.runtime.budget import Budget

_MOST_PREPARED = 32
_prepared: dict[str, Any] = {}


class Player:
    def __init__(self, entrant: Entrant, problem: Problem, env: Any, seed: int) -> None:
        self.decisions = self.model_calls = 0
        self.seconds = 0.0
        self.users_code = _users_code_in(entrant.planner)
        self.agent: Agent | None = None
        self._actor: PolicyActor | RandomActor
        if type(entrant.planner) is RandomPlay and not has_exact_model(WrapperChain(env)):
            self._actor = RandomActor(env, seed, **entrant.options)
        elif entrant.planner is not None:
            self.agent = Agent(
                planned_in(env), _prepared_planner(entrant, problem), seed=seed, **entrant.options
            )
        else:
            self._actor = PolicyActor(entrant.policies[ACTS], env)
            self.users_code = _users_code_in(self._actor.policy)

    def forget(self) -> None:
        if self.agent is None and isinstance(self._actor, PolicyActor):
            self._actor.forget()

    def act(self, observation: Any, info: dict[str, Any]) -> Any:
        started = thinking_time()
        if self.agent is None:
            action = self._actor.act(observation, info)
        else:
            action = self.agent.act()
            self.model_calls += self.agent.decision.steps if self.agent.decision else 0
        self.seconds += thinking_time() - started
        self.decisions += 1
        return action


@contextlib.contextmanager
def warned_elsewhere() -> Iterator[None]:
    """An environment is bound for a check, a warm-up and each episode; one warning is enough."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ForesightWarning)
        warnings.simplefilter("ignore", CloneWarning)
        yield


def _users_code_in(agent: Any) -> list[Any]:
    """The agent itself, or the functions that one of our planners was given."""
    if agent is None or not is_built_in(type(agent)):
        return [agent] * (agent is not None)
    return [part for part in vars(agent).values() if callable(part) and not is_built_in(type(part))]


def _prepared_planner(entrant: Entrant, problem: Problem) -> Any:
    """Guided and warmed up, once in each process, so that neither counts as thinking time."""
    key = (
        key_of([entrant, problem])
        if entrant.policies
        else key_of([type(entrant.planner).__name__, entrant.options, problem])
    )
    if key not in _prepared:
        if len(_prepared) >= _MOST_PREPARED:
            _prepared.clear()
        planner = entrant.planner
        with problem.make() as env:
            for policy in {id(each): each for each in entrant.policies.values()}.values():
                roles = [role for role, other in entrant.policies.items() if other is policy]
                planner = guided(planner, policy.unpacked(), env, roles=roles)
            brief = planner
            # On another budget, Auto would choose another planner.
            if isinstance(planner, Budget) and not isinstance(planner, Auto):
                brief = dataclasses.replace(planner, simulations=4, steps=None, seconds=None)
            with warned_elsewhere():
                agent = Agent(planned_in(env), brief, seed=0, **entrant.options)
                env.reset(seed=0)
                agent.plan()
        _prepared[key] = planner
    return _prepared[key] if entrant.policies else entrant.planner
