"""An entrant at the controls of one environment, with what its decisions cost."""

import contextlib
import copy
import dataclasses
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcts_gym.agent import Agent
from mcts_gym.binding import has_exact_model
from mcts_gym.cloning.errors import CloneWarning, ForesightWarning
from mcts_gym.cloning.legality import legality_of
from mcts_gym.experiments.parsing import option_names
from mcts_gym.experiments.policies.guidance import guided
from mcts_gym.experiments.policies.observations import FrameStack, mask_of, space_seen_by
from mcts_gym.experiments.policies.policy import PackedPolicy, Policy
from mcts_gym.experiments.problems.games import BareEnv, planned_in
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.spec.agents import ACTS, Entrant
from mcts_gym.experiments.trials.fingerprint import key_of
from mcts_gym.gym_tools.actions import ActionSet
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


_OFFERED = ("state", "episode_start", "deterministic", "action_masks")


class PolicyActor:
    """Any object with ``predict``. It gets those of Stable-Baselines3's arguments that it takes."""

    def __init__(self, policy: Any, env: Any) -> None:
        # A copy, so that nothing it remembers carries over from one episode to the next.
        self.policy = (
            policy.unpacked() if isinstance(policy, PackedPolicy) else copy.deepcopy(policy)
        )
        self._env, self._memory, self._is_first = env, None, True
        self._space = space_seen_by(self.policy, env.observation_space)
        self._sees_inner = self._space is not env.observation_space
        self._frames: FrameStack | None = None
        if isinstance(policy, PackedPolicy) and policy.frames > 1:
            self._stack_frames(policy.frames)
        taken = option_names(self.policy.predict)
        first = next(iter(inspect.signature(self.policy.predict).parameters), None)
        self._accepted = [n for n in _OFFERED if (taken is None or n in taken) and n != first]

    def act(self, observation: Any, info: dict[str, Any]) -> Any:
        mask = mask_of(self._env, observation, info)
        if self._sees_inner:
            observation = observation["observation"]
        if self._frames:
            observation = self._frames.add(self._normalise(observation))
        values = self._memory, np.array([self._is_first]), True, mask
        result = self._predict(observation, dict(zip(_OFFERED, values, strict=True)))
        is_pair = isinstance(result, tuple) and len(result) == 2
        (action, self._memory), self._is_first = result if is_pair else (result, None), False
        is_number = self._env.action_space.shape == () and not isinstance(
            self._env.unwrapped, BareEnv
        )
        return np.asarray(action).item() if is_number else action

    def forget(self) -> None:
        """What it has seen, as at the start of an episode."""
        self._memory, self._is_first = None, True
        if self._frames:
            self._frames.clear()

    def _stack_frames(self, frames: int) -> None:
        space, statistics = self._space, self.policy.normalize
        self._frames, self._normalise = FrameStack(space, frames), lambda same: same
        if statistics is not None and statistics.observation_space == space:
            # They are of single frames, as in the RL Zoo, so they apply before the stack.
            self.policy, self._normalise = Policy(self.policy.model), statistics.normalize_obs

    def _predict(self, observation: Any, offered: dict[str, Any]) -> Any:
        while True:
            try:
                return self.policy.predict(observation, **{n: offered[n] for n in self._accepted})
            except TypeError as error:  # It may pass **kwargs on to something that takes fewer.
                refused = [n for n in self._accepted if f"keyword argument '{n}'" in str(error)]
                if not refused:
                    raise
                self._accepted.remove(refused[0])


class RandomActor:
    """`RandomPlay` in the real environment, which therefore need not be cloned."""

    def __init__(self, env: Any, seed: int, legal_actions: Any = None) -> None:
        self._layers, self._rng = WrapperChain(env).all_layers, np.random.default_rng(seed)
        self._legality = legality_of(ActionSet(env.action_space), self._layers, legal_actions)

    def act(self, observation: Any, info: dict[str, Any]) -> Any:
        offered = self._legality.legal(self._layers, observation, info)
        if offered is not None and not offered:
            raise ValueError("No action is legal, but the episode has not ended.")
        return self._legality.actions.to_env(self._legality.draw(self._layers, offered, self._rng))
