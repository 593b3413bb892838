"""A network that is tied to a problem, and its roles in a search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcts_gym.core.columns import States
from mcts_gym.core.model import Action, State, is_game, not_finite
from mcts_gym.core.networks.answers import FromAnswers
from mcts_gym.core.networks.mlp import FromMlp, Mlp
from mcts_gym.core.networks.reading import Reading
from mcts_gym.core.table import Table

# From a batch of observations to a value and a row of action scores for each.
Assess = Callable[[Any], tuple[np.ndarray, np.ndarray]]


class View(Protocol):
    """What a network is shown of a problem.

    Attributes:
        actions: Those that it scores, in order. Empty unless they are numbered.
        space: That of the observations.
    """

    actions: range
    space: Any

    @property
    def compiled_rules(self) -> type | None:
        """The class of rules whose compiled observations are the network's."""

    def observe(self, states: Sequence[State]) -> Any: ...

    def legal_actions(self, state: State) -> Sequence[Action]: ...

    def mover(self, state: State) -> int:
        """+1 for player 0, and -1 for player 1."""


class Mlps(NamedTuple):
    values: Mlp
    scores: Mlp


@dataclass(frozen=True, eq=False)
class Network:
    assess: Assess
    view: View
    reading: Reading
    batch_size: int
    mlps: Mlps | None = None  # The same function, where it can run inside a compiled search.

    def is_observed_by(self, model: Any) -> bool:
        """Whether the model's compiled code makes the network's observations."""
        if type(getattr(model, "rules", None)) is not self.view.compiled_rules:
            return False
        wanted = int(np.prod(self.view.space.shape))
        if (size := getattr(model, "observation_size", wanted)) != wanted:
            raise ValueError(
                f"The network takes {wanted:,} numbers, but this problem's observations have "
                f"{size:,}. Call guided with an environment like the one that is planned in."
            )
        return True

    def fitted_to(self, model: Any) -> "Network":
        """A clone of a game that holds the opponent has one player, whatever the seat."""
        return self if is_game(model) else replace(self, reading=self.reading._replace(side=1))

    def prepare(self, engine: Any) -> None:
        """Compile now, before a search's clock starts."""
        if engine.compiled and self.is_observed_by(engine.model):
            observed(engine, engine.column(States, 1), np.zeros(0, np.int64), self.view.space)

    def outputs(self, engine: Any, column: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`assess` for some rows of an engine's column of states, a batch at a time."""
        values, scores = np.zeros(len(rows)), np.zeros((len(rows), len(self.view.actions)))
        is_compiled = engine.compiled and self.is_observed_by(engine.model)
        for first in range(0, len(rows), self.batch_size):
            batch = slice(first, first + self.batch_size)
            values[batch], found = self.assess(
                observed(engine, column, rows[batch], self.view.space)
                if is_compiled
                else self.view.observe([engine.state_in(column, row) for row in rows[batch]])
            )
            scores[batch] = found if self.view.actions else 0
        for at in np.flatnonzero(~np.isfinite(values)):
            raise not_finite("network's value", values[at], engine.state_in(column, rows[at]))
        return values, scores

    def value(self, state: State, output: float) -> float:
        if not np.isfinite(output):
            raise not_finite("network's value", output, state)
        return self.reading.value(output, self.view.mover(state))

    def weights(self, state: State, scores: np.ndarray) -> dict[Action, float]:
        legal, weights = self.view.legal_actions(state), dict[int, float]()
        places = [action - self.view.actions.start for action in legal]
        if places:
            mover = self.view.mover(state)
            self.reading.weigh(scores.tolist(), places, len(places), mover, weights)
        return dict(zip(legal, weights.values(), strict=True))


def observed(engine: Any, column: Any, rows: np.ndarray, space: Any) -> np.ndarray:
    features = np.zeros((len(rows), int(np.prod(space.shape))), space.dtype)
    engine.run(write_observations, engine.sim, column, rows, features)
    return features.reshape(len(rows), *space.shape)


def write_observations(sim: Any, column: Any, rows: Any, features: Any) -> None:
    for at in range(len(rows)):
        sim.observe(sim.load(column, rows[at]), features[at])


@dataclass(frozen=True, eq=False, repr=False)
class Role:
    """A network as an evaluator, prior or rollout policy, which can be called like any other.

    Attributes:
        answers: In a search that asks in batches, where they come back.
    """

    network: Network
    name: str
    answers: FromAnswers | None = None

    def __call__(self, state: State, rng: Any = None) -> Any:
        network, answers = self.network, self.answers
        if answers is None:
            (value,), (scores,) = network.assess(network.view.observe([state]))
        else:
            value, scores = answers.values[answers.current[0]], answers.scores[answers.current[0]]
        if self.name == "evaluator":
            return network.value(state, value)
        weights = network.weights(state, scores)
        if self.name == "prior":
            return weights
        totals = np.cumsum(list(weights.values()))
        return list(weights)[int(np.searchsorted(totals, rng.random() * totals[-1]))]

    def __repr__(self) -> str:
        return "<network>"

    def runs_inside(self, model: Any) -> bool:
        return self.network.is_observed_by(model) and self.network.mlps is not None

    def compiled(self) -> FromAnswers | FromMlp:
        if self.answers is not None:
            return self.answers
        mlps: Any = self.network.mlps
        mlp = mlps.values if self.name == "evaluator" else mlps.scores
        return FromMlp.of(mlp, self.network.reading)


class Tabulated(Table):
    """A role's answers for every state, and the role itself for a clone, which numbers none."""

    def __init__(self, rows: np.ndarray, role: Role) -> None:
        super().__init__(rows)
        self.role = role
