"""Looking into a finished search."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.introspect.generators import seeded_global_generators
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.planners.uct.search import FIRST_BRANCH, NO_BRANCH
from mcts_gym.planners.uct.selection import AllOutcomes
from mcts_gym.planners.uct.worker import TriedAction, Worker
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.team import Kept

_OUTCOME_SAMPLES = 100
_LONGEST_LABEL = 60


class _Position(NamedTuple):
    """A node that a view has reached, and how."""

    state: State
    node: int
    depth: int
    fraction: float  # The fraction of the last action's samples that led here.
    branch: int = NO_BRANCH


_Branch = tuple[TriedAction, list[_Position]]


class SearchTree:
    """What `UCT` or `Gumbel` built. With several workers, the views show the first one's tree.

    Attributes:
        decision: What `UCT.plan` returns.
    """

    def __init__(self, decision: Decision, model: Model, trees: list[Kept[Worker]]) -> None:
        self.decision = decision
        self._model, self._trees, self._shown = model, trees, cast(Worker, trees[0].value)
        self._root = _Position(self._shown.engine.root, self._shown.root, 0, 1.0)

    def principal_line(self) -> list[Action]:
        """Return the chosen action, then the best one after each action's likeliest outcome."""
        line, position = [], self._root
        while moves := self._moves(position):
            line.append(moves[0].action)
            if not (following := self._outcomes(position, moves[0])):
                break
            position = following[0]
        return line

    def text(self, depth: int = 2, width: int = 3) -> str:
        """Draw the `width` best actions and likeliest outcomes, down to `depth` moves."""

        def lines(parent: _Position, indent: str) -> Iterator[str]:
            branches = self._branches(parent, depth, width)
            for move, outcomes in branches:
                fork, stem = ("└─ ", "   ") if move is branches[-1][0] else ("├─ ", "│  ")
                yield f"{indent}{fork}{self._name(move.action)}: {self._statistics(parent, move)}"
                for outcome in outcomes:
                    if outcome.fraction < 1:
                        yield f"{indent}{stem}{outcome.fraction:.0%} to {_label(outcome.state)}"
                    yield from lines(outcome, indent + stem)

        return "\n".join([_label(self._root.state), *lines(self._root, "")])

    def dot(self, depth: int = 2, width: int = 3) -> str:
        """Draw the same as `text`, as Graphviz source. Boxes are actions, and ellipses states."""
        lines, queue, seen = [], [self._root], {self._root.node}
        for parent in queue:
            lines.append(f"s{parent.node} [label={_quoted(_label(parent.state))}]")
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

    def __str__(self) -> str:
        return self.text()

    def _branches(self, parent: _Position, depth: int, width: int) -> list[_Branch]:
        """Return the actions that a drawing shows at a node, each with the outcomes it shows."""
        check_int("depth", depth, 1, 100)
        check_int("width", width, 1)
        moves = self._moves(parent)[:width] if parent.depth < depth else []
        goes_on = parent.depth + 1 < depth
        return [(move, self._outcomes(parent, move)[:width] if goes_on else []) for move in moves]

    def _moves(self, parent: _Position) -> list[TriedAction]:
        """Return the actions that were tried at a node, best first."""
        settled = self._shown.tree.nodes.proven[parent.node]

        def rank(move: TriedAction) -> tuple[bool, tuple[float, float]]:
            chosen = parent.depth == 0 and move.action == self.decision.action
            return chosen, (move.proven, move.value) if settled else (move.visits, move.value)

        return sorted(self._shown.moves(parent.node), key=rank, reverse=True)

    def _outcomes(self, parent: _Position, move: TriedAction) -> list[_Position]:
        """Return an action's outcomes that are in the tree, likeliest first.

        Edges name no children unless they are widened, so the model is sampled to find some.
        """
        worker, counts = self._shown, Counter[State]()
        if isinstance(worker.settings.outcomes, AllOutcomes):
            rng, total = np.random.default_rng(0), _OUTCOME_SAMPLES
            samples = (self._model.sample(parent.state, move.action, rng) for _ in range(total))
            with seeded_global_generators(0):  # A cloned environment may draw from them.
                counts.update(state for state, _, ended in samples if not ended)
        else:
            kept, row = worker.tree.kept, worker.tree.edges.first_kept[move.edge]
            while row != 0:
                counts[worker.engine.state_in(kept.state, row)] = int(kept.draws[row])
                row = kept.following[row]
            total = move.visits
        depth, branch = parent.depth + 1, parent.branch
        if parent.depth == 0:
            branch = FIRST_BRANCH + move.edge - int(worker.tree.nodes.first_edge[parent.node])
        found = [
            _Position(state, worker.node_of(state, depth, branch), depth, count / total, branch)
            for state, count in counts.most_common()
        ]
        return [each for each in found if each.node != MISSING]

    def _name(self, action: Action) -> str:
        return _label(self._shown.engine.description.action_name(action))

    def _statistics(self, parent: _Position, move: TriedAction) -> str:
        value = self._shown.tree.nodes.sign[parent.node] * move.value + 0.0
        return f"value {value:.4g}{' (proven)' * move.proven}, visits {move.visits:,}"


def _label(thing: object) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(thing)).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _quoted(text: str) -> str:
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("&", "&amp;"), ("\n", "\\n")):
        text = text.replace(plain, escaped)
    return f'"{text}"'
