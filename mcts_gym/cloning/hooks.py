"""An environment's own way of saving and restoring itself."""

from typing import Any

from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.objects.kinds import Contents, Parts
from mcts_gym.options import Hooks

_METHODS = Hooks(lambda env: env.get_state(), lambda env, state: env.set_state(state))


def own_hooks(env: Any) -> Hooks | None:
    has_both = all(
        callable(getattr(type(env), name, vars(env).get(name))) for name in Hooks._fields
    )
    return _METHODS if has_both else None


class HookedEnv:
    """A clone that is saved by hooks.

    Attributes:
        source: What it is a clone of. The two may share a simulator, which must be put back.
    """

    def __init__(self, env: Any, source: Any, hooks: Hooks, generators: CloneGenerators) -> None:
        self.env, self.source, self.hooks, self._generators = env, source, hooks, generators

    def read(self) -> Contents:
        return None, (self.hooks.get_state(self.env),)

    def write(self, form: Any, parts: Parts) -> None:
        """Hooks often save the random state too, which would show the planner the future."""
        rng = self._generators.generator
        source, position = rng.bit_generator, rng.bit_generator.state
        self.hooks.set_state(self.env, parts[0])
        source.state, self.env._np_random = position, rng
