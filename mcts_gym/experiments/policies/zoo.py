"""Reading an RL Zoo run: ``logs/ALGORITHM/ENV_1``, with ``ENV.zip`` and ``ENV/config.yml``."""

from pathlib import Path
from typing import NamedTuple

from mcts_gym.experiments.parsing import Options
from mcts_gym.experiments.problems.wrappers import WrapperSpec, read_wrappers

_CONFIG = "*/config.yml"
_PASSIVE_WRAPPERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")


class ZooRun(NamedTuple):
    """What a run's policy was trained in."""

    env: str  # The environment's id, with a hyphen for any slash.
    env_options: Options
    wrappers: tuple[WrapperSpec, ...]
    frames: int
    statistics: Path | None  # The file from `VecNormalize`, if the run was normalised.


def is_run(folder: Path) -> bool:
    return len(list(folder.glob(_CONFIG))) == 1


def model_in(folder: Path) -> Path:
    """Return a run's final model, or the best so far if the run was stopped."""
    if not is_run(folder):
        runs = sorted({each.parent.parent for each in folder.glob(f"*/{_CONFIG}")})
        runs = runs or sorted({each.parent.parent for each in folder.glob(f"*/*/{_CONFIG}")})
        raise ValueError(
            f"{folder} is a folder, but not one RL Zoo run, which holds ENV/config.yml. "
            + (f"Name a run in it, such as {runs[-1]}." if runs else "Name a model's .zip file.")
        )
    final = folder / f"{next(folder.glob(_CONFIG)).parent.name}.zip"
    best = folder / "best_model.zip"
    return best if best.is_file() and not final.is_file() else final


def run_of(archive: Path) -> ZooRun | None:
    """Return the run that a model's file lies in, if any."""
    if not is_run(archive.parent):
        return None
    folder = next(archive.parent.glob(_CONFIG)).parent
    arguments = _read_yaml(folder / "args.yml")
    settings = _read_yaml(folder / "config.yml")
    statistics = folder / "vecnormalize.pkl"
    if not ("env" in arguments or {"policy", "n_timesteps"} & settings.keys()):
        return None  # It is another program's config.yml.
    for name, _ in _wrapper_entries(settings.get("vec_env_wrapper")):
        if not name.endswith(_PASSIVE_WRAPPERS):
            raise ValueError(
                f"{archive.parent} was trained in {name}, which wraps a whole vector. Enter an "
                "object whose predict does its work instead."
            )
    entries = _wrapper_entries(settings.get("env_wrapper"))
    wrappers = [{"type": name, **options} for name, options in entries]
    return ZooRun(
        folder.name,
        arguments.get("env_kwargs") or settings.get("env_kwargs") or {},
        read_wrappers(wrappers),
        settings.get("frame_stack") or 1,
        statistics if settings.get("normalize") else None,
    )


def _wrapper_entries(wrappers: object) -> list[tuple[str, Options]]:
    """Read one wrapper or a list of them, each a dotted name or ``{name: arguments}``."""
    entries = wrappers if isinstance(wrappers, list) else [wrappers] * bool(wrappers)
    return [
        (str(name), options or {})
        for entry in entries
        for name, options in (entry if isinstance(entry, dict) else {entry: {}}).items()
    ]


def _read_yaml(path: Path) -> Options:
    """Read one of the Zoo's files. The Python objects in it are read as data, and none is built."""
    if not path.is_file():
        return {}
    try:
        import yaml
    except ImportError:
        raise ImportError("An RL Zoo run needs PyYAML: pip install pyyaml") from None

    class DataLoader(yaml.SafeLoader):
        pass

    def as_data(loader: DataLoader, kind: str, node: yaml.SequenceNode) -> object:
        if kind == "object/apply:collections.OrderedDict":
            return dict(*loader.construct_sequence(node, deep=True))
        if kind == "tuple":
            return tuple(loader.construct_sequence(node, deep=True))
        return kind.removeprefix("name:") if kind.startswith("name:") else None

    DataLoader.add_multi_constructor("tag:yaml.org,2002:python/", as_data)
    try:
        found = yaml.load(path.read_bytes(), DataLoader)
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be read: {' '.join(str(error).split())}") from None
    return found if isinstance(found, dict) else {}
