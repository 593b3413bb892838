"""Training and planning in one currency: calls of the simulator."""

import math

from mcts_gym.experiments.rows import Row, agent_of, as_pair, rival_of


def has_cost(row: Row) -> bool:
    """Random and optimal play have none, and nor has a policy whose training is unknown."""
    return row.get("return") is not None and bool(
        row["training_steps"] or row["model_calls_per_decision"]
    )


def all_calls(row: Row, episodes: float) -> float:
    return float(row["training_steps"] + episodes * row["calls_per_episode"])


def break_even(summary: list[Row], differences: list[Row]) -> list[Row]:
    """For each trained agent, the episodes after which it has cost less than planning has.

    Its rival is the cheapest untrained planner that is not clearly worse, or else the best.
    """
    rows = list(filter(has_cost, summary))
    planners = [row for row in rows if not row["training_steps"] and not row["failed"]]
    found = []
    for row in (row for row in rows if row["training_steps"] and planners):
        equals = [each for each in planners if not _is_clearly_better(row, each, differences)]
        rival = min(equals, key=lambda each: each["calls_per_episode"], default=None)
        rival = rival or max(planners, key=lambda each: each["return"])
        saving = rival["calls_per_episode"] - row["calls_per_episode"]
        found.append(
            {
                **as_pair(agent_of(row), agent_of(rival)),
                "episodes": math.floor(row["training_steps"] / saving) + 1 if saving > 0 else None,
                "plays_better": not equals,
                "plays_worse": _is_clearly_better(rival, row, differences),
            }
        )
    return found


def _is_clearly_better(row: Row, other: Row, differences: list[Row]) -> bool:
    """By the paired interval; or by the means, where every episode gave the same difference."""
    own, theirs = agent_of(row), agent_of(other)
    for each in differences:
        pair = agent_of(each), rival_of(each)
        if each["low"] is not None and pair in ((own, theirs), (theirs, own)):
            return bool(each["low"] > 0 if pair[0] == own else each["high"] < 0)
    return bool(row["return"] > other["return"])
