"""Rows of results: how they name agents, and writing them for spreadsheets."""

import csv
import io
from typing import Any

Row = dict[str, Any]
AgentKey = tuple[str, float | None]  # An agent's name and its budget.

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_csv(rows: list[Row]) -> bytes:
    """Write rows. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    file = io.StringIO(newline="")
    writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows({name: _escaped(value) for name, value in row.items()} for row in rows)
    return file.getvalue().encode()


def _escaped(value: object) -> object:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_STARTS_A_FORMULA)
    return f"'{value}" if is_formula else value


def agent_of(row: Row) -> AgentKey:
    return row["agent"], row["budget"]


def baseline_of(row: Row) -> AgentKey:
    """Return the agent that a row's own is compared against."""
    return row["against"], row["against_budget"]


def as_agent(key: AgentKey) -> Row:
    return {"agent": key[0], "budget": key[1]}


def as_pair(own: AgentKey, baseline: AgentKey) -> Row:
    return as_agent(own) | {"against": baseline[0], "against_budget": baseline[1]}
