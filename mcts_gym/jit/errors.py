"""Short reports of why rules did not compile.

Numba's own report runs to pages: it repeats each enclosing call, with every signature that it
tried. So the first failure is noted as it happens, while it is still about the user's line.
"""

import re
import warnings
from typing import NoReturn

import numba

from mcts_gym.introspect.libraries import is_users
from mcts_gym.jit import CompileError, Function
from mcts_gym.model.rules import quoted_line

_LONGEST_REASON = 400
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_PLACE = re.compile(r'File "([^"]+)", line (\d+)')
# Numba's wording, and ours.
_PLAINER = {
    r"^- Resolution failure for literal arguments: |\.? Raised from .*": "",
    r"Unknown attribute '_replace' of type (\w+).*": r"Write \1(...): Numba has no _replace",
    r"No definition for lowering (\w+)\(.*\)\.(\w+) = .*": r"\1.\2 cannot be set. Make a new \1",
    r"Unknown attribute '(\w+)' of type CompiledGenerator.*": (
        r"rng has no method \1 in a compiled search"
    ),
    r"Untyped global name '(\w+)': Cannot determine Numba type of <class 'function'>": (
        r"\1 is a plain function. Mark it with @numba.njit, or make it a method of the rules"
    ),
    r"Unknown attribute '(\w+)' of type (\w+?)(_[0-9a-f]{12})?\(.*": r"Compiled, \2 has no \1",
    r"No implementation of function Function\(.*?\) found for signature: (\w+)": (
        r"Numba has no \1 for these arguments: \1"
    ),
    r"Can't unify return type from the following types:": "Its returns differ in type:",
    r"Literal\[(\w+)\]\([^)]*\)": r"\1",
    r"_[0-9a-f]{12}\(": "(",  # The digest in a proxy's name.
    r"\.\d+'": "'",  # The version of a variable.
}

noted: list[CompileError] = []
_has_warned = False


def note(function: Function, error: Exception) -> None:
    """Keep a failure to compile a function, if that function is a user's."""
    if is_users(function.__code__.co_filename):
        noted.append(_mistake_in(function, error))


def refuse(method: str, reason: str) -> NoReturn:
    """Fail to compile because of what a method returns."""
    noted.append(CompileError(reason))
    noted[-1].method = method
    raise numba.TypingError(reason)


def explained(error: Exception) -> CompileError:
    """Return the first mistake that was noted, or else the gist of Numba's report."""
    if noted:
        return noted[0]
    return CompileError(
        "Numba cannot compile the search with these rules. Counts, actions and players must be "
        f"whole numbers.\n{_reason(_innermost(str(error)))}"
    )


def warn_of_changed_numba(error: Exception) -> None:
    """Say, once, that Numba's private names cannot be used."""
    global _has_warned
    if not _has_warned:
        _has_warned = True
        warnings.warn(
            f"Numba {numba.__version__} has changed a private name that mcts_gym uses ({error}). "
            "Planners decide the same through its public interface, but more slowly. Upgrade "
            "mcts-gym, or install an earlier Numba.",
            RuntimeWarning,
            stacklevel=2,
        )


def _mistake_in(function: Function, error: Exception) -> CompileError:
    code, place = function.__code__, getattr(error, "loc", None)
    report = _innermost(_COLOUR.sub("", str(error)))
    places = [(file, int(line)) for file, line in _PLACE.findall(report) if is_users(file)]
    places += [(place.filename, place.line)] if place and is_users(place.filename) else []
    places += [(code.co_filename, int(line)) for line in re.findall(r"\.py \((\d+)\)", report)]
    file, line = places[0] if places else (code.co_filename, code.co_firstlineno)
    return CompileError(
        f"Numba cannot compile {function.__qualname__.split('<locals>.')[-1]}.\n"
        f"{quoted_line(file, line)}\n{_reason(report)}\n"
        "Keep to Numba's subset of Python, or write a plain model with legal_actions and sample."
    )


def _innermost(report: str) -> str:
    """Return the part of a report that is about the last user's function in a chain of calls."""
    parts = re.split(r"Failed in \w+ mode pipeline.*\n", report)
    own = [part for part in parts if any(is_users(file) for file, _ in _PLACE.findall(part)[:1])]
    return own[-1] if own else parts[min(1, len(parts) - 1)]


def _reason(report: str) -> str:
    """Return a report's first sentence, in plainer words."""
    report = _COLOUR.sub("", report)
    opening = re.split(r"\n\s*(?:File \"|During:|There are \d+|Return of:|raised from)", report)[0]
    reason = " ".join(opening.replace(">>>", "").split())
    for wording, plainer in _PLAINER.items():
        reason = re.sub(wording, plainer, reason)
    reason = reason if len(reason) <= _LONGEST_REASON else reason[: _LONGEST_REASON - 1] + "…"
    return reason.rstrip(".") + "."
