"""Problems with hidden state, as plain environments, and what best play is worth in them."""

import functools
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym import CompiledModel

RUN, INSPECT, REPLACE = range(3)
COSTS, BREAKDOWN_COST = (0.0, 1.0, 10.0), 60.0
LEVELS, WEAR_CHANCE, MISREADING = 4, 0.3, 0.1
UNREAD, BROKEN = LEVELS, LEVELS + 1  # The signals other than readings.
LISTEN, SILENCE = 2, 2


class MachineEnv(gym.Env):
    """A machine wears unseen, and breaks down beyond level 3. A reading may be one level out.

    It shows the week, the machine's age, and the week's signal.
    """

    action_space = gym.spaces.Discrete(3)

    def __init__(self, weeks=40):
        self.weeks = weeks
        self.observation_space = gym.spaces.Box(0, max(weeks, BROKEN), (3,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.week = self.age = self.wear = 0
        return np.array([0, 0, UNREAD], np.float32), {}

    def step(self, action):
        wearing, misreading = self.np_random.random(2)
        if action == REPLACE:
            self.age = self.wear = 0
        self.week, self.age = self.week + 1, self.age + 1
        self.wear += int(wearing < WEAR_CHANCE)
        cost, signal = COSTS[action], UNREAD
        if self.wear == LEVELS:
            cost, signal, self.age, self.wear = cost + BREAKDOWN_COST, BROKEN, 0, 0
        elif action == INSPECT:
            error = int(misreading > 1 - MISREADING) - int(misreading < MISREADING)
            signal = min(max(self.wear + error, 0), LEVELS - 1)
        observation = np.array([self.week, self.age, signal], np.float32)
        return observation, -cost, self.week == self.weeks, False, {}


def _machine_chances():
    """Return the chance of each signal and next wear, by action, signal, wear and next wear."""
    chances = np.zeros((3, BROKEN + 1, LEVELS, LEVELS))
    for action, wear, more in np.ndindex(3, LEVELS, 2):
        after, chance = wear * (action != REPLACE) + more, WEAR_CHANCE if more else 1 - WEAR_CHANCE
        if after == LEVELS:
            chances[action, BROKEN, wear, 0] += chance
        elif action != INSPECT:
            chances[action, UNREAD, wear, after] += chance
        else:
            for error, share in ((-1, MISREADING), (0, 1 - 2 * MISREADING), (1, MISREADING)):
                reading = np.clip(after + error, 0, LEVELS - 1)
                chances[action, reading, wear, after] += chance * share
    return chances


CHANCES = _machine_chances()
_REWARDS = -np.array(COSTS)[:, None] - BREAKDOWN_COST * CHANCES[:, BROKEN].sum(axis=2)


def _backed_up(beliefs, vectors):
    """Return the best value vector for each action and belief, given those of the next week."""
    projected = CHANCES @ vectors.T
    best = np.einsum("bw,aswv->asbv", beliefs, projected).argmax(axis=3)
    chosen = np.take_along_axis(projected, best[:, :, None, :], axis=3)
    return _REWARDS[:, None] + chosen.sum(axis=1).transpose(0, 2, 1)


@functools.cache
def _value_vectors(weeks_left):
    """Solve by point-based value iteration."""
    if weeks_left == 0:
        return np.zeros((1, LEVELS))
    beliefs = np.random.default_rng(0).dirichlet([0.3] * LEVELS, 1_000)
    options = _backed_up(beliefs, _value_vectors(weeks_left - 1))
    best = (options * beliefs).sum(axis=2).argmax(axis=0)
    return np.unique(options[best, np.arange(len(beliefs))], axis=0)


def machine_regrets(steps):
    """Yield what each action of a whole episode lost, on the exact belief."""
    belief, last = np.eye(LEVELS)[0], None
    for week, (observation, action, _) in enumerate(steps):
        if last is not None:
            belief = belief @ CHANCES[last, int(observation[2])]
            belief /= belief.sum()
        values = _backed_up(belief[None], _value_vectors(len(steps) - week - 1))[:, 0] @ belief
        yield values.max() - values[action]
        last = action


class TigerEnv(gym.Env):
    """Open door 0 or 1, or listen. It shows the side that was heard, or 2."""

    action_space = observation_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tiger = int(self.np_random.integers(2))
        return SILENCE, {}

    def step(self, action):
        if action == LISTEN:
            return self.tiger ^ int(self.np_random.random() > 0.85), -1.0, False, False, {}
        reward = -100.0 if action == self.tiger else 10.0
        self.tiger = int(self.np_random.integers(2))
        return SILENCE, reward, False, False, {}


class TigerRules(NamedTuple):
    """The same problem, compiled. A state is the tiger's side and what was heard."""

    accuracy: float = 0.85

    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        tiger = state[0]
        if action == LISTEN:
            return (tiger, tiger if rng.random() < self.accuracy else 1 - tiger), -1.0, False
        return (rng.integers(2), SILENCE), -100.0 if action == tiger else 10.0, False

    def observe(self, state):
        return state[1]


COMPILED_TIGER = CompiledModel(
    TigerRules(),
    initial_state=lambda rng: (int(rng.integers(2)), SILENCE),
    action_space=gym.spaces.Discrete(3),
)


def tiger_regrets(steps):
    """Return the optimum at a discount of 0.95, and what each action lost by that measure."""
    most = len(steps)  # By which one side can have been heard more often.
    right = 1 / (1 + (0.15 / 0.85) ** np.arange(-most, most + 1.0))
    hears_right, values = 0.85 * right + 0.15 * (1 - right), np.zeros(len(right))
    for _ in range(1_000):
        heard = hears_right * np.roll(values, -1) + (1 - hears_right) * np.roll(values, 1)
        opened = np.array([110 * right - 100, 10 - 110 * right]) + 0.95 * values[most]
        by_action = np.vstack([opened, 0.95 * heard - 1])
        values = by_action.max(axis=0)
    lead, regrets = most, []
    for observation, action, _ in steps:
        lead = most if observation == SILENCE else lead + 2 * observation - 1
        regrets.append(values[lead] - by_action[action, lead])
    return values[most], np.array(regrets)


_CARDS = [*range(1, 10), 10, 10, 10, 10]


def _with_card(total, is_soft, card):
    low = total - 10 * is_soft + card
    is_soft = (is_soft or card == 1) and low <= 11
    return low + 10 * is_soft, is_soft


@functools.cache
def _against_dealer(own, total, is_soft):
    if total >= 17:
        return 1.0 if total > 21 else float(np.sign(own - total))
    return np.mean([_against_dealer(own, *_with_card(total, is_soft, card)) for card in _CARDS])


@functools.cache
def blackjack_action_values(total, shown, is_soft):
    """Return what sticking and hitting are worth. A natural's extra worth changes no choice."""
    hands = [_with_card(total, is_soft, card) for card in _CARDS]
    hit = np.mean([-1 if t > 21 else max(blackjack_action_values(t, shown, s)) for t, s in hands])
    return _against_dealer(total, *_with_card(0, False, shown)), hit
