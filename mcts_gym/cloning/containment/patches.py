"""Temporary changes to the process, which are undone whenever an interrupt may come."""

import functools
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
Function = Callable[..., object]


def run_then(work: Callable[[], Result], clean_up: Callable[[], object]) -> Result:
    """Run work, and then a clean-up that is safe to repeat, since Ctrl-C may cut it short."""
    try:
        try:
            return work()
        finally:
            clean_up()
    finally:
        clean_up()


class UndoStack:
    """Undoes changes, the latest first. Each undoing is registered before its change is made."""

    def __init__(self) -> None:
        self._pending: list[Callable[[], object]] = []

    def add(self, undo: Function, *arguments: object) -> None:
        self._pending.append(functools.partial(undo, *arguments))

    def patch(self, holder: object, name: str, replacement: object) -> None:
        """Replace one of a module's or a class's own attributes."""
        self.add(setattr, holder, name, vars(holder)[name])
        setattr(holder, name, replacement)

    def run(self, work: Callable[[], Result]) -> Result:
        """Run work, and then undo all that it has registered."""
        return run_then(work, self.unwind)

    def unwind(self) -> None:
        while self._pending:
            try:
                self._pending[-1]()
            except Exception:
                self._pending.pop()
                self.unwind()
                raise
            self._pending.pop()
