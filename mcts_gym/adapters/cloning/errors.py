"""The ways in which cloning fails."""


class CannotCloneError(ValueError):
    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(
            f"{problem}. {remedy or 'Give'} the environment get_state() and set_state(state) "
            "methods that cover all that step changes, or pass them as "
            "Agent(env, planner, get_state=..., set_state=...)."
        )


class ConstantChangedError(RuntimeError):
    def __init__(self) -> None:
        super().__init__("A table that seemed constant has changed. Plan again: it is now copied.")
