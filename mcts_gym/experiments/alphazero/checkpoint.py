"""The files of a training that is under way: what it resumes from, and its learning curve."""

from pathlib import Path
from typing import Any

import torch

from mcts_gym.experiments.files import write_csv

FORMAT = 1


class Checkpoint:
    def __init__(self, archive: Path, settings: str) -> None:
        self.path, self._settings = archive.with_suffix(".checkpoint.pt"), settings
        self._curve = archive.with_suffix(".curve.csv")

    def read(self, overwrite: bool) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        try:
            saved = torch.load(self.path, weights_only=True)
            found, settings = saved["format"], saved["settings"]
        except Exception as error:  # A damaged file fails in many ways.
            fault = f"cannot be read ({type(error).__name__})"
        else:
            if (found, settings) == (FORMAT, self._settings):
                return dict(saved)
            fault = (
                f"is from another training, of {settings}"
                if found == FORMAT
                else "was written by a later mcts_gym"
            )
        if overwrite:
            return None
        raise ValueError(
            f"{self.path} {fault}. Choose another --out, or pass --overwrite (overwrite=True) to "
            "start afresh."
        )

    def write(self, state: dict[str, Any]) -> None:
        """A kill at any moment leaves either the old files or the new."""
        unfinished = self.path.with_suffix(".partial")
        write_csv(unfinished, state["curve"]).replace(self._curve)
        torch.save({"format": FORMAT, "settings": self._settings, **state}, unfinished)
        unfinished.replace(self.path)
