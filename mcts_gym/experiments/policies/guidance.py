"""A trained network inside a search: as leaf value, action prior or rollout policy."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import gymnasium as gym
import numpy as np

from mcts_gym.arguments import check_choice, check_int
from mcts_gym.binding.vectors import members_of
from mcts_gym.experiments.policies.mlps import mlps_of
from mcts_gym.experiments.policies.observations import check_spaces
from mcts_gym.experiments.policies.policy import Policy, check_assesses, warn_of_lost_statistics
from mcts_gym.experiments.policies.view import EnvView
from mcts_gym.guidance.compiled import BOTH_SEATS, OutputDecoder
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.guidance.network import Network, NetworkHeuristic, NetworkTable
from mcts_gym.guidance.table import all_states
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action, State
from mcts_gym.planners import ICEM

MAX_TABULATED_STATES = 250_000
DEFAULT_BATCH_SIZE, MAX_BATCH_SIZE = 32, 4_096

Guided = TypeVar("Guided")


def guided(
    planner: Guided,
    policy: Any,
    env: gym.Env,
    *,
    roles: Iterable[str] | None = None,
    batch_size: int | None = None,
) -> Guided:
    """The planner with a trained network in some of its roles.

    The fastest way is taken. On models of up to 250,000 numbered states the network is tabulated
    now. A plain MLP is copied now, to run inside a compiled search. Any other network is called
    during the search, in batches where the planner is `UCT`, `Gumbel` or `ICEM`.

    As the evaluator, a policy also sets the planner's discount (unless that is already below 1) to
    the one that its values were trained with. In a game it advises the seat of `env` alone, unless
    it was trained by ``"alphazero"``.

    Args:
        policy: A `Policy`, or a Stable-Baselines3 PPO, MaskablePPO, A2C, DQN, SAC or TD3 model.
            Or a function from a batch of observations to ``(values, priors)``: for each, a value
            for the player to move, and a probability for every action of the space.
        env: An environment like the one that the planner will act in.
        roles: Any of ``"evaluator"``, ``"prior"`` and ``"rollout_policy"``. By default, the first
            two where they apply; and for `ICEM`, the first and the last.
        batch_size: Call the network itself, with at most this many observations at a time. Without
            it, batches hold up to 32.
    """
    network, env = _as_policy(policy), members_of(env).envs[0]
    roles = _roles(planner, network, env, roles)
    check_roles(planner, roles, env)
    if batch_size is not None:
        batch_size = check_int("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    if isinstance(network, Policy):
        check_spaces(network, env, "The policy")
        check_serves(network, roles, env)
    elif set(roles) - {"evaluator"} and not _is_discrete(env):
        raise ValueError("A function's priors need Discrete actions. Make it the evaluator alone.")
    settings = guide_parts(network, EnvView(env), roles, batch_size)
    if isinstance(network, Policy) and "evaluator" in roles and planner.discount == 1:  # type: ignore[attr-defined]
        settings["discount"] = float(network.model.gamma)
    return dataclasses.replace(planner, **settings)  # type: ignore[type-var]


def check_roles(planner: Any, roles: Iterable[str], env: gym.Env) -> None:
    name, offered = type(planner).__name__, [r for r in Heuristics._fields if hasattr(planner, r)]
    for role in roles:
        if not offered:
            raise ValueError(
                f"{name} has no role for a policy. Guide UCT, Gumbel, GraphSearch or ICEM."
            )
        check_choice(f"role in {name}", role, offered)
        if role == "prior" and not _is_discrete(env):
            raise ValueError("A policy can be the prior only where actions are Discrete.")


def check_serves(policy: Policy, roles: Iterable[str], env: gym.Env) -> None:
    """Continuous actions can be had from any model that needs no memory."""
    if "evaluator" in roles or _is_discrete(env) or hasattr(policy.model.policy, "lstm_actor"):
        check_assesses(policy)


def _as_policy(given: Any) -> Any:
    if isinstance(given, Policy):
        return given
    if hasattr(given, "get_vec_normalize_env"):
        warn_of_lost_statistics(policy := Policy(given), "The policy")
        return policy
    if not callable(given) or hasattr(given, "obs_to_tensor"):
        raise TypeError(
            "A search is guided by a Stable-Baselines3 model, or by a function from observations "
            f"to (values, priors), not by a {type(given).__name__}. load_policy opens a file."
        )
    return given


def _roles(planner: Any, network: Any, env: gym.Env, given: Iterable[str] | None) -> list[str]:
    if given is not None:
        return [given] if isinstance(given, str) else list(given)
    if hasattr(planner, "prior") and _is_discrete(env):
        return ["evaluator", "prior"]
    proposes = isinstance(planner, ICEM) and (isinstance(network, Policy) or _is_discrete(env))
    return ["evaluator", "rollout_policy"] if proposes else ["evaluator"]


def _is_discrete(env: gym.Env) -> bool:
    space: Any = env.action_space
    if callable(space):  # PettingZoo has one for each player.
        space = space(cast(Any, env).possible_agents[0])
    return isinstance(space, gym.spaces.Discrete)


def guide_parts(
    given: Any,
    view: EnvView,
    roles: list[str],
    batch_size: int | None = None,
    most_tabulated: int = MAX_TABULATED_STATES,
) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    if "rollout_policy" in roles and not view.actions:
        parts["rollout_policy"] = _Actor(given, view)
    if roles := [role for role in roles if role not in parts]:
        network = _network(given, view, roles, batch_size or DEFAULT_BATCH_SIZE)
        is_small = describe(view.model).numbers_states and view.model.state_count <= most_tabulated
        if batch_size is None and is_small:
            values, weights = _tables(network, all_states(view.model))
            rows = {role: values if role == "evaluator" else weights for role in roles}
            return parts | {
                role: NetworkTable(rows[role], NetworkHeuristic(network, role)) for role in roles
            }
        if batch_size is None and isinstance(given, Policy) and view.compiled_rules:
            network = dataclasses.replace(network, mlps=mlps_of(given, len(view.actions)))
        parts |= {role: NetworkHeuristic(network, role) for role in roles}
    return parts


def _network(given: Any, view: EnvView, roles: list[str], batch_size: int) -> Network:
    if not isinstance(given, Policy):
        function = CheckedFunction(given, roles, len(view.actions))
        return Network(function, view, OutputDecoder(BOTH_SEATS, False), batch_size)
    side = BOTH_SEATS if getattr(given.model, "plays_both_seats", False) else view.side
    decoder = OutputDecoder(side, scores_are_values=hasattr(given.model.policy, "q_net"))
    return Network(given.assess_batch, view, decoder, batch_size)


def _tables(network: Network, states: list[State]) -> tuple[np.ndarray, np.ndarray]:
    values, weights = np.zeros(len(states)), np.zeros((len(states), network.observer.actions.stop))
    for first in range(0, len(states), MAX_BATCH_SIZE):
        batch = states[first : first + MAX_BATCH_SIZE]
        answers = zip(batch, *network.assess(network.observer.observe(batch)), strict=True)
        for row, (state, value, scores) in enumerate(answers, first):
            values[row] = network.value(state, value)
            if network.observer.actions:
                by_action = network.weights(state, scores)
                weights[row, list(by_action)] = list(by_action.values())
    return values, weights


@dataclasses.dataclass(frozen=True, eq=False)
class _Actor:
    """A policy's own action, where actions are not numbered."""

    policy: Policy
    view: EnvView

    def __call__(self, state: State, rng: np.random.Generator) -> Action:
        seen, mask = self.view.observation(state), self.view.mask(state)
        action, _ = self.policy.predict(seen, deterministic=True, action_masks=mask)
        return self.view.binding.actions.from_env(action)

    def __repr__(self) -> str:
        return "<network>"


