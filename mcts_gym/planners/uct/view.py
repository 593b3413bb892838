"""Looking into a finished search."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.introspect.generators import seeded_global_generators
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.planners.uct.search import FIRST_BRANCH, NO_BRANCH
from mcts_gym.planners.uct.searcher import Searcher, TriedAction
from mcts_gym.planners.uct.selection import AllOutcomes
from mcts_gym.runtime.decision import Decision, Search, error_as_text, line_as_text, short_text
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.team import Kept

_OUTCOME_SAMPLES = 100


class _Position(NamedTuple):
    """A node that a view has reached, and how."""

    state: State
    node: int
    depth: int
    fraction: float  # The fraction of the last action's samples that led here.
    branch: int = NO_BRANCH


_Branch = tuple[TriedAction, list[_Position]]


class SearchTree(Search):
    """What `UCT` or `Gumbel` built. With several workers, the views show the first one's tree.

    Attributes:
        decision: What `UCT.plan` returns.
    """

    def __init__(self, decision: Decision, model: Model, workers: list[Kept[Searcher]]) -> None:
        super().__init__(decision)
        self._model, self._trees = model, workers
        self._shown = cast(Searcher, workers[0].value)
        self._root = _Position(self._shown.engine.root, self._shown.root, 0, 1.0)

    def principal_line(self) -> list[Action]:
        """Return the decision's `line`."""
        return list(self.decision.line)

    def text(self, depth: int = 2, width: int = 3) -> str:
        """Draw the `width` best actions and likeliest outcomes, down to `depth` moves."""

        def lines(parent: _Position, indent: str) -> Iterator[str]:
            branches = self._branches(parent, depth, width)
            for move, outcomes in branches:
                fork, stem = ("└─ ", "   ") if move is branches[-1][0] else ("├─ ", "│  ")
                yield f"{indent}{fork}{self._name(move.action)}: {self._statistics(parent, move)}"
                for outcome in outcomes:
                    if outcome.fraction < 1:
                        yield f"{indent}{stem}{outcome.fraction:.0%} to {short_text(outcome.state)}"
                    yield from lines(outcome, indent + stem)

        return "\n".join([short_text(self._root.state), *lines(self._root, "")])

    def dot(self, depth: int = 2, width: int = 3) -> str:
        """Draw the same as `text`, as Graphviz source. Boxes are actions, and ellipses states."""
        lines, queue, seen = [], [self._root], {self._root.node}
        for parent in queue:
            lines.append(f"s{parent.node} [label={_quoted(short_text(parent.state))}]")
            for rank, (move, outcomes) in enumerate(self._branches(parent, depth, width)):
                label = _quoted(f"{self._name(move.action)}\n{self._statistics(parent, move)}")
                lines.append(f"a{move.edge} [shape=box, label={label}]")
                lines.append(f"s{parent.node} -> a{move.edge} [penwidth={1 if rank else 3}]")
                for outcome in outcomes:
                    fraction = f' [label="{outcome.fraction:.0%}"]' if outcome.fraction < 1 else ""
                    lines.append(f"a{move.edge} -> s{outcome.node}{fraction}")
                    if outcome.node not in seen:
                        seen.add(outcome.node)
                        queue.append(outcome)
        header = ["rankdir=LR", 'node [fontname="sans-serif"]', 'edge [fontname="sans-serif"]']
        return "digraph search {\n" + "".join(f"  {line};\n" for line in header + lines) + "}\n"

    def __repr__(self) -> str:
        return f"<SearchTree of {self.decision.simulations:,} simulations>"

    def __str__(self) -> str:
        return f"{self.text()}\n{line_as_text(self.decision.line, self._name)}".rstrip()

    def _repr_html_(self) -> str:
        return self.decision._repr_html_(self._name)

    def _branches(self, parent: _Position, depth: int, width: int) -> list[_Branch]:
        """Return the actions that a drawing shows at a node, each with the outcomes it shows."""
        check_int("depth", depth, 1, 100)
        check_int("width", width, 1)
        moves = self._moves(parent)[:width] if parent.depth < depth else []
        goes_on = parent.depth + 1 < depth
        return [(move, self._outcomes(parent, move)[:width] if goes_on else []) for move in moves]

    def _moves(self, parent: _Position) -> list[TriedAction]:
        """Return the actions that were tried at a node, best first."""
        rank, chosen = self._shown.ranking(parent.node), self.decision.action
        return sorted(
            self._shown.moves(parent.node),
            key=lambda move: (parent.depth == 0 and move.action == chosen, rank(move.edge)),
            reverse=True,
        )

    def _outcomes(self, parent: _Position, move: TriedAction) -> list[_Position]:
        """Return an action's outcomes that are in the tree, likeliest first.

        Edges name no children unless they are widened, so the model is sampled to find some.
        """
        searcher, counts = self._shown, Counter[State]()
        if isinstance(searcher.settings.outcomes, AllOutcomes):
            rng, total = np.random.default_rng(0), _OUTCOME_SAMPLES
            samples = (self._model.sample(parent.state, move.action, rng) for _ in range(total))
            with seeded_global_generators(0):  # A cloned environment may draw from them.
                counts.update(state for state, _, ended in samples if not ended)
        else:
            kept, row = searcher.tree.kept, searcher.tree.edges.first_kept[move.edge]
            while row != 0:
                counts[searcher.engine.state_in(kept.state, row)] = int(kept.draws[row])
                row = kept.following[row]
            total = move.visits
        depth, branch = parent.depth + 1, parent.branch
        if parent.depth == 0:
            branch = FIRST_BRANCH + move.edge - int(searcher.tree.nodes.first_edge[parent.node])
        found = [
            _Position(state, searcher.node_of(state, depth, branch), depth, count / total, branch)
            for state, count in counts.most_common()
        ]
        return [each for each in found if each.node != MISSING]

    def _name(self, action: Action) -> str:
        name = self._shown.engine.description.action_name
        return short_text(action if name is str else name(action))

    def _statistics(self, parent: _Position, move: TriedAction) -> str:
        value = self._shown.tree.nodes.sign[parent.node] * move.value + 0.0
        error = self._shown.error_of(move)
        if move.proven:
            margin = " (proven)"
        else:
            margin = f" ± {error_as_text(error)}" if error and error > 0 else ""
        return f"value {value:.4g}{margin}, visits {move.visits:,}"


def _quoted(text: str) -> str:
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("&", "&amp;"), ("\n", "\\n")):
        text = text.replace(plain, escaped)
    return f'"{text}"'
