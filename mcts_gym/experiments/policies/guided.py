"""Putting a trained network inside a search, as leaf value, action prior or rollout policy."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from mcts_gym.arguments import check_choice, check_int
from mcts_gym.binding.vectors import members_of
from mcts_gym.experiments.policies.mlps import mlps_of
from mcts_gym.experiments.policies.observations import check_spaces
from mcts_gym.experiments.policies.observer import EnvObserver
from mcts_gym.experiments.policies.policy import Policy, check_can_assess, warn_if_unnormalized
from mcts_gym.guidance.compiled import BOTH_SEATS, OutputDecoder
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.guidance.network import Network, NetworkHeuristic, NetworkTable
from mcts_gym.guidance.table import all_states
from mcts_gym.model.protocol import Action, State
from mcts_gym.planners import ICEM, Auto

MAX_TABULATED_STATES = 250_000
DEFAULT_BATCH_SIZE, MAX_BATCH_SIZE = 32, 4_096
_MIN_PRIOR = 1e-300

# From a batch of observations to values and priors.
NetworkFunction = Callable[[Any], object]
Guided = TypeVar("Guided")


def guided(
    planner: Guided,
    policy: Any,
    env: gym.Env,
    *,
    roles: Iterable[str] | None = None,
    batch_size: int | None = None,
) -> Guided:
    """Return the planner with a trained network in some of its roles.

    The fastest way is taken. On models of up to 250,000 numbered states the network is tabulated
    now. A plain MLP is copied now, to run inside a compiled search. Any other network is called
    during the search, in batches where the planner is `UCT`, `Gumbel` or `ICEM`.

    As the evaluator, a policy also sets the planner's discount (unless that is already below 1) to
    the one that its values were trained with. In a game it guides the seat of `env` alone, unless
    it was trained by ``"alphazero"``.

    Args:
        policy: A `Policy`, or a Stable-Baselines3 PPO, MaskablePPO, A2C, DQN, SAC or TD3 model.
            Or a function from a batch of observations to ``(values, priors)``: for each, a value
            for the player to move, and a probability for every action of the space.
        env: An environment like the one that the planner will act in.
        roles: Any of ``"evaluator"``, ``"prior"`` and ``"rollout_policy"``. By default, the first
            two where they apply; and for `ICEM`, the first and the last. `Auto` has only
            ``"policy"``.
        batch_size: Call the network itself, with at most this many observations at a time. Without
            it, batches hold up to 32.
    """
    network, env = _as_policy(policy), members_of(env).envs[0]
    roles = _chosen_roles(planner, network, env, roles)
    check_roles(planner, roles, env)
    if batch_size is not None:
        batch_size = check_int("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    if isinstance(network, Policy):
        check_spaces(network, env, "The policy")
        check_can_serve(network, roles, env)
    elif isinstance(planner, Auto):
        raise ValueError("Auto takes no values or priors. Give it a function as Auto(policy=...).")
    elif set(roles) - {"evaluator"} and not _is_discrete(env):
        raise ValueError("A function's priors need Discrete actions. Make it the evaluator alone.")
    if isinstance(planner, Auto):
        return dataclasses.replace(planner, policy=network)  # type: ignore[return-value]
    settings = heuristics_from(network, EnvObserver(env), roles, batch_size)
    if isinstance(network, Policy) and "evaluator" in roles and planner.discount == 1:  # type: ignore[attr-defined]
        settings["discount"] = float(network.model.gamma)
    return dataclasses.replace(planner, **settings)  # type: ignore[type-var]


def check_roles(planner: object, roles: Iterable[str], env: gym.Env) -> None:
    name = type(planner).__name__
    offered = [role for role in (*Heuristics._fields, "policy") if hasattr(planner, role)]
    for role in roles:
        if not offered:
            raise ValueError(
                f"{name} has no role for a policy. Guide Auto, UCT, Gumbel, GraphSearch or ICEM."
            )
        check_choice(f"role in {name}", role, offered)
        if role == "prior" and not _is_discrete(env):
            raise ValueError("A policy can be the prior only where actions are Discrete.")


def check_can_serve(policy: Policy, roles: Iterable[str], env: gym.Env) -> None:
    """Refuse a policy that cannot fill these roles.

    Any model that needs no memory can give continuous actions. The other roles need `assess`.
    """
    gives_scores = "evaluator" in roles or (_is_discrete(env) and "policy" not in roles)
    if gives_scores or hasattr(policy.model.policy, "lstm_actor"):
        check_can_assess(policy)


def _as_policy(given: object) -> Policy | NetworkFunction:
    if isinstance(given, Policy):
        return given
    if hasattr(given, "get_vec_normalize_env"):
        warn_if_unnormalized(policy := Policy(given), "The policy")
        return policy
    if not callable(given) or hasattr(given, "obs_to_tensor"):
        raise TypeError(
            "A search is guided by a Stable-Baselines3 model, or by a function from observations "
            f"to (values, priors), not by a {type(given).__name__}. load_policy opens a file."
        )
    return given


def _chosen_roles(
    planner: object, network: object, env: gym.Env, given: Iterable[str] | None
) -> list[str]:
    if given is not None:
        return [given] if isinstance(given, str) else list(given)
    if isinstance(planner, Auto):
        return ["policy"]
    if hasattr(planner, "prior") and _is_discrete(env):
        return ["evaluator", "prior"]
    proposes = isinstance(planner, ICEM) and (isinstance(network, Policy) or _is_discrete(env))
    return ["evaluator", "rollout_policy"] if proposes else ["evaluator"]


def _is_discrete(env: Any) -> bool:
    space = env.action_space
    if callable(space):  # PettingZoo has one for each player.
        space = space(env.possible_agents[0])
    return isinstance(space, gym.spaces.Discrete)


def heuristics_from(
    given: Policy | NetworkFunction,
    observer: EnvObserver,
    roles: list[str],
    batch_size: int | None = None,
    max_tabulated: int = MAX_TABULATED_STATES,
) -> dict[str, Any]:
    """Return the heuristic for each role, in the fastest form that the model allows."""
    parts: dict[str, object] = {}
    if "rollout_policy" in roles and not observer.actions and isinstance(given, Policy):
        parts["rollout_policy"] = _PolicyRollout(given, observer)
    if roles := [role for role in roles if role not in parts]:
        network = _network(given, observer, roles, batch_size or DEFAULT_BATCH_SIZE)
        is_numbered = observer.description.numbers_states
        if batch_size is None and is_numbered and observer.model.state_count <= max_tabulated:
            values, weights = _tabulated(network, all_states(observer.model))
            for role in roles:
                rows = values if role == "evaluator" else weights
                parts[role] = NetworkTable(rows, NetworkHeuristic(network, role))
            return parts
        if batch_size is None and isinstance(given, Policy) and observer.compiled_rules:
            network = dataclasses.replace(network, mlps=mlps_of(given, len(observer.actions)))
        parts |= {role: NetworkHeuristic(network, role) for role in roles}
    return parts


def _network(
    given: Policy | NetworkFunction, observer: EnvObserver, roles: list[str], batch_size: int
) -> Network:
    if not isinstance(given, Policy):
        function = CheckedFunction(given, roles, len(observer.actions))
        return Network(function, observer, OutputDecoder(BOTH_SEATS, False), batch_size)
    side = BOTH_SEATS if getattr(given.model, "plays_both_seats", False) else observer.side
    decoder = OutputDecoder(side, scores_are_values=hasattr(given.model.policy, "q_net"))
    return Network(given.assess_batch, observer, decoder, batch_size)


def _tabulated(network: Network, states: list[State]) -> tuple[np.ndarray, np.ndarray]:
    """Return the network's value, and its weight for each action, in each of these states."""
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
class _PolicyRollout:
    """A rollout policy that takes a policy's own action, where actions are not numbered."""

    policy: Policy
    observer: EnvObserver

    def __call__(self, state: State, rng: np.random.Generator) -> Action:
        seen, mask = self.observer.observation(state), self.observer.mask(state)
        action, _ = self.policy.predict(seen, deterministic=True, action_masks=mask)
        return self.observer.binding.actions.from_env(action)

    def __repr__(self) -> str:
        return "<network>"


