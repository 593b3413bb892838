"""A network that is tied to a problem, and its uses as a heuristic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcts_gym.guidance.compiled import BatchOutputs, OutputDecoder
from mcts_gym.guidance.mlp import Mlp, MlpHeuristic
from mcts_gym.guidance.table import Table
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, State, not_finite

# From a batch of observations to a value and a row of action scores for each.
Assess = Callable[[Any], tuple[np.ndarray, np.ndarray]]


class Observer(Protocol):
    """What a network is shown of a problem.

    Attributes:
        actions: The actions that it scores, in order. Empty unless they are numbered.
        space: The observation space.
    """

    actions: range
    space: Any

    @property
    def compiled_rules(self) -> type | None:
        """The class of rules whose compiled observations are the network's."""

    def observe(self, states: Sequence[State]) -> Any: ...

    def legal_actions(self, state: State) -> Sequence[Action]: ...

    def mover(self, state: State) -> int:
        """Return +1 where player 0 is to move, and -1 for player 1."""


class Mlps(NamedTuple):
    """A network's two heads, as perceptrons that compiled code can run."""

    values: Mlp
    scores: Mlp


@dataclass(frozen=True, eq=False)
class Network:
    """A trained network, with what it takes to show it states and to read its outputs."""

    assess: Assess
    observer: Observer
    decoder: OutputDecoder
    batch_size: int
    mlps: Mlps | None = None  # The same function, where it can run inside a compiled search.

    def is_observed_by(self, description: ModelDescription) -> bool:
        """Return whether a model's compiled rules make the network's observations."""
        if type(description.rules) is not self.observer.compiled_rules:
            return False
        wanted = int(np.prod(self.observer.space.shape))
        if (size := description.observation_size or wanted) != wanted:
            raise ValueError(
                f"The network takes {wanted:,} numbers, but this problem's observations have "
                f"{size:,}. Call guided with an environment like the one that is planned in."
            )
        return True

    def fitted_to(self, description: ModelDescription) -> "Network":
        """Make the network player 0's in a one-player model, such as a clone with its opponent."""
        return self if description.is_game else replace(self, decoder=self.decoder._replace(side=1))

    def value(self, state: State, output: float) -> float:
        """Return a state's value for player 0, given the network's output."""
        if not np.isfinite(output):
            raise not_finite("network's value", output, state)
        return self.decoder.value(output, self.observer.mover(state))

    def weights(self, state: State, scores: np.ndarray) -> dict[Action, float]:
        """Return a weight for each legal action, given the network's scores."""
        legal, weights = self.observer.legal_actions(state), dict[int, float]()
        places = [action - self.observer.actions.start for action in legal]
        if places:
            mover = self.observer.mover(state)
            self.decoder.weigh(scores.tolist(), places, len(places), mover, weights)
        return dict(zip(legal, weights.values(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class NetworkHeuristic:
    """A network as an evaluator, prior or rollout policy, which can be called like any other."""

    network: Network
    role: str  # "evaluator", "prior" or "rollout_policy".
    outputs: BatchOutputs | None = None  # Where a search that calls it in batches puts the results.

    def __call__(self, state: State, rng: Any = None) -> Any:
        network, outputs = self.network, self.outputs
        if outputs is None:
            (value,), (scores,) = network.assess(network.observer.observe([state]))
        else:
            value, scores = outputs.values[outputs.current[0]], outputs.scores[outputs.current[0]]
        if self.role == "evaluator":
            return network.value(state, value)
        weights = network.weights(state, scores)
        if self.role == "prior":
            return weights
        totals = np.cumsum(list(weights.values()))
        return list(weights)[int(np.searchsorted(totals, rng.random() * totals[-1]))]

    def __repr__(self) -> str:
        return "<network>"

    def compiles(self, description: ModelDescription) -> bool:
        """Return whether a compiled search can read a batch's outputs, or run the network."""
        if self.outputs is not None:
            return True
        return self.network.is_observed_by(description) and self.network.mlps is not None

    def compiled(self) -> BatchOutputs | MlpHeuristic:
        if self.outputs is not None:
            return self.outputs
        mlps: Any = self.network.mlps
        mlp = mlps.values if self.role == "evaluator" else mlps.scores
        return MlpHeuristic.of(mlp, self.network.decoder)


class NetworkTable(Table):
    """A network's outputs for every state, and the network itself for unnumbered states."""

    def __init__(self, rows: np.ndarray, heuristic: NetworkHeuristic) -> None:
        super().__init__(rows)
        self.heuristic = heuristic

    def __reduce__(self) -> tuple[object, ...]:
        return NetworkTable, (self.rows, self.heuristic)
