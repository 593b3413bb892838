"""Value iteration over an enumerated graph. With two players it is minimax over that graph."""

import numpy as np

from mcts_gym.exact.enumeration import Enumeration
from mcts_gym.model.protocol import Action, State
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.sweeps import FlatGraph, choice_value, converge, extend_horizon

_MOST_WORK = 3_000_000_000


class ValueIteration:
    """Solves the states that are asked about, together with all that can follow them."""

    def __init__(self, engine: Engine, discount: float, max_states: int) -> None:
        self._enumeration = Enumeration(engine, max_states)
        self._discount = discount
        self._arrays = self._flattened()
        self._unlimited = np.zeros(0)
        # Values with so many steps to go, and whether more steps would change them.
        self._limited, self._limited_steps, self._settled = np.zeros(0), 0, False

    def action_values(self, state: State, horizon: int | None) -> dict[Action, float]:
        node = self._enumeration.node_of(state)
        graph = self._enumeration.graph
        if graph.used.nodes != len(self._arrays.sign):
            self._arrays = self._flattened()
        values = self._unlimited_values() if horizon is None else self._values_within(horizon - 1)
        first, end = self._arrays.first_choice[node : node + 2]
        actions = graph.choices.action[first:end]
        return {
            action: float(choice_value(self._arrays, values, choice))
            for choice, action in enumerate(
                actions.tolist() if isinstance(actions, np.ndarray) else actions, first
            )
        }

    def _flattened(self) -> FlatGraph:
        nodes, choices, links, _, used = self._enumeration.graph
        return FlatGraph(
            np.asarray(nodes.sign[: used.nodes], np.int8),
            np.asarray(nodes.first_choice[: used.nodes + 1], np.int32),
            np.asarray(choices.reward[: used.choices], np.float64),
            np.asarray(choices.first_link[: used.choices + 1], np.int32),
            np.asarray(links.probability[: used.links], np.float64),
            np.asarray(links.node[: used.links], np.int32),
            self._discount,
        )

    def _unlimited_values(self) -> np.ndarray:
        solved = len(self._unlimited)
        if solved < len(self._arrays.sign):
            # Earlier nodes never lead to later ones, so their values stand.
            values = np.pad(self._unlimited, (0, len(self._arrays.sign) - solved))
            most = max(2_000, _MOST_WORK // (self._arrays.work + 500))
            if not converge(self._arrays, values, solved, most):
                raise ValueError(
                    f"The values did not settle in {most:,} sweeps: an episode can probably go on "
                    "collecting rewards forever. Give a horizon, or a discount below 1."
                )
            self._unlimited = values
        return self._unlimited

    def _values_within(self, steps: int) -> np.ndarray:
        if len(self._limited) != len(self._arrays.sign) or steps < self._limited_steps:
            self._limited = np.zeros(len(self._arrays.sign))
            self._limited_steps, self._settled = 0, False
        # In stages, so that values which settle early serve all the later moves of an episode.
        while not self._settled and self._limited_steps < steps:
            more = min(steps - self._limited_steps, 8 + self._limited_steps // 4)
            self._settled = extend_horizon(self._arrays, self._limited, more)
            self._limited_steps += more
        return self._limited
