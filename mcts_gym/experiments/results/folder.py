"""Replacing a folder's tables and plots, without harm to the user's own files there."""

import contextlib
import itertools
import json
import shutil
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

_MANIFEST = ".reports"  # The files that the last run wrote, one a line.
_LEGACY_REPORTS = (  # What the releases that kept no such list wrote.
    *("results.json", "summary.csv", "differences.csv", "episodes.csv"),
    *("return.png", "regret.png", "score.png"),
)


def replace_reports(folder: Path, write: Callable[[Path], list[Path]]) -> list[Path]:
    """Replace the last run's reports by those of `write`, and return their paths.

    `write` fills an empty folder first, so that its failure leaves the old reports whole.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as draft:
        names = [path.relative_to(draft) for path in write(Path(draft))]
        for name in _earlier_reports(folder):
            _remove(folder, name)
        for name in names:
            _set_aside(folder / name)
        (folder / _MANIFEST).write_text("".join(f"{name.as_posix()}\n" for name in names), "utf-8")
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(draft / name, folder / name)
    return [folder / name for name in names]


def _earlier_reports(folder: Path) -> list[Path]:
    if (folder / _MANIFEST).exists():
        listed = map(Path, (folder / _MANIFEST).read_text("utf-8", "replace").split("\n"))
        return [name for name in listed if not name.anchor and ".." not in name.parts]
    with contextlib.suppress(OSError, ValueError, TypeError):
        if {"settings", "summary"} <= set(json.loads((folder / "results.json").read_bytes())):
            return [Path(name) for name in _LEGACY_REPORTS]
    return []


def _remove(folder: Path, name: Path) -> None:
    if (folder / name).is_file():
        (folder / name).unlink()
    for parent in name.parents[:-1]:
        with contextlib.suppress(OSError):  # It holds policies, or the user's own files.
            (folder / parent).rmdir()


def _set_aside(path: Path) -> None:
    """Rename a user's file that has a report's name, and warn of it."""
    if path.exists():
        candidates = (path.with_stem(f"{path.stem}.kept-{number}") for number in itertools.count(1))
        kept = path.rename(next(each for each in candidates if not each.exists()))
        message = (
            f"{path} was not written by a comparison, and one needs its name. It is now {kept}."
        )
        warnings.warn(message, stacklevel=4)
