"""Replacing a folder's tables and plots, without harm to the user's own files there."""

import contextlib
import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from mcts_gym.experiments.files import as_bytes, check_writable, set_aside, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANIFEST = ".reports"  # The files that the last run wrote, one a line.
_LEGACY_REPORTS = (  # What the releases that kept no such list wrote.
    *("results.json", "summary.csv", "differences.csv", "episodes.csv"),
    *("return.png", "regret.png", "score.png"),
)


def as_png(figure: "Figure") -> bytes:
    return as_bytes(functools.partial(figure.savefig, format="png"))


def check_folder(folder: Path) -> None:
    """Raise if no reports could be written there."""
    check_writable(folder / _MANIFEST)


def replace_reports(folder: Path, reports: Mapping[Path, bytes], group: str = "") -> list[Path]:
    """Replace the last run's reports by these, and return their paths.

    Args:
        reports: The content of each, by its path within the folder.
        group: Tells them from other sets of reports in the same folder. A comparison's has no name.
    """
    manifest = folder / (f"{_MANIFEST}-{group}" if group else _MANIFEST)
    earlier = _earlier_reports(manifest)
    for name in reports.keys() - earlier:
        set_aside(folder / name)
    outdated = [name for name in earlier if name not in reports and (folder / name).is_file()]
    files = {Path(manifest.name): "".join(f"{name.as_posix()}\n" for name in reports).encode()}
    contents = dict.fromkeys(outdated) | files | dict(reports)
    write_files({folder / name: content for name, content in contents.items()})
    for name in outdated:
        for parent in name.parents[:-1]:
            with contextlib.suppress(OSError):  # It holds policies, or the user's own files.
                (folder / parent).rmdir()
    return [folder / name for name in reports]


def _earlier_reports(manifest: Path) -> list[Path]:
    folder = manifest.parent
    if manifest.exists():
        listed = map(Path, manifest.read_text("utf-8", "replace").split("\n"))
        return [name for name in listed if not name.anchor and ".." not in name.parts]
    if manifest.name != _MANIFEST:
        return []
    with contextlib.suppress(OSError, ValueError, TypeError):
        if {"settings", "summary"} <= set(json.loads((folder / "results.json").read_bytes())):
            return [Path(name) for name in _LEGACY_REPORTS]
    return []
