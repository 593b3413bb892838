"""Settings and plumbing that the planners over a sampled graph share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Evaluator
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import OUT_OF_MEMORY
from mcts_gym.planners.base import AnytimePlanner, Estimate, best_estimate, decision_from
from mcts_gym.planners.graph.samples import (
    ROOT,
    Edges,
    Graph,
    Nodes,
    Place,
    Rows,
    back_up,
    edges_of,
)
from mcts_gym.planners.links import Links
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Ints, capacity

# A search that fills a table stops, and says so.
MAX_ROWS = {"nodes": 4_000_000, "edges": 32_000_000, "links": 32_000_000}
_FIRST_ROWS = Rows(nodes=512, edges=2048, links=2048)


@dataclass(frozen=True, kw_only=True, repr=False)
class GraphPlanner(AnytimePlanner, ABC):
    """A planner that backs values up through the outcomes it has sampled.

    Attributes:
        evaluator: The first value of a newly met state, from player 0's side: a function, or a
            `Table`, which keeps the search compiled.
    """

    evaluator: Evaluator | None = None

    @abstractmethod
    def _kernel(self, engine: Engine) -> tuple[Callable[..., None], Any]:
        """A function of (simulator, graph, settings) that samples, and its settings."""

    def _conclude(self, engine: Engine, graph: Graph, settings: Any) -> None:
        """Bring the values of the root's edges up to date."""
        engine.run(back_up, graph, ROOT, False)

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        kernel, settings = self._kernel(engine)
        graph = empty_graph(engine, float(self.discount), self._lookahead())

        def run_slice() -> None:
            nonlocal graph
            engine.run(kernel, engine.sim, graph, settings)
            graph = with_room(engine, graph)

        stopped_by = spend(self._budget(), engine.sim.meter, run_slice)
        self._conclude(engine, graph, settings)
        return decide(engine, graph, stopped_by, rng)


def decide(engine: Engine, graph: Graph, stopped_by: str, rng: np.random.Generator) -> Decision:
    edges, root = graph.edges, graph.place.root
    estimates = [
        Estimate(engine.model_action(edges.action[edge]), float(edges.value[edge]), int(visits))
        for edge in edges_of(graph, root)
        if (visits := edges.visits[edge])
    ]
    chosen = best_estimate(estimates, graph.nodes.sign[root], rng)
    return decision_from(estimates, chosen, [engine.sim.meter], stopped_by)


def empty_graph(engine: Engine, discount: float, horizon: int) -> Graph:
    nodes = engine.table(Nodes, _FIRST_ROWS.nodes)
    return Graph(
        nodes=nodes,
        edges=engine.table(Edges, max(_FIRST_ROWS.edges, engine.sim.action_count(engine.sim.root))),
        links=engine.table(Links, _FIRST_ROWS.links),
        lookup=engine.index(nodes.key),
        used=engine.record(Rows(links=1)),
        needed=engine.record(Rows()),
        place=engine.record(Place()),
        path=engine.column(Ints, horizon + 1),
        discount=discount,
        horizon=horizon,
    )


def copied_graph(engine: Engine, old: Graph, discount: float, horizon: int) -> Graph:
    """The same samples, with room for a new root, for a search from anywhere."""
    used = Rows(**{name: int(getattr(old.used, name)) for name in MAX_ROWS})
    graph = empty_graph(engine, discount, horizon)._replace(
        nodes=old.nodes, edges=old.edges, links=old.links, used=engine.record(used)
    )
    for table in MAX_ROWS:
        rows = max(capacity(getattr(old, table)), getattr(used, table) + 1)
        graph = engine.with_room(graph, table, rows)
    return graph


def with_room(engine: Engine, graph: Graph) -> Graph:
    limits = MAX_ROWS | {"nodes": min(MAX_ROWS["nodes"], engine.most_states)}
    for table, most in limits.items():
        rows, needed = capacity(getattr(graph, table)), getattr(graph.needed, table)
        if needed > max(rows, most):
            engine.sim.meter[OUT_OF_MEMORY] = 1
        elif needed > rows:
            graph = engine.with_room(graph, table, min(3 * rows, most))
    return graph
