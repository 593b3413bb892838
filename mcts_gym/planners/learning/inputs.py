"""What a learnt policy reads: a state's numbers, standardised, the time left, and a constant."""

from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable

_LIMIT = 5.0  # On an input, in standard deviations.
_RESCALE_AT = 4.0  # A new scale spoils what was learnt, so it waits until it is this far off.
_UNIFORM_RANGE = 12**0.5  # That of a uniform number whose standard deviation is 1.
_LARGEST = 1e150  # Its square is finite.


@jitable
class Scaling(NamedTuple):
    """The map from a state's numbers and its depth to a policy's inputs."""

    mean: np.ndarray
    scale: np.ndarray  # 0 for a number that has never varied.
    steps_left: float  # At the root.
    longest: float  # Any more steps left than this look the same.

    @property
    def size(self) -> int:
        return len(self.mean) + 2

    def write(self, numbers: np.ndarray, depth: int, inputs: np.ndarray) -> None:
        count = len(self.mean)
        for at in range(count):
            standard = (numbers[at] - self.mean[at]) * self.scale[at]
            inputs[at] = min(max(standard, -_LIMIT), _LIMIT) if standard == standard else 0.0
        left = min(max((self.steps_left - depth) / self.longest, 0.0), 1.0)
        inputs[count], inputs[count + 1] = _UNIFORM_RANGE * (left - 0.5), 1.0


def fitted(scaling: Scaling, numbers: np.ndarray) -> Scaling:
    """Return a scaling that suits some rows of numbers, and is changed only where it has to be."""
    numbers = np.nan_to_num(numbers, posinf=0, neginf=0).clip(-_LARGEST, _LARGEST)
    width = np.ptp(numbers, axis=0)
    spread = np.maximum(numbers.std(axis=0), width / (2 * _LIMIT))
    is_off = (width > 1 / _LARGEST) & (
        (scaling.scale == 0) | (spread * scaling.scale > _RESCALE_AT)
    )
    return scaling._replace(
        mean=np.where(is_off, numbers.mean(axis=0), scaling.mean),
        scale=np.divide(1, spread, out=scaling.scale.copy(), where=is_off),
    )
