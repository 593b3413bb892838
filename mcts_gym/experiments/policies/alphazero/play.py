"""Self-play, in which the search's moves become examples to learn from."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.agent import Agent
from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.policies.observations import mask_of, stacked
from mcts_gym.experiments.policies.policy import Policy
from mcts_gym.runtime.decision import Decision

# Arrays with a row for each move: "legal", "policy", "value", and the observations.
Examples = dict[str, np.ndarray]

_OBSERVATION, _PART = "observation", "observation."
_LAMBDA = 0.8  # How far a value target follows the episode rather than the search.
# Some episodes explore, since Gumbel noise alone seldom passes up a small reward for a larger one.
_EXPLORING_FRACTION = 0.25
# Most games open at random. Self-play keeps to a few lines, while a search asks about many more.
_RANDOM_OPENING_FRACTION, _MAX_OPENING_MOVES = 0.9, 1_000
_TEST_EPISODES, _MAX_TEST_STEPS = 10, 1_000


class SelfPlayStep(NamedTuple):
    observation: object
    mover: int  # +1 for player 0, and -1 for player 1.
    decision: Decision
    action: int
    reward: float  # From player 0's side.


class Unfinished(NamedTuple):
    """An episode under way, as the seed and the actions that lead to its present state."""

    seed: int
    actions: list[int]
    explores: bool


class SelfPlayData(NamedTuple):
    examples: Examples
    model_calls: int
    returns: list[float]  # One for each episode that ended, and did not explore.
    endings: int
    unfinished: Unfinished | None


def play(
    agent: Agent,
    count: int,
    discount: float,
    rng: np.random.Generator,
    unfinished: Unfinished | None = None,
) -> SelfPlayData:
    """Make `count` moves, for both sides of a game, going on with any unfinished episode."""
    env, moves, values, returns = agent.env, list[SelfPlayStep](), list[float](), []
    policies: list[Mapping[int, float]] = []
    endings, replayed = 0, len(unfinished.actions) if unfinished else 0
    while len(moves) < count:
        start, unfinished = unfinished or _new_episode(env, rng), None
        if (reached := _replay(env, start)) is None:
            continue
        (observation, info, earned), episode = reached, list[SelfPlayStep]()
        terminated = truncated = False
        while not (terminated or truncated) and len(moves) + len(episode) < count:
            mover = 1 - 2 * info["player"] if isinstance(env.unwrapped, GameEnv) else 1
            seen, decision = copy.deepcopy(observation), agent.plan()
            policies.append(decision.policy or _policy_of_puct(decision, info["action_mask"]))
            action = _sample_by_visits(decision, rng) if start.explores else decision.action
            observation, reward, terminated, truncated, info = env.step(action)
            episode.append(SelfPlayStep(seen, mover, decision, action, float(reward)))
        moves, values = moves + episode, values + value_targets(episode, terminated, discount)
        if not (terminated or truncated):
            unfinished = start._replace(actions=start.actions + [int(m.action) for m in episode])
            break
        endings += 1
        if not start.explores:
            returns.append(earned + sum(move.reward for move in episode))
    calls = count + replayed + sum(move.decision.steps for move in moves)
    examples = _examples(moves, policies, values, int(env.action_space.n))
    return SelfPlayData(examples, calls, returns, endings, unfinished)


def value_targets(episode: list[SelfPlayStep], terminated: bool, discount: float) -> list[float]:
    """Return lambda-returns for the player to move, bootstrapped from the search's values."""
    targets, later = [], 0.0 if terminated else None
    for move in reversed(episode):
        searched = _searched_value(move.decision)
        is_on_policy = later is not None and move.action == move.decision.action
        target = move.reward + discount * (later or 0.0) if is_on_policy else searched
        targets.append(move.mover * target)
        later = _LAMBDA * target + (1 - _LAMBDA) * searched
    return targets[::-1]


def observations_in(examples: Examples) -> Examples | np.ndarray:
    parts = {n.removeprefix(_PART): part for n, part in examples.items() if n.startswith(_PART)}
    return parts or examples[_OBSERVATION]


def mean_return(env: gym.Env, policy: Policy) -> float:
    """Return the mean return of the network alone, on the same few episodes each time."""
    total = 0.0
    for seed in range(_TEST_EPISODES):
        observation, info = env.reset(seed=seed)
        for _ in range(_MAX_TEST_STEPS):
            mask = mask_of(env, observation, info)
            action, _ = policy.predict(observation, deterministic=True, action_masks=mask)
            observation, reward, terminated, truncated, info = env.step(int(action))
            total += float(reward)
            if terminated or truncated:
                break
    return total / _TEST_EPISODES


def _new_episode(env: gym.Env, rng: np.random.Generator) -> Unfinished:
    """Choose how an episode begins. Most games start from some position of a random game."""
    seed, opening = int(rng.integers(2**31)), list[int]()
    if isinstance(env.unwrapped, GameEnv) and rng.random() < _RANDOM_OPENING_FRACTION:
        info, is_over = env.reset(seed=seed)[1], False
        while not is_over and len(opening) < _MAX_OPENING_MOVES:
            opening.append(int(rng.choice(np.flatnonzero(info["action_mask"]))))
            *_, terminated, truncated, info = env.step(opening[-1])
            is_over = terminated or truncated
        del opening[rng.integers(len(opening)) :]
    return Unfinished(seed, opening, bool(rng.random() < _EXPLORING_FRACTION))


def _replay(env: gym.Env, episode: Unfinished) -> tuple[object, dict, float] | None:
    """Return the observation, info and return so far, or None if it does not go as it went."""
    (observation, info), earned = env.reset(seed=episode.seed), 0.0
    for action in episode.actions:
        if (mask := mask_of(env, observation, info)) is not None and not mask[action]:
            return None
        observation, reward, terminated, truncated, info = env.step(action)
        if terminated or truncated:
            return None
        earned += float(reward)
    return observation, info, earned


def _policy_of_puct(decision: Decision, mask: np.ndarray) -> dict[int, float]:
    """Return the visit distribution, or in a solved position the move that is proven best."""
    # Another move's value may be as high only because its few rollouts were lucky.
    weights = {decision.action: 1} if decision.stopped_by == "solved" else decision.visits
    total = sum(weights.values())
    return {action: weights.get(action, 0) / total for action in np.flatnonzero(mask).tolist()}


def _sample_by_visits(decision: Decision, rng: np.random.Generator) -> int:
    probabilities = np.divide(list(decision.visits.values()), decision.simulations)
    return int(rng.choice(list(decision.visits), p=probabilities))


def _searched_value(decision: Decision) -> float:
    if decision.policy is None:
        return decision.value
    weights = [decision.policy[action] for action in decision.values]
    return float(np.dot(weights, list(decision.values.values())) / sum(weights))


def _examples(
    moves: list[SelfPlayStep],
    policies: list[Mapping[int, float]],
    values: list[float],
    actions: int,
) -> Examples:
    legal, probabilities = np.zeros((len(moves), actions), bool), np.zeros((len(moves), actions))
    for row, policy in enumerate(policies):
        legal[row, list(policy)], probabilities[row, list(policy)] = True, list(policy.values())
    seen = stacked([move.observation for move in moves])
    parts = {_PART + n: part for n, part in seen.items()} if isinstance(seen, Mapping) else {}
    targets = {"policy": probabilities.astype(np.float32), "value": np.array(values, np.float32)}
    return {"legal": legal, **targets, **(parts or {_OBSERVATION: seen})}
