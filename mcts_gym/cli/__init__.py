"""The ``mcts-gym`` command."""

import io
import os
import sqlite3
import sys
import traceback

import gymnasium as gym

from mcts_gym.cli.commands import app
from mcts_gym.introspect.libraries import is_installed
from mcts_gym.jit import compile_listeners
from mcts_gym.model.rules import quoted_line

_TRACEBACK_VARIABLE = "MCTS_GYM_TRACEBACK"
_SELF_EXPLAINING = (ValueError, TypeError, ImportError, OSError, sqlite3.Error, gym.error.Error)


def main() -> None:
    """Run the command. An error is shown as a few lines of text, instead of a traceback."""
    sys.path.append(os.getcwd())  # So that MODULE:ID finds the user's module, as under python -m.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A narrow encoding must not cost the results.
        sys.stdout.reconfigure(errors="replace")
    compile_listeners.append(_announce_compiling)
    try:
        app(prog_name="mcts-gym")
    except Exception as error:
        if os.environ.get(_TRACEBACK_VARIABLE):
            raise
        print("Error:", _error_text(error), file=sys.stderr)
        sys.exit(2)


def _announce_compiling() -> None:
    compile_listeners.remove(_announce_compiling)
    print(
        "Compiling to machine code. This takes some seconds, the first time only.", file=sys.stderr
    )


def _error_text(error: Exception) -> str:
    """Return an error's message, with the last line of the user's own code on the way to it."""
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)[1:]
    user_frames = [frame for frame in frames if not is_installed(frame.filename)]
    lines = str(error).splitlines()
    if not isinstance(error, _SELF_EXPLAINING):
        lines = "".join(traceback.format_exception_only(error)).strip().splitlines()
    file = user_frames[-1].filename if user_frames else ""
    if file.endswith(".py") and file not in str(error):
        lines += quoted_line(file, user_frames[-1].lineno or 0).splitlines()
    if not isinstance(error, _SELF_EXPLAINING):
        lines.append(f"Set {_TRACEBACK_VARIABLE}=1 to see the traceback.")
    return "\n".join(line if line.isprintable() else repr(line)[1:-1] for line in lines)
