"""The rows of a comparison: each agent, or each pair of them, at each budget."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from mcts_gym.arguments import check_choice
from mcts_gym.experiments.policies.training import Training
from mcts_gym.experiments.running.identity import described
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.runtime.budget import Budget


class Line(NamedTuple):
    """A row of the results: one agent, or a pair of them, at one budget."""

    names: tuple[str, ...]
    budget: float | None
    entrants: tuple[Entrant, ...]

    def trainings(self) -> set[Training]:
        return set().union(*(entrant.trainings() for entrant in self.entrants))


def checked_budgets(budgets: Iterable[float], unit: str) -> list[Any]:
    check_choice("unit", unit, ("simulations", "steps", "seconds"))
    if isinstance(budgets, str) or not isinstance(budgets, Iterable):
        raise ValueError(
            f"budgets must be a list of numbers, such as [100, 1000], not {budgets!r}."
        )
    amounts: list[Any] = [
        int(b) if isinstance(b, float) and b.is_integer() else described(b) for b in budgets
    ]
    for amount in amounts:
        Budget(**{unit: amount})
    return sorted(set(amounts)) or [None]


def lines_of(
    entrants: dict[str, Entrant], budgets: list[Any], unit: str, matches: bool
) -> list[Line]:
    lines = []
    for names in itertools.combinations(entrants, 2 if matches else 1):
        group = [entrants[name] for name in names]
        for budget in budgets if any(each.takes_budget() for each in group) else [None]:
            funded = tuple(each.with_budget(unit, budget) for each in group)
            lines.append(Line(names, budget, funded))
    return lines
