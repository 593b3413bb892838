"""Opening whatever Stable-Baselines3 and sb3-contrib have saved, and naming its files."""

import base64
import copy
import io
import json
import pickle
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcts_gym.experiments.parsing import import_extra

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

# Where two share a policy class, the first has a setting that tells it from the second.
_ALGORITHMS = {
    "sb3_contrib.TRPO": "cg_max_steps",
    "stable_baselines3.PPO": "clip_range",
    **{f"stable_baselines3.{name}": None for name in ("A2C", "DQN", "SAC", "TD3")},
    **{f"sb3_contrib.{name}": None for name in ("MaskablePPO", "RecurrentPPO", "QRDQN", "TQC")},
    **{f"sb3_contrib.{name}": None for name in ("ARS", "CrossQ")},
}
# With no seed, loading leaves the global generators alone; and nothing will be replayed.
_TRAINING_ONLY: dict[str, object] = {"seed": None, "buffer_size": 1, "optimize_memory_usage": False}
_TRAINING_ONLY |= {"replay_buffer_class": None, "replay_buffer_kwargs": {}}
_ZERO_SCHEDULES = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "delta_std"), 0.0)
_UNSET_SCHEDULES = dict.fromkeys(("clip_range_vf", "delta_std_schedule"))


def import_sb3(name: str) -> Any:
    """Import a dotted name from Stable-Baselines3 or sb3-contrib, or say how to install them."""
    module, _, attribute = name.rpartition(".")
    return getattr(import_extra(module, "sb3"), attribute)


def load_model(archive: bytes, algorithm: Any = None) -> "BaseAlgorithm":
    """Load a model's file. By default its algorithm is found from its policy's class."""
    algorithm = algorithm or _algorithm_of(archive)

    class LenientAlgorithm(algorithm):
        def set_parameters(self, parameters: dict[str, object], **options: object) -> None:
            # A user's subclass may have saved more, such as an optimiser of its own.
            known = self._get_torch_save_params()[0]
            super().set_parameters({n: p for n, p in parameters.items() if n in known}, **options)

    def load(replaced: dict[str, object]) -> "BaseAlgorithm":
        own = copy.deepcopy(replaced)  # Loading writes into it.
        return LenientAlgorithm.load(io.BytesIO(archive), device="cpu", custom_objects=own)

    try:
        model = load(_TRAINING_ONLY)
    except ImportError:  # Schedules often come from the training script, or from the RL Zoo.
        model = load(_TRAINING_ONLY | _ZERO_SCHEDULES | _UNSET_SCHEDULES)
    model.__class__ = algorithm
    return model


def _algorithm_of(archive: bytes) -> type:
    import_sb3("stable_baselines3.PPO")
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        data = json.loads(files.read("data"))
    try:
        kind = pickle.loads(base64.b64decode(data["policy_class"][":serialized:"]))
    except ImportError as error:
        raise ValueError(
            f"its policy's class needs {error.name}, which cannot be imported"
        ) from None
    for base in kind.__mro__:
        for name, setting in _ALGORITHMS.items():
            # Stable-Baselines3's own models must open without sb3-contrib.
            is_of_package = base.__module__.startswith(name.partition(".")[0])
            may_be = setting in data if setting else is_of_package
            if may_be and base in import_sb3(name).policy_aliases.values():
                return import_sb3(name)
    raise ValueError(f"no algorithm is known for {kind.__name__}; load it, and enter the model")


def archive_path(path: str | Path) -> Path:
    return Path(path) if str(path).endswith(".zip") else Path(f"{path}.zip")


def statistics_path(archive: Path) -> Path:
    """Return where we save the `VecNormalize` statistics of a model's file."""
    stem = archive.stem if archive.suffix.lower() == ".zip" else archive.name
    return archive.with_name(f"{stem}.vecnormalize.pkl")
