"""An environment's own way of saving and restoring itself."""

from typing import Any

import numpy as np

from mcts_gym.cloning.objects.kinds import Contents, Parts
from mcts_gym.options import Hooks

_METHODS = Hooks(lambda env: env.get_state(), lambda env, state: env.set_state(state))


def own_hooks(env: object) -> Hooks | None:
    """Return an environment's `get_state` and `set_state` methods, if it has both."""
    methods = (getattr(type(env), name, vars(env).get(name)) for name in Hooks._fields)
    return _METHODS if all(map(callable, methods)) else None


class HookedEnv:
    """Saves and restores a copy by its hooks. The copy may share a simulator with `source`."""

    def __init__(self, env: Any, source: object, hooks: Hooks, rng: np.random.Generator) -> None:
        self.env, self.source, self.hooks, self._rng = env, source, hooks, rng

    def read(self) -> Contents:
        return None, (self.hooks.get_state(self.env),)

    def write(self, form: None, parts: Parts) -> None:
        """Restore all but the random state, which would show the planner the future."""
        bits, position = self._rng.bit_generator, self._rng.bit_generator.state
        self.hooks.set_state(self.env, parts[0])
        bits.state, self.env._np_random = position, self._rng
