"""The ways in which cloning fails, and what it warns of."""


class ForesightWarning(UserWarning):
    """The planner can read something that a player of the environment is not shown."""


class CloneWarning(UserWarning):
    """The clone's predictions are not exactly what the environment does."""


class RefusalError(ValueError):
    """Its message has the cause and the remedy already."""


class CannotCloneError(RefusalError):
    """For faults that hooks can mend."""

    @classmethod
    def because(cls, problem: str, remedy: str = "") -> "CannotCloneError":
        return cls(
            f"{problem}. {remedy + ' Otherwise give' if remedy else 'Give'} the environment "
            "get_state() and set_state(state) methods that cover all that step changes, or pass "
            "them as Agent(env, planner, get_state=..., set_state=...)."
        )


class NoProgressError(CannotCloneError):
    """A clone had to start again, but had learnt nothing that would help."""


class IncompleteHooksError(RefusalError):
    """The hooks do not restore all that they should."""


class Interruption(BaseException):
    """Leaves a simulated step at once. The environment's own handlers do not catch it."""
