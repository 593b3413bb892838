"""Remembering what an environment last returned, which Gymnasium does not."""

from typing import Any

_NAME = "_mcts_gym_tap"


class Tap:
    """Stands in for one environment's `step` and `reset`, and passes everything through."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._replaced = {name: vars(env)[name] for name in ("step", "reset") if name in vars(env)}
        self.observation: Any = None
        self.info: dict[str, Any] = {}
        self.action: Any = None
        self.finished = False
        self.resets = 0
        vars(env).update({_NAME: self, "step": self.step, "reset": self.reset})

    @classmethod
    def on(cls, env: Any) -> "Tap":
        return vars(env).get(_NAME) or cls(env)

    @property
    def has_seen(self) -> bool:
        return self.observation is not None

    def step(self, action: Any) -> Any:
        result = self._original("step")(action)
        self.observation, _, terminated, truncated, self.info = result
        self.action, self.finished = action, bool(terminated or truncated)
        return result

    def reset(self, *arguments: Any, **options: Any) -> Any:
        result = self._original("reset")(*arguments, **options)
        self.observation, self.info = result
        self.action, self.finished, self.resets = None, False, self.resets + 1
        return result

    def _original(self, name: str) -> Any:
        return self._replaced.get(name) or getattr(type(self._env), name).__get__(self._env)


def own_attributes(env: Any) -> dict[str, Any]:
    """An environment's attributes as they would be with no tap."""
    attributes = dict(vars(env))
    if (tap := attributes.pop(_NAME, None)) is not None:
        for name in ("step", "reset"):
            if getattr(attributes.get(name), "__self__", None) is tap:
                del attributes[name]
        attributes = tap._replaced | attributes
    return attributes