@dataclasses.dataclass(frozen=True)
class CheckedFunction:
    """A user's function, whose values and priors are checked and returned as values and logits.

    What no role needs may be None, and is not looked at.
    """

    function: NetworkFunction
    roles: Collection[str]
    actions: int

    def __call__(self, observations: object) -> tuple[np.ndarray, np.ndarray]:
        count, result = _batch_length(observations), self.function(observations)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError(
                f"The network must return (values, priors), not a {type(result).__name__}. Give "
                "None for one that its roles do not need."
            )
        values, priors = np.zeros(count), np.ones((count, self.actions))
        if "evaluator" in self.roles:
            values = _checked_array("values", result[0], (count,), (count, 1)).ravel()
        if set(self.roles) - {"evaluator"}:
            priors = _checked_array("priors", result[1], (count, self.actions))
            if not ((priors >= 0) & (priors < np.inf)).all():
                raise ValueError(
                    "The network's priors must be finite and at least 0, but they run from "
                    f"{priors.min():g} to {priors.max():g}. If they are logits, apply a softmax."
                )
        return values, np.log(np.maximum(priors, _MIN_PRIOR))


def _batch_length(batch: Any) -> int:
    parts = tuple(batch.values()) if isinstance(batch, Mapping) else batch
    return _batch_length(parts[0]) if isinstance(parts, tuple) else len(parts)


def _checked_array(name: str, given: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    given = given.detach().cpu().double().numpy() if hasattr(given, "detach") else given
    array = np.asarray(given, np.float64)
    if array.shape not in shapes:
        found = "None" if given is None else f"the shape {array.shape}"
        raise ValueError(
            f"For {shapes[0][0]} observation(s), the network's {name} must have the shape "
            f"{shapes[0]}, not {found}. Return that, or leave their role out of roles=."
        )
    return array
