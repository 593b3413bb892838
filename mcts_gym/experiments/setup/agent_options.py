"""`Agent`'s options, for all the planners of a comparison."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from mcts_gym.agent import Agent
from mcts_gym.exact import OptimalPlay
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.specs import imported

DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(Agent).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name != "seed"
}
_FUNCTIONS = ("get_state", "set_state", "resample", "legal_actions")


def with_options(entrants: Mapping[str, Entrant], given: Mapping[str, Any]) -> dict[str, Entrant]:
    """`given` may hold other settings too."""
    options = {name: _read(name, value) for name, value in given.items() if name in DEFAULTS}
    options = {name: value for name, value in options.items() if value != DEFAULTS[name]}
    return {
        name: dataclasses.replace(entrant, options=_taken_by(entrant, options))
        for name, entrant in entrants.items()
    }


def _taken_by(entrant: Entrant, options: dict[str, Any]) -> dict[str, Any]:
    """Optimal play needs the exact model, and random play only to know what is legal."""
    if entrant.planner is None or isinstance(entrant.planner, OptimalPlay):
        return {}
    if not entrant.plans():
        return {name: value for name, value in options.items() if name == "legal_actions"}
    can_reuse = getattr(entrant.planner, "can_reuse", False)
    return {name: value for name, value in options.items() if can_reuse or name != "reuse"}


def _read(name: str, value: Any) -> Any:
    if name in ("ignore", "skip_wrappers"):
        is_list = isinstance(value, Iterable) and not isinstance(value, str)
        parts = list(value) if is_list else [value]
        return tuple(sorted(parts, key=str) if name == "ignore" else map(imported, parts))
    return imported(value) if name in _FUNCTIONS else value
