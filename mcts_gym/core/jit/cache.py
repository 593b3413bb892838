"""The names of cached kernels, and the removal of those that are of no more use."""

import contextlib
import os
import re
import time
from pathlib import Path

from mcts_gym.core.jit.digest import package_digest

# Edited rules leave files behind that look like any other model's, so only their age tells.
_UNUSED_SECONDS = 30 * 24 * 3600
# Numba puts the module before the name, and the line and Python's version after it.
_OUR_FILE = re.compile(r"\w+\.\w+?_(?P<package>[0-9a-f]{12})_\w*-\d+\.py\w+(\.\d+\.nbc|\.nbi)")


def cache_name(kernel_name: str, variant: str) -> str:
    return f"{kernel_name}_{package_digest()}_{variant}"


def mark_as_used(folder: Path, name: str) -> None:
    for path in folder.glob(f"*.{name}-*.nb[ic]"):
        with contextlib.suppress(OSError):
            os.utime(path)


def prune(folder: Path) -> None:
    """Remove the kernels of other versions of this package, and those that are long unused."""
    for path in folder.glob("*.nb[ic]"):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            if (ours := _OUR_FILE.fullmatch(path.name)) and (
                ours["package"] != package_digest()
                or time.time() - path.stat().st_mtime > _UNUSED_SECONDS
            ):
                path.unlink()
