"""Gymnasium's classic-control environments, as compiled models written from their equations."""

import math

import numpy as np

from mcts_gym.jit import jitable


@jitable
def clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def floats(env: object, *names: str) -> list[float]:
    return [float(getattr(env, name)) for name in names]


@jitable
def wrapped(angle: float) -> float:
    """Return the same angle, from -pi to pi."""
    return angle - math.tau * np.rint(angle / math.tau)
