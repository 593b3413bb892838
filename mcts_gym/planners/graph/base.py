"""What the planners over a sampled graph have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Evaluator
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import OUT_OF_MEMORY, Column
from mcts_gym.planners.base import AnytimePlanner, Estimate, Kernel, best_estimate, decision_from
from mcts_gym.planners.graph.samples import ROOT, Graph, back_up, edges_of, empty_graph, likeliest
from mcts_gym.planners.graph.solving import TIE_BREAK_DISCOUNT
from mcts_gym.planners.links import expected
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import capacity

# A search that fills a table stops, and says so.
MAX_ROWS = {"nodes": 4_000_000, "edges": 32_000_000, "links": 32_000_000}


@dataclass(frozen=True, kw_only=True, repr=False)
class GraphPlanner(AnytimePlanner, ABC):
    """A planner that backs values up through the outcomes it has sampled.

    Attributes:
        evaluator: The first value of a newly met state, from player 0's side: a function, or a
            `Table`, which keeps the search compiled.
    """

    evaluator: Evaluator | None = None

    @abstractmethod
    def _kernel(self, engine: Engine) -> Kernel: ...

    def _conclude(self, engine: Engine, graph: Graph) -> None:
        """Bring the values of the root's edges up to date."""
        engine.run(back_up, graph, ROOT, False)

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        kernel = self._kernel(engine)
        sampler = GraphSampler(engine, empty_graph(engine, float(self.discount), self._lookahead()))
        stopped_by = spend(self._budget(), engine.sim.meter, lambda: sampler.run(*kernel))
        self._conclude(engine, sampler.graph)
        return sampler.decide(stopped_by, rng)


class GraphSampler:
    """Runs kernels on a graph, and grows its tables between calls."""

    def __init__(self, engine: Engine, graph: Graph) -> None:
        self.engine, self.graph = engine, graph

    def run(self, kernel: Callable[..., None], settings: object) -> None:
        engine = self.engine
        engine.run_with_callbacks(kernel, engine.sim, self.graph, settings)
        limits = MAX_ROWS | {"nodes": min(MAX_ROWS["nodes"], engine.most_states)}
        for table, most in limits.items():
            rows, needed = capacity(getattr(self.graph, table)), getattr(self.graph.needed, table)
            if needed > max(rows, most):
                engine.sim.meter[OUT_OF_MEMORY] = 1
            elif needed > rows:
                self.graph = engine.with_room(self.graph, table, min(3 * rows, most))

    def decide(
        self, stopped_by: str, rng: np.random.Generator, values: Column[float] | None = None
    ) -> Decision:
        """Choose the best of the root's tried actions. `values` replace those of the nodes."""
        engine, edges, root = self.engine, self.graph.edges, self.graph.cursor.root
        tried = [edge for edge in edges_of(self.graph, root) if edges.visits[edge]]
        estimates = [
            Estimate(
                engine.model_action(edges.action[e]), float(edges.value[e]), int(edges.visits[e])
            )
            for e in tried
        ]
        chosen = best_estimate(estimates, self.graph.nodes.sign[root], rng)
        values = self.graph.nodes.value if values is None else values
        later = _best_edges_after(self.graph, tried[estimates.index(chosen)], values)
        actions = (engine.model_action(edges.action[edge]) for edge in later)
        return decision_from(estimates, chosen, [engine.sim.meter], stopped_by, actions)


def _best_edges_after(graph: Graph, edge: int, values: Column[float]) -> Iterator[int]:
    """Follow an edge by the best one of each likeliest outcome, until a state would recur."""
    edges, seen = graph.edges, {int(graph.cursor.root)}

    def value_of(edge: int) -> float:
        later = TIE_BREAK_DISCOUNT * graph.discount * expected(graph, edge, values)
        return float(graph.nodes.sign[node] * (edges.reward[edge] + later))

    while len(seen) < graph.horizon and (node := likeliest(graph, edge)) not in seen:
        tried = [each for each in edges_of(graph, node) if edges.visits[each]] if node >= 0 else []
        if not tried:
            return
        seen.add(node)
        yield (edge := max(tried, key=value_of))
