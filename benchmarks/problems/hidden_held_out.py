"""Problems with hidden state on which nothing was tuned. Do not tune on them."""

import functools

import gymnasium as gym
import numpy as np

_GETS_HUNGRY, _CRIES = 0.1, np.array([0.1, 0.8])  # It cries when fed, and when hungry.
_FEEDING_COST, _HUNGER_COST = 5.0, 10.0
_MOVES, _LIGHT, _EDGE = (-10, -1, 0, 1, 10), 10, 60


class CryingBabyEnv(gym.Env):
    """Feed a baby or not, for 30 steps. Only its crying shows whether it is hungry."""

    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.MultiDiscrete([31, 2])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.is_hungry = 0, False
        return np.array([0, 0]), {}

    def step(self, action):
        reward = -_FEEDING_COST * action - _HUNGER_COST * self.is_hungry
        hunger, crying = self.np_random.random(2)
        self.is_hungry = bool(not action and (self.is_hungry or hunger < _GETS_HUNGRY))
        self.steps += 1
        observation = np.array([self.steps, crying < _CRIES[int(self.is_hungry)]])
        return observation, reward, self.steps == 30, False, {}


def _after_feeding(hungry, action):
    """Return the chance of quiet and of crying, and the chance of hunger after each."""
    hungry = 0.0 if action else hungry + (1 - hungry) * _GETS_HUNGRY
    joint = np.array([1 - _CRIES, _CRIES]) * [1 - hungry, hungry]
    return joint.sum(axis=1), (joint[:, 1] / joint.sum(axis=1)).round(4)


@functools.cache
def _baby_values(hungry, steps_left):
    if steps_left == 0:
        return np.zeros(2)
    later = [
        chances @ [_baby_values(each, steps_left - 1).max() for each in beliefs]
        for chances, beliefs in (_after_feeding(hungry, action) for action in (0, 1))
    ]
    return later - _FEEDING_COST * np.arange(2) - _HUNGER_COST * hungry


def baby_regrets(steps):
    """Return the optimum, and what each action of a whole episode lost on the exact belief."""
    hungry, last, regrets = 0.0, None, []
    for at, (observation, action, _) in enumerate(steps):
        if last is not None:
            hungry = _after_feeding(hungry, last)[1][observation[1]]
        values, last = _baby_values(hungry, len(steps) - at), action
        regrets.append(values.max() - values[action])
    return _baby_values(0.0, len(steps)).max(), regrets


class LightDarkEnv(gym.Env):
    """Stop at 0 for 100, or elsewhere for -100. Each move costs 1.

    The place is measured with noise that grows with its distance from a light at 10.
    """

    action_space = gym.spaces.Discrete(len(_MOVES))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(-30, 31))
        return self._measured(), {}

    def step(self, action):
        if _MOVES[action] == 0:
            return self._measured(), 100.0 if self.place == 0 else -100.0, True, False, {}
        self.place = min(max(self.place + _MOVES[action], -_EDGE), _EDGE)
        return self._measured(), -1.0, False, False, {}

    def _measured(self):
        return self.np_random.normal(self.place, abs(self.place - _LIGHT) + 0.01, 1)
