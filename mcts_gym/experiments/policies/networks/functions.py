"""A user's own function from observations to values and priors."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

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
