"""The result of a search, and how it is shown."""

import html
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcts_gym.model.protocol import Action

_ROWS_SHOWN, _LONGEST_LABEL, _LINE_WIDTH = 8, 60, 64


class TracePoint(NamedTuple):
    """A fixed-confidence search as it stood after some number of samples."""

    samples: int
    guess: Action
    bounds: Mapping[Action, tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class Decision:
    """What a planner chose, and why. Values are in the problem's units, from player 0's side.

    In a game that pays each player, or is searched over information sets, they are the mover's.

    Attributes:
        action: The action to take.
        value: Its estimated return.
        values: The estimated return of each action that was tried.
        visits: How many simulations began with each of them.
        errors: Where values are means of samples, the standard error of each, and otherwise None.
            It is NaN after one sample, and 0 if a value is proven or all its samples agree. Samples
            count as independent, which those of a deep tree or from one belief are not.
        line: The actions that the planner expects to follow, starting with `action`. Under chance
            it goes by the likeliest outcomes, or by one simulated episode.
        simulations: Episodes run, or leaves sampled.
        steps: Calls of the model.
        stopped_by: ``"simulations"``, ``"steps"`` or ``"seconds"`` for a budget; ``"solved"`` when
            the planner had nothing left to do; ``"confidence"`` for a stopping rule; ``"memory"``
            at a planner's stated cap.
        bounds: From fixed-confidence planners, a lower and an upper bound for each action.
        certified: True only when a fixed-confidence planner's stopping rule fired.
        trace: The course of a fixed-confidence search, if one was asked for.
        planner: From `Auto`, the planner that would act most like it here.
        reason: From `Auto`, which way to act led, and by how much.
        policy: From `Gumbel`, the improved policy: a probability for each legal action.
    """

    action: Action
    value: float
    values: Mapping[Action, float]
    visits: Mapping[Action, int]
    simulations: int
    steps: int
    stopped_by: str
    bounds: Mapping[Action, tuple[float, float]] | None = None
    certified: bool = False
    trace: tuple[TracePoint, ...] = field(default=(), repr=False)
    planner: Any = field(default=None, repr=False)
    reason: str = field(default="", repr=False)
    policy: Mapping[Action, float] | None = field(default=None, repr=False)
    errors: Mapping[Action, float] | None = field(default=None, repr=False, compare=False)
    line: tuple[Action, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        rows, notes = self._table(short_text)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [("  " + "  ".join(map(str.rjust, row, widths))).rstrip() for row in rows]
        return "\n".join([*self._heading(short_text), *table, *notes])

    def _repr_html_(self, name: Callable[[Action], str] | None = None) -> str:
        """Return the table that a notebook shows."""
        heading, (rows, notes) = self._heading(name or short_text), self._table(name or short_text)
        table = "".join(
            f"<tr>{_elements('td' if at else 'th', row)}</tr>" for at, row in enumerate(rows)
        )
        body = f"{_elements('p', heading)}<table>{table}</table>{_elements('p', notes)}"
        # These classes keep Jupyter from reading dollar signs in users' text as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _heading(self, name: Callable[[Action], str]) -> list[str]:
        verdict = "" if self.bounds is None else ", " + "not " * (not self.certified) + "certified"
        summary = (
            f"Action {name(self.action)}, value {self.value:.4g} ({self.simulations:,} "
            f"simulations, {self.steps:,} steps, stopped by {self.stopped_by}{verdict})"
        )
        return [summary, *[f"Planned by {self.planner!r}. {self.reason}"] * bool(self.reason)]

    def _table(self, name: Callable[[Action], str]) -> tuple[list[tuple[str, ...]], list[str]]:
        """Return the rows of the most visited actions, under a header, and the notes below them."""
        ranked = sorted(self.values, key=lambda a: (a != self.action, -self.visits.get(a, 0)))
        shown, errors, bounds = ranked[:_ROWS_SHOWN], self.errors, self.bounds
        columns = [
            ["action", *map(name, shown)],
            ["value", *(f"{self.values[action]:.4g}" for action in shown)],
            errors and ["std. error", *(error_as_text(errors[action]) for action in shown)],
            ["visits", *(f"{self.visits.get(action, 0):,}" for action in shown)],
            bounds and ["bounds", *("[{:.4g}, {:.4g}]".format(*bounds[a]) for a in shown)],
        ]
        rows = list(zip(*filter(None, columns), strict=True)) if shown else []
        rest = f"  and {len(ranked) - len(shown):,} more" * (len(ranked) > len(shown))
        return rows, list(filter(None, [rest, line_as_text(self.line, name)]))


@dataclass(frozen=True, eq=False)
class Search:
    """What is kept of a search. It is shown as its decision is."""

    decision: Decision

    def __str__(self) -> str:
        return str(self.decision)

    def _repr_html_(self) -> str:
        return self.decision._repr_html_()


def short_text(thing: object) -> str:
    """Return a state or an action as one short line, with no characters that control a terminal."""
    if type(thing) is tuple and thing and all(isinstance(each, float) for each in thing):
        thing = f"({', '.join(f'{each:.3g}' for each in thing)}{',' * (len(thing) == 1)})"
    text = " ".join("".join(c if c.isprintable() else " " for c in str(thing)).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def error_as_text(error: float) -> str:
    return "?" if math.isnan(error) else f"{float(f'{error:.2g}'):g}"


def line_as_text(line: Sequence[Action], name: Callable[[Action], str]) -> str:
    """Return as much of a line as fits in a terminal's width, or nothing if it is one action."""
    if len(line) < 2:
        return ""
    names = list(map(name, line[:_LINE_WIDTH]))
    while len(names) > 2 and len(", ".join(names)) > _LINE_WIDTH:
        names.pop()
    rest = f", … ({len(line):,} steps)" * (len(names) < len(line))
    return f"Expected line: {', '.join(names)}{rest}"


def _elements(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
