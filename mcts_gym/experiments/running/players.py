"""What acts in an episode: a planner's `Agent`, a policy, or random play."""

import contextlib
import copy
import dataclasses
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.agent import Agent
from mcts_gym.binding import has_exact_model
from mcts_gym.cloning.checks.validation import KnownValidations, validating_once
from mcts_gym.cloning.errors import CloneWarning, ForesightWarning
from mcts_gym.cloning.legality import legality_of
from mcts_gym.experiments.parsing import Options, option_names
from mcts_gym.experiments.policies.guided import guided
from mcts_gym.experiments.policies.observations import FrameStack, mask_of, space_seen_by
from mcts_gym.experiments.policies.policy import PackedPolicy, Policy
from mcts_gym.experiments.problems.games import SpacelessEnv, env_for_agent
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.spec.agents import ACTS, AgentSpec, FunctionPolicy, unpacked
from mcts_gym.experiments.trials.fingerprint import key_of
from mcts_gym.guidance.observation_policy import ObservationPolicy
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.protocol import Action
from mcts_gym.options import LegalActions
from mcts_gym.planners import Auto, RandomPlay
from mcts_gym.runtime.budget import Budget
from mcts_gym.runtime.planner import Planner

_PREDICT_ARGUMENTS = ("state", "episode_start", "deterministic", "action_masks")
_MAX_PREPARED = 32
_prepared: dict[str, tuple[Planner, KnownValidations]] = {}


class Player:
    """An agent in one environment, with what its decisions have cost."""

    def __init__(self, spec: AgentSpec, problem: Problem, env: gym.Env, seed: int) -> None:
        self.decisions = self.model_calls = 0
        self.seconds = 0.0
        self.user_code = _user_code_in(spec.planner)  # Its generators are seeded for each episode.
        self.agent: Agent | None = None
        self._actor: PolicyActor | RandomActor
        if type(spec.planner) is RandomPlay and not has_exact_model(WrapperChain(env)):
            self._actor = RandomActor(env, seed, **spec.options)
        elif spec.planner is not None:
            planner, validations = _prepared_planner(spec, problem)
            with validating_once(validations):
                self.agent = Agent(env_for_agent(env), planner, seed=seed, **spec.options)
        else:
            self._actor = PolicyActor(spec.policies[ACTS], env)
            self.user_code = _user_code_in(self._actor.policy)

    def reset(self) -> None:
        if self.agent is None and isinstance(self._actor, PolicyActor):
            self._actor.reset()

    def act(self, observation: object, info: dict) -> Action:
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
def without_clone_warnings() -> Iterator[None]:
    """Silence the warnings of binding an environment, which its first check has given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ForesightWarning)
        warnings.simplefilter("ignore", CloneWarning)
        yield


def _user_code_in(agent: object) -> list[object]:
    """Return a user's own agent, or the functions that one of our planners was given."""
    if agent is None:
        return []
    if not is_built_in(type(agent)):
        return [agent]
    parts = [each for each in vars(agent).values() if callable(each) or hasattr(each, "predict")]
    adapters = [each for each in parts if isinstance(each, ObservationPolicy | FunctionPolicy)]
    own = [each for each in parts if not is_built_in(type(each))]
    return own + [each for adapter in adapters for each in _user_code_in(adapter)]


def _prepared_planner(spec: AgentSpec, problem: Problem) -> tuple[Planner, KnownValidations]:
    """Return the planner, guided and warmed up once per process, and its clones' validations."""
    key = key_of([spec if spec.policies else [type(spec.planner).__name__, spec.options], problem])
    if key not in _prepared:
        if len(_prepared) >= _MAX_PREPARED:
            _prepared.clear()
        planner = spec.planner
        with problem.make() as env:
            for policy in {id(each): each for each in spec.policies.values()}.values():
                roles = [role for role, other in spec.policies.items() if other is policy]
                planner = guided(planner, unpacked(policy), env, roles=roles)
            warm_up = planner
            # On a smaller budget, Auto would not get to all of its searches.
            if isinstance(planner, Budget) and not isinstance(planner, Auto):
                warm_up = dataclasses.replace(planner, simulations=4, steps=None, seconds=None)
            with without_clone_warnings():
                agent = Agent(env_for_agent(env), warm_up, seed=0, **spec.options)
                env.reset(seed=0)
                agent.plan()
        _prepared[key] = planner, {}
    planner, validations = _prepared[key]
    return planner if spec.policies else spec.planner, validations


class PolicyActor:
    """Acts by an object's ``predict``, given those of Stable-Baselines3's arguments it takes."""

    def __init__(self, policy: Any, env: gym.Env) -> None:
        # A user's object is copied, so that nothing carries over from one episode to the next.
        is_packed = isinstance(policy, PackedPolicy)
        self.policy = policy.unpacked() if is_packed else copy.deepcopy(policy)
        self._env, self._state, self._is_first = env, None, True
        self._space = space_seen_by(self.policy, env.observation_space)
        self._sees_inner = self._space is not env.observation_space
        self._frames: FrameStack | None = None
        if is_packed and policy.frames > 1:
            self._stack_frames(policy.frames)
        taken = option_names(self.policy.predict) or _PREDICT_ARGUMENTS
        first = next(iter(inspect.signature(self.policy.predict).parameters), None)
        self._accepted = [name for name in _PREDICT_ARGUMENTS if name in taken and name != first]

    def act(self, observation: Any, info: dict) -> Action:
        mask = mask_of(self._env, observation, info)
        if self._sees_inner:
            observation = observation["observation"]
        if self._frames:
            observation = self._frames.add(self._normalise(observation))
        values = self._state, np.array([self._is_first]), True, mask
        result = self._predict(observation, dict(zip(_PREDICT_ARGUMENTS, values, strict=True)))
        is_pair = isinstance(result, tuple) and len(result) == 2
        (action, self._state), self._is_first = result if is_pair else (result, None), False
        if self._env.action_space.shape != () or isinstance(self._env.unwrapped, SpacelessEnv):
            return action
        return np.asarray(action).item()

    def reset(self) -> None:
        """Forget what it has seen, as at the start of an episode."""
        self._state, self._is_first = None, True
        if self._frames:
            self._frames.clear()

    def _stack_frames(self, frames: int) -> None:
        space, statistics = self._space, self.policy.normalize
        self._frames, self._normalise = FrameStack(space, frames), lambda same: same
        if statistics is not None and statistics.observation_space == space:
            # They are of single frames, as in the RL Zoo, so they apply before the stack.
            self.policy, self._normalise = Policy(self.policy.model), statistics.normalize_obs

    def _predict(self, observation: object, offered: Options) -> Any:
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

    def __init__(self, env: gym.Env, seed: int, legal_actions: LegalActions | None = None) -> None:
        self._layers, self._rng = WrapperChain(env).all_layers, np.random.default_rng(seed)
        self._legality = legality_of(ActionSet(env.action_space), self._layers, legal_actions)

    def act(self, observation: object, info: dict) -> Action:
        legal = self._legality.legal(self._layers, observation, info)
        if legal is not None and not legal:
            raise ValueError("No action is legal, but the episode has not ended.")
        return self._legality.actions.to_env(self._legality.draw(self._layers, legal, self._rng))
