"""Sharing one search among several threads or processes.

A planner gives each member of a `Team` a task, and waits for them all. Who does what is fixed in
advance, and not by who is free, so a seed and the team's size decide the result.
"""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, TypeVar

from mcts_gym.model.protocol import Model, State
from mcts_gym.runtime.budget import Budget, this_thread

Value = TypeVar("Value")


class Member(NamedTuple):
    """What a task is given. In another process, these are that process's own model and root."""

    model: Model
    root: State


Task = Callable[[Member], Value]


class Kept(Generic[Value]):
    """Something that stays with the member who made it, for a later task of that member's.

    Its `value` is None in any other process, and in one that has lost it.
    """

    def __init__(self, value: Value | None) -> None:
        self.value = value


class Team:
    """Runs tasks at the same time, on threads. Member 0 is the calling thread."""

    shares_memory = True

    def __init__(self, model: Model, root: State, size: int = 1) -> None:
        self.model, self.root, self.size = model, root, size

    def run(self, tasks: Mapping[int, Task[Value]]) -> list[Value]:
        """Run each task on the member of that number, and return the results in the same order."""
        self._is_abandoned = threading.Event()
        try:
            waits = {rank: self._start(rank, task) for rank, task in tasks.items() if rank}
            own: Any = tasks[0](Member(self.model, self.root)) if 0 in tasks else None
            return [waits[rank]() if rank else own for rank in tasks]
        finally:
            self._is_abandoned.set()

    def _start(self, rank: int, task: Task[Value]) -> Callable[[], Value]:
        """Start a task, and return a function that waits for its result."""
        future, is_abandoned = Future[Value](), self._is_abandoned

        def work() -> None:
            this_thread.is_abandoned = is_abandoned
            try:
                future.set_result(task(Member(self.model, self.root)))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, name=f"mcts_gym member {rank}", daemon=True).start()
        return future.result


def split_budget(budget: Budget, members: int) -> list[Budget]:
    """Return a budget for each member. There are fewer if some would get nothing."""
    members = min(members, budget.simulations or members, budget.steps or members)
    return [
        Budget(
            simulations=budget.simulations and (budget.simulations + rank) // members,
            steps=budget.steps and (budget.steps + rank) // members,
            seconds=budget.seconds,
        )
        for rank in range(members)
    ]
