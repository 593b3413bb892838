"""An RL Zoo run's folder: ``logs/ALGORITHM/ENV_1``, with ``ENV.zip`` and ``ENV/config.yml``."""

from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.experiments.problems.wrappers import Wrapping, read_wrappers

_SETTINGS = "*/config.yml"
_WATCHING = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")


class ZooRun(NamedTuple):
    """What a run's policy was trained in.

    Attributes:
        env: The environment's id, with a hyphen for any slash.
        statistics: The file from `VecNormalize`, if the run was normalised.
    """

    env: str
    env_options: dict[str, Any]
    wrappers: tuple[Wrapping, ...]
    frames: int
    statistics: Path | None


def is_run(folder: Path) -> bool:
    return len(list(folder.glob(_SETTINGS))) == 1


def model_in(folder: Path) -> Path:
    """The final model; or the best so far, of a run that was stopped."""
    if not is_run(folder):
        runs = sorted({each.parent.parent for each in folder.glob(f"*/{_SETTINGS}")})
        runs = runs or sorted({each.parent.parent for each in folder.glob(f"*/*/{_SETTINGS}")})
        raise ValueError(
            f"{folder} is a folder, but not one RL Zoo run, which holds ENV/config.yml. "
            + (f"Name a run in it, such as {runs[-1]}." if runs else "Name a model's .zip file.")
        )
    final = folder / f"{next(folder.glob(_SETTINGS)).parent.name}.zip"
    best = folder / "best_model.zip"
    return best if best.is_file() and not final.is_file() else final


def run_of(archive: Path) -> ZooRun | None:
    """The run that a model's file lies in, if any."""
    if not is_run(archive.parent):
        return None
    folder = next(archive.parent.glob(_SETTINGS)).parent
    arguments = _read(folder / "args.yml")
    settings = _read(folder / "config.yml")
    statistics = folder / "vecnormalize.pkl"
    if not ("env" in arguments or {"policy", "n_timesteps"} & settings.keys()):
        return None  # Another program's config.yml.
    for name, _ in _listed(settings.get("vec_env_wrapper")):
        if not name.endswith(_WATCHING):
            raise ValueError(
                f"{archive.parent} was trained in {name}, which wraps a whole vector. Enter an "
                "object whose predict does its work instead."
            )
    wrappers = [{"type": name, **options} for name, options in _listed(settings.get("env_wrapper"))]
    return ZooRun(
        folder.name,
        arguments.get("env_kwargs") or settings.get("env_kwargs") or {},
        read_wrappers(wrappers),
        settings.get("frame_stack") or 1,
        statistics if settings.get("normalize") else None,
    )


def _listed(wrappers: Any) -> list[tuple[str, dict[str, Any]]]:
    """One or a list of them, each a dotted name or ``{name: arguments}``."""
    entries = wrappers if isinstance(wrappers, list) else [wrappers] * bool(wrappers)
    return [
        (str(name), options or {})
        for entry in entries
        for name, options in (entry if isinstance(entry, dict) else {entry: {}}).items()
    ]


def _read(path: Path) -> dict[str, Any]:
    """The Zoo writes Python objects into its YAML. They are read as data, and none is built."""
    if not path.is_file():
        return {}
    try:
        import yaml
    except ImportError:
        raise ImportError("An RL Zoo run needs PyYAML: pip install pyyaml") from None

    class Loader(yaml.SafeLoader):
        pass

    def plain(loader: Any, kind: str, node: Any) -> Any:
        if kind == "object/apply:collections.OrderedDict":
            return dict(*loader.construct_sequence(node, deep=True))
        if kind == "tuple":
            return tuple(loader.construct_sequence(node, deep=True))
        return kind.removeprefix("name:") if kind.startswith("name:") else None

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", plain)
    try:
        found = yaml.load(path.read_bytes(), Loader)
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be read: {' '.join(str(error).split())}") from None
    return found if isinstance(found, dict) else {}
