"""Rows of results: how they name agents, and writing them for spreadsheets."""

import csv
from pathlib import Path
from typing import Any

Row = dict[str, Any]

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, rows: list[Row]) -> Path:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    return path


def _as_text(value: Any) -> Any:
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(_STARTS_A_FORMULA)
        else value
    )


Key = tuple[str, float | None]  # An agent and its budget.


def agent_of(row: Row) -> Key:
    return row["agent"], row["budget"]


def rival_of(row: Row) -> Key:
    return row["against"], row["against_budget"]


def as_agent(key: Key) -> Row:
    return {"agent": key[0], "budget": key[1]}


def as_pair(own: Key, rival: Key) -> Row:
    return as_agent(own) | {"against": rival[0], "against_budget": rival[1]}
