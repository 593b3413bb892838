"""Multilayer perceptrons that run inside a compiled search, in single precision as PyTorch's do."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.guidance.compiled import OutputDecoder, weigh_legal
from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State

LINEAR, TANH, RELU = range(3)


class Layer(NamedTuple):
    weights: np.ndarray  # A row for each input.
    biases: np.ndarray
    activation: int = LINEAR


class Normalization(NamedTuple):
    mean: np.ndarray
    deviation: np.ndarray
    limit: float


@jitable
class Mlp(NamedTuple):
    normalization: Normalization
    numbers: Any  # Layer by layer: the biases, and then the weights.
    widths: Any  # Of the input and of each layer.
    activations: Any
    features: Any  # The observation, which is written before `forward`.
    work: Any  # Two rows, which the layers write in turn.

    @classmethod
    def of(cls, normalization: Normalization, layers: Sequence[Layer]) -> "Mlp":
        widths = [len(layers[0].weights), *(len(layer.biases) for layer in layers)]
        numbers = [part.ravel() for layer in layers for part in (layer.biases, layer.weights)]
        return cls(
            normalization,
            np.concatenate(numbers, dtype=np.float32),
            np.array(widths, np.int64),
            np.array([layer.activation for layer in layers], np.int64),
            np.zeros(widths[0], np.float32),
            np.zeros((2, max(widths)), np.float32),
        )

    def forward(self) -> int:
        """The row of `work` that starts with the outputs."""
        (mean, deviation, limit), features, first = self.normalization, self.features, 0
        for at in range(len(features)):
            self.work[0, at] = min(max((features[at] - mean[at]) / deviation[at], -limit), limit)
        for layer in range(len(self.activations)):
            inputs = self.work[layer & 1, : self.widths[layer]]
            outputs = self.work[~layer & 1, : self.widths[layer + 1]]
            multiply(inputs, self.numbers[first:], outputs)
            activate(self.activations[layer], outputs)
            first += (len(inputs) + 1) * len(outputs)
        return len(self.activations) & 1


@jitable
def multiply(inputs: Any, numbers: Any, outputs: Any) -> None:
    """Input by input, so that the loop vectorises, and a board's many zeros cost nothing."""
    for at in range(len(outputs)):
        outputs[at] = numbers[at]
    for source in range(len(inputs)):
        strength = inputs[source]
        if strength != 0:
            weights = numbers[(source + 1) * len(outputs) :]
            for at in range(len(outputs)):
                outputs[at] += strength * weights[at]


@jitable
def activate(activation: int, outputs: Any) -> None:
    if activation == TANH:
        for at in range(len(outputs)):
            outputs[at] = tanh(outputs[at])
    elif activation == RELU:
        for at in range(len(outputs)):
            outputs[at] = 0 if outputs[at] < 0 else outputs[at]


@jitable
def tanh(x: float) -> float:
    """To single precision. Unlike the C library's, it vectorises."""
    quarter = min(max(x, -10.0), 10.0) / 4
    square = quarter * quarter
    # Lambert's continued fraction, to its seventh term. Then the angle is doubled twice.
    above = quarter * (135135 + square * (17325 + square * (378 + square)))
    below = 135135 + square * (62370 + square * (3150 + square * 28))
    above, below = 2 * above * below, above * above + below * below
    return 2 * above * below / (above * above + below * below)


def forward(mlp: Mlp) -> int:
    return mlp.forward()


@jitable
class MlpHeuristic(NamedTuple):
    """As an evaluator it gives its largest output, of a value's one or of an action's each."""

    mlp: Mlp
    decoder: OutputDecoder
    legal: Any
    rows: Any

    @classmethod
    def of(cls, mlp: Mlp, decoder: OutputDecoder) -> "MlpHeuristic":
        """With memory of its own to write, so that searches can run in threads."""
        own = mlp._replace(features=mlp.features.copy(), work=mlp.work.copy())
        return cls(own, decoder, np.zeros(mlp.widths[-1], np.int64), np.zeros((1, mlp.widths[-1])))

    def is_given(self) -> bool:
        return True

    def value(self, sim: Any, state: State) -> float:
        sim.observe(state, self.mlp.features)
        outputs = self.mlp.work[self.mlp.forward()]
        largest = outputs[0]
        for at in range(1, len(self.legal)):
            largest = max(largest, outputs[at])
        if not abs(largest) < math.inf:
            raise ValueError("The network's value is not finite. Check the observations for NaN.")
        return self.decoder.value(largest, sim.sign(state))

    def row_for(self, sim: Any, state: State) -> int:
        sim.observe(state, self.mlp.features)
        return weigh_legal(sim, state, self, self.mlp.work[self.mlp.forward()])
