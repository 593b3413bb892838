"""Multilayer perceptrons that run inside a compiled search, in single precision as PyTorch's do."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcts_gym.guidance.compiled import OutputDecoder, weigh_legal
from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import ObservingSimulator

LINEAR, TANH, RELU = range(3)


class Layer(NamedTuple):
    """A dense layer, as it is copied from a network."""

    weights: np.ndarray  # A row for each input.
    biases: np.ndarray
    activation: int = LINEAR


class Normalization(NamedTuple):
    """What is done to an observation first: it is standardised, and clipped at `limit`."""

    mean: np.ndarray
    deviation: np.ndarray
    limit: float


@jitable
class Mlp(NamedTuple):
    """A network's layers in flat arrays, with the memory for one forward pass."""

    normalization: Normalization
    numbers: np.ndarray  # Layer by layer: the biases, and then the weights.
    widths: np.ndarray  # Of the input and of each layer.
    activations: np.ndarray
    features: np.ndarray  # The observation, which is written before `forward`.
    work: np.ndarray  # Two rows, which the layers write in turn.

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
        """Run the network on `features`, and return the row of `work` with the outputs."""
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
def multiply(inputs: np.ndarray, numbers: np.ndarray, outputs: np.ndarray) -> None:
    """Apply a dense layer input by input, so that the loop vectorises and zeros cost nothing."""
    for at in range(len(outputs)):
        outputs[at] = numbers[at]
    for source in range(len(inputs)):
        strength = inputs[source]
        if strength != 0:
            weights = numbers[(source + 1) * len(outputs) :]
            for at in range(len(outputs)):
                outputs[at] += strength * weights[at]


@jitable
def activate(activation: int, outputs: np.ndarray) -> None:
    if activation == TANH:
        for at in range(len(outputs)):
            outputs[at] = tanh(outputs[at])
    elif activation == RELU:
        for at in range(len(outputs)):
            outputs[at] = 0 if outputs[at] < 0 else outputs[at]


@jitable
def tanh(x: float) -> float:
    """Compute tanh to single precision. Unlike the C library's, this vectorises."""
    quarter = min(max(x, -10.0), 10.0) / 4
    square = quarter * quarter
    # Lambert's continued fraction, to its seventh term. Then the angle is doubled twice.
    above = quarter * (135135 + square * (17325 + square * (378 + square)))
    below = 135135 + square * (62370 + square * (3150 + square * 28))
    above, below = 2 * above * below, above * above + below * below
    return 2 * above * below / (above * above + below * below)


def forward(mlp: Mlp) -> int:  # A kernel, so that Python can check the compiled forward pass.
    return mlp.forward()


@jitable
class MlpHeuristic(NamedTuple):
    """Runs an `Mlp` in the search. Its value is the largest output, as suits action values."""

    mlp: Mlp
    decoder: OutputDecoder
    legal: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, mlp: Mlp, decoder: OutputDecoder) -> "MlpHeuristic":
        """Make one with memory of its own to write, so that searches can run in threads."""
        own = mlp._replace(features=mlp.features.copy(), work=mlp.work.copy())
        return cls(own, decoder, np.zeros(mlp.widths[-1], np.int64), np.zeros((1, mlp.widths[-1])))

    def is_given(self) -> bool:
        return True

    def value(self, sim: ObservingSimulator, state: State) -> float:
        sim.observe(state, self.mlp.features)
        outputs = self.mlp.work[self.mlp.forward()]
        largest = outputs[0]
        for at in range(1, len(self.legal)):
            largest = max(largest, outputs[at])
        if not abs(largest) < math.inf:
            raise ValueError("The network's value is not finite. Check the observations for NaN.")
        return self.decoder.value(largest, sim.sign(state))

    def row_for(self, sim: ObservingSimulator, state: State) -> int:
        sim.observe(state, self.mlp.features)
        scores = self.mlp.work[self.mlp.forward()]
        weigh_legal(sim, state, self.legal, self.decoder, scores, self.rows[0])
        return 0
