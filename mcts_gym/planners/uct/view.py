"""Looking into a finished search."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.introspect.generators import seeded_global_generators
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action, State
from mcts_gym.planners.uct.luck import FIRST_BRANCH, NO_BRANCH
from mcts_gym.planners.uct.widening import AllOutcomes
from mcts_gym.planners.uct.worker import Move, Worker
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.index import MISSING

_PROBES = 100
_LONGEST_LABEL = 60


class _Place(NamedTuple):
    state: State
    node: int
    depth: int
    share: float  # Of the samples of the move that leads here.
    branch: int = NO_BRANCH


class SearchTree:
    """What `UCT` or `Gumbel` built. With several threads, the views show the first one's tree.

    Attributes:
        decision: What `UCT.plan` returns.
    """

    def __init__(self, decision: Decision, model: Any, workers: list[Worker]) -> None:
        self.decision = decision
        self._model, self._workers, self._shown = model, workers, workers[0]
        self._root = _Place(self._shown.engine.root, self._shown.root, 0, 1.0)

    def principal_line(self) -> list[Action]:
        """The chosen action, then the favourite after each one's likeliest outcome."""
        line, place = [], self._root
        while moves := self._moves(place):
            line.append(moves[0].action)
            if not (following := self._outcomes(place, moves[0])):
                break
            place = following[0]
        return line

    def text(self, depth: int = 2, width: int = 3) -> str:
        """The `width` favourite actions and likeliest outcomes, down to `depth` moves."""
        check_int("depth", depth, 1, 100)
        check_int("width", width, 1)

        def branch(place: _Place, indent: str) -> Iterator[str]:
            moves = self._moves(place)[:width] if place.depth < depth else []
            for move in moves:
                fork, stem = ("└─ ", "   ") if move is moves[-1] else ("├─ ", "│  ")
                yield f"{indent}{fork}{self._name(move.action)}: {self._statistics(place, move)}"
                outcomes = self._outcomes(place, move)[:width] if place.depth + 1 < depth else []
                for outcome in outcomes:
                    if outcome.share < 1:
                        yield f"{indent}{stem}{outcome.share:.0%} to {_label(outcome.state)}"
                    yield from branch(outcome, indent + stem)

        return "\n".join([_label(self._root.state), *branch(self._root, "")])

    def dot(self, depth: int = 2, width: int = 3) -> str:
        """The same as `text`, as Graphviz source. Boxes are actions, and ellipses states."""
        check_int("depth", depth, 1, 100)
        check_int("width", width, 1)
        lines, places, seen = [], [self._root], {self._root.node}
        for place in places:
            lines.append(f"s{place.node} [label={_quoted(_label(place.state))}]")
            for rank, move in enumerate(self._moves(place)[:width] if place.depth < depth else []):
                label = _quoted(f"{self._name(move.action)}\n{self._statistics(place, move)}")
                lines.append(f"a{move.edge} [shape=box, label={label}]")
                lines.append(f"s{place.node} -> a{move.edge} [penwidth={1 if rank else 3}]")
                for outcome in (
                    self._outcomes(place, move)[:width] if place.depth + 1 < depth else []
                ):
                    share = f' [label="{outcome.share:.0%}"]' if outcome.share < 1 else ""
                    lines.append(f"a{move.edge} -> s{outcome.node}{share}")
                    if outcome.node not in seen:
                        seen.add(outcome.node)
                        places.append(outcome)
        header = ["rankdir=LR", 'node [fontname="sans-serif"]', 'edge [fontname="sans-serif"]']
        return "digraph search {\n" + "".join(f"  {line};\n" for line in header + lines) + "}\n"

    def __str__(self) -> str:
        return self.text()

    def _moves(self, place: _Place) -> list[Move]:
        settled = self._shown.tree.nodes.proven[place.node]

        def rank(move: Move) -> tuple[Any, ...]:
            chosen = place.depth == 0 and move.action == self.decision.action
            return chosen, (move.proven, move.value) if settled else (move.visits, move.value)

        return sorted(self._shown.moves(place.node), key=rank, reverse=True)

    def _outcomes(self, place: _Place, move: Move) -> list[_Place]:
        """Those that are in the tree. Edges name no children unless widened, so sample some."""
        worker, counts = self._shown, Counter[Any]()
        if isinstance(worker.settings.outcomes, AllOutcomes):
            rng, total = np.random.default_rng(0), _PROBES
            samples = (self._model.sample(place.state, move.action, rng) for _ in range(total))
            with seeded_global_generators(0):  # A cloned environment may draw from them.
                counts.update(state for state, _, ended in samples if not ended)
        else:
            kept, row = worker.tree.kept, worker.tree.edges.first_kept[move.edge]
            while row != 0:
                counts[worker.engine.state_in(kept.state, row)] = int(kept.draws[row])
                row = kept.following[row]
            total = move.visits
        depth, branch = place.depth + 1, place.branch
        if place.depth == 0:
            branch = FIRST_BRANCH + move.edge - int(worker.tree.nodes.first_edge[place.node])
        reached = [(state, count / total) for state, count in counts.most_common()]
        places = [
            _Place(s, worker.node_of(s, depth, branch), depth, share, branch)
            for s, share in reached
        ]
        return [each for each in places if each.node != MISSING]

    def _name(self, action: Action) -> str:
        return _label(describe(self._model).action_name(action))

    def _statistics(self, place: _Place, move: Move) -> str:
        value = self._shown.tree.nodes.sign[place.node] * move.value + 0.0
        return f"value {value:.4g}{' (proven)' * move.proven}, visits {move.visits:,}"


def _label(thing: Any) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(thing)).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _quoted(text: str) -> str:
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("&", "&amp;"), ("\n", "\\n")):
        text = text.replace(plain, escaped)
    return f'"{text}"'