_LEAST_PRIOR = 1e-300


@dataclass(frozen=True)
class CheckedFunction:
    """It gives values and logits. What no role needs may be None, and is not looked at."""

    function: Callable[[Any], Any]
    roles: Collection[str]
    actions: int

    def __call__(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        count, result = _batch_length(observations), self.function(observations)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError(
                f"The network must return (values, priors), not a {type(result).__name__}. Give "
                "None for one that its roles do not need."
            )
        values, priors = np.zeros(count), np.ones((count, self.actions))
        if "evaluator" in self.roles:
            values = _array("values", result[0], (count,), (count, 1)).ravel()
        if set(self.roles) - {"evaluator"}:
            priors = _array("priors", result[1], (count, self.actions))
            if not ((priors >= 0) & (priors < np.inf)).all():
                raise ValueError(
                    "The network's priors must be finite and at least 0, but they run from "
                    f"{priors.min():g} to {priors.max():g}. If they are logits, apply a softmax."
                )
        return values, np.log(np.maximum(priors, _LEAST_PRIOR))


def _batch_length(batch: Any) -> int:
    parts = tuple(batch.values()) if isinstance(batch, Mapping) else batch
    return _batch_length(parts[0]) if isinstance(parts, tuple) else len(parts)


def _array(name: str, given: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    given = given.detach().cpu().double().numpy() if hasattr(given, "detach") else given
    array = np.asarray(given, np.float64)
    if array.shape not in shapes:
        found = "None" if given is None else f"the shape {array.shape}"
        raise ValueError(
            f"For {shapes[0][0]} observation(s), the network's {name} must have the shape "
            f"{shapes[0]}, not {found}. Return that, or leave their role out of roles=."
        )
    return array
