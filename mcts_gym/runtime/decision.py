"""The result of a search."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcts_gym.model.protocol import Action

_ROWS_SHOWN = 12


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

    def __str__(self) -> str:
        verdict = "" if self.bounds is None else ", " + "not " * (not self.certified) + "certified"
        ranked = sorted(self.values, key=lambda a: (a != self.action, -self.visits.get(a, 0)))
        rows = [["action", "value", "visits", "bounds" if self.bounds else ""]]
        for action in ranked[:_ROWS_SHOWN]:
            bounds = "[{:.4g}, {:.4g}]".format(*self.bounds[action]) if self.bounds else ""
            visits = f"{self.visits.get(action, 0):,}"
            rows.append([str(action), f"{self.values[action]:.4g}", visits, bounds])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            f"Action {self.action}, value {self.value:.4g} ({self.simulations:,} simulations, "
            f"{self.steps:,} steps, stopped by {self.stopped_by}{verdict})"
        ]
        if self.reason:
            lines.append(f"Planned by {self.planner!r}. {self.reason}")
        if ranked:
            lines += [("  " + "  ".join(map(str.rjust, row, widths))).rstrip() for row in rows]
        if len(ranked) > _ROWS_SHOWN:
            lines.append(f"  and {len(ranked) - _ROWS_SHOWN:,} more")
        return "\n".join(lines)
