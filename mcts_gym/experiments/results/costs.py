"""The cost of training and of planning, both counted in calls of the simulator."""

import math

from mcts_gym.experiments.rows import Row, agent_of, as_pair, baseline_of


def has_cost(row: Row) -> bool:
    """Return whether a row has a known cost, unlike random play or a policy of unknown origin."""
    has_played = row.get("return") is not None
    return has_played and bool(row["training_steps"] or row["model_calls_per_decision"])


def all_calls(row: Row, episodes: float) -> float:
    """Return the calls of an agent's training and of playing so many episodes."""
    return float(row["training_steps"] + episodes * row["calls_per_episode"])


def break_even(summary: list[Row], differences: list[Row]) -> list[Row]:
    """For each trained agent, find the episodes after which it has cost less than planning has.

    Its baseline is the cheapest untrained planner that is not clearly worse, or else the best.
    """
    rows = list(filter(has_cost, summary))
    planners = [row for row in rows if not row["training_steps"] and not row["failed"]]
    found = []
    for row in (row for row in rows if row["training_steps"] and planners):
        as_good = [each for each in planners if not _is_clearly_better(row, each, differences)]
        baseline = min(as_good, key=lambda each: each["calls_per_episode"], default=None)
        baseline = baseline or max(planners, key=lambda each: each["return"])
        saving = baseline["calls_per_episode"] - row["calls_per_episode"]
        found.append(
            {
                **as_pair(agent_of(row), agent_of(baseline)),
                "episodes": math.floor(row["training_steps"] / saving) + 1 if saving > 0 else None,
                "plays_better": not as_good,
                "plays_worse": _is_clearly_better(baseline, row, differences),
            }
        )
    return found


def _is_clearly_better(row: Row, other: Row, differences: list[Row]) -> bool:
    """Compare by the paired interval, or by the means where all episodes differed alike."""
    own, theirs = agent_of(row), agent_of(other)
    for each in differences:
        pair = agent_of(each), baseline_of(each)
        if each["low"] is not None and pair in ((own, theirs), (theirs, own)):
            return bool(each["low"] > 0 if pair[0] == own else each["high"] < 0)
    return bool(row["return"] > other["return"])
