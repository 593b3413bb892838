"""Error messages that point at a line of the user's code."""

import linecache
import os
import traceback
from typing import Any

from mcts_gym.introspect.libraries import is_users


def quoted_line(file: str, line: int) -> str:
    """As in a traceback, so that editors link to it."""
    file = os.path.abspath(file) if os.path.exists(file) else file
    text = linecache.getline(file, line).strip()
    return f'  File "{file}", line {line}' + (f"\n    {text}" if text else "")


def failure(rules: Any, method: str, reason: str, raised: Exception | None = None) -> str:
    """A report at the user's last line on the way to an error, or else at the method's first."""
    frames = traceback.extract_tb(raised.__traceback__) if raised else []
    if own := [frame for frame in frames if is_users(frame.filename)]:
        method, place = own[-1].name, quoted_line(own[-1].filename, own[-1].lineno or 0)
    else:
        function = getattr(rules, method, None) or getattr(rules, "action_count", rules.step)
        code = function.__code__
        method, place = code.co_name, quoted_line(code.co_filename, code.co_firstlineno)
    return f"A mistake in {method}, of {type(rules).__name__}:\n{place}\n{reason.rstrip('.')}."
