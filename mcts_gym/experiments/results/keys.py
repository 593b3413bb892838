"""How rows name an agent at a budget, and the rival that it is held against."""

from mcts_gym.experiments.results.files import Row

Key = tuple[str, float | None]  # An agent and its budget.


def agent_of(row: Row) -> Key:
    return row["agent"], row["budget"]


def rival_of(row: Row) -> Key:
    return row["against"], row["against_budget"]


def as_agent(key: Key) -> Row:
    return {"agent": key[0], "budget": key[1]}


def as_pair(own: Key, rival: Key) -> Row:
    return as_agent(own) | {"against": rival[0], "against_budget": rival[1]}
