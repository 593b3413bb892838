"""A trained policy inside a search: as leaf value, action prior or rollout policy."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.binding import Options, bind
from mcts_gym.core.checks import one_of
from mcts_gym.core.guide import Guide
from mcts_gym.core.model import Action, State, is_game, player_of
from mcts_gym.core.table import Table, all_states, numbers_its_states
from mcts_gym.experiments.policies import Policy

MAX_TABULATED_STATES = 250_000
_BATCH = 8_192
_EPSILON_GREEDY = 0.1  # DQN gives no probabilities, so its favourite gets all but this share.

Guided = TypeVar("Guided")


def guided(
    planner: Guided, policy: Any, env: gym.Env, *, roles: Iterable[str] = ("evaluator", "prior")
) -> Guided:
    """The planner with a trained policy in some of its roles.

    On models of up to 250,000 numbered states the network is tabulated now, once, and the search
    stays compiled. As the evaluator, it also sets the planner's discount (unless that is already
    below 1) to the one that its values were trained with. In a game, it advises its own seat only.

    Args:
        policy: A `Policy`, or a Stable-Baselines3 PPO, MaskablePPO, A2C or DQN model.
        env: An environment like the one that the planner will act in.
        roles: Any of ``"evaluator"``, ``"prior"`` and ``"rollout_policy"``.
    """
    roles = [roles] if isinstance(roles, str) else list(roles)
    check_roles(planner, roles, env)
    policy = policy if isinstance(policy, Policy) else Policy(policy)
    check_spaces(policy, env, "The policy")
    advisor = _Advisor(policy, env)
    settings: dict[str, Any] = {role: advisor.in_role(role) for role in roles}
    if "evaluator" in roles and planner.discount == 1:  # type: ignore[attr-defined]
        settings["discount"] = float(policy.model.gamma)
    return dataclasses.replace(planner, **settings)  # type: ignore[type-var]


def check_roles(planner: Any, roles: Iterable[str], env: gym.Env) -> None:
    name, offered = type(planner).__name__, [r for r in Guide._fields if hasattr(planner, r)]
    for role in roles:
        if not offered:
            raise ValueError(f"{name} has no role for a policy. Guide UCT, GraphSearch or ICEM.")
        one_of(f"role in {name}", role, offered)
        if role != "evaluator" and not isinstance(env.action_space, gym.spaces.Discrete):
            raise ValueError(f"A policy can be the {role} only where actions are Discrete.")


def check_spaces(policy: Any, env: gym.Env, name: str) -> None:
    for kind in ("observation_space", "action_space"):
        own, wanted = getattr(policy, kind, None), getattr(env, kind)
        shapes = (wanted.shape, wanted.shape and wanted.shape[-1:] + wanted.shape[:-1])
        is_transposed_image = (
            isinstance(own, gym.spaces.Box) and len(own.shape) == 3 and own.shape in shapes
        )
        if own is not None and own != wanted and not is_transposed_image:
            raise ValueError(
                f"{name} was made for the {kind.replace('_', ' ')} {own}, but this environment's "
                f"is {wanted}. Use the environment and the options that it was trained with."
            )


class _Advisor:
    def __init__(self, policy: Policy, env: gym.Env) -> None:
        self._policy, self._binding = policy, bind(env, Options())
        self._model = self._binding.model
        self._seat = getattr(env.unwrapped, "seat", 0) if is_game(self._model) else 0
        self._first_action = int(getattr(env.action_space, "start", 0))
        self._advice = functools.lru_cache(maxsize=1_024)(lambda state: self._assess([state]))

    def in_role(self, role: str) -> Any:
        if numbers_its_states(self._model) and self._model.state_count <= MAX_TABULATED_STATES:
            return self._tables[role != "evaluator"]
        return {"evaluator": self.value, "prior": self.weights, "rollout_policy": self.draw}[role]

    def value(self, state: State) -> float:
        return float(self._advice(state)[0][0])

    def weights(self, state: State) -> dict[Action, float]:
        row = self._advice(state)[1][0]
        return {action: row[action - self._first_action] for action in self._legal(state)}

    def draw(self, state: State, rng: np.random.Generator) -> Action:
        actions, weights = zip(*self.weights(state).items(), strict=True)
        totals = np.cumsum(weights)
        return actions[int(np.searchsorted(totals, rng.random() * totals[-1]))]

    def _legal(self, state: State) -> Sequence[Action]:
        """The agent may be planning in a clone where this binding has equations, or the reverse."""
        if self._binding.kind in ("built-in", "table"):
            return self._model.legal_actions(state)
        return getattr(state, "actions", self._binding.actions.listed or ())

    @functools.cached_property
    def _tables(self) -> list[Table]:
        states = all_states(self._model)
        batches = [self._assess(states[at : at + _BATCH]) for at in range(0, len(states), _BATCH)]
        return [Table(np.concatenate(part)) for part in zip(*batches, strict=True)]

    def _assess(self, states: Sequence[State]) -> tuple[np.ndarray, np.ndarray]:
        """Values from player 0's side, and weights over the legal actions."""
        values, scores = self._policy.assess([self._binding.observe(state) for state in states])
        weights = np.zeros_like(scores)
        is_q = hasattr(self._policy.model.policy, "q_net")
        for row, state in enumerate(states if self._binding.actions.is_discrete else ()):
            legal = np.array(self._legal(state), int) - self._first_action
            if len(legal) == 0 or (
                is_game(self._model) and player_of(self._model, state) != self._seat
            ):
                weights[row] = 1
            elif is_q:
                weights[row, legal] = _EPSILON_GREEDY / len(legal)
                weights[row, legal[scores[row, legal].argmax()]] += 1 - _EPSILON_GREEDY
            else:
                weights[row, legal] = np.exp(scores[row, legal] - scores[row, legal].max())
        return -values if self._seat else values, weights
