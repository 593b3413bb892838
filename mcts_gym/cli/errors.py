"""An error as a few lines of text, instead of a traceback."""

import sqlite3
import traceback

import gymnasium as gym

from mcts_gym.introspect.libraries import is_installed
from mcts_gym.model.tracebacks import quoted_line

TRACEBACK_VARIABLE = "MCTS_GYM_TRACEBACK"
_SELF_EXPLAINING = (ValueError, TypeError, ImportError, OSError, sqlite3.Error, gym.error.Error)


def explained(error: Exception) -> str:
    """With the last line of the user's own code on the way to it, if there is one."""
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)[1:]
    own = [frame for frame in frames if not is_installed(frame.filename)]
    lines = str(error).splitlines()
    if not isinstance(error, _SELF_EXPLAINING):
        lines = "".join(traceback.format_exception_only(error)).strip().splitlines()
    if own and own[-1].filename.endswith(".py") and own[-1].filename not in str(error):
        lines += quoted_line(own[-1].filename, own[-1].lineno or 0).splitlines()
    if not isinstance(error, _SELF_EXPLAINING):
        lines.append(f"Set {TRACEBACK_VARIABLE}=1 to see the traceback.")
    return "\n".join(line if line.isprintable() else repr(line)[1:-1] for line in lines)
