"""Telling a user's code from a library's, and from this package's."""

import functools
import site
import sys
import sysconfig
import warnings
from pathlib import Path
from types import ModuleType

PACKAGE = Path(__file__).parents[1]

# Their code holds no problem's rules, and the objects in their modules are constants.
LIBRARIES = sys.stdlib_module_names | {
    *("Box2D", "jax", "llvmlite", "mujoco", "networkx", "numba", "numpy", "pandas"),
    *("scipy", "sklearn", "stable_baselines3", "sympy", "torch"),
}
# These two hold some problems' rules, but keep all that changes in their instances.
FRAMEWORKS = frozenset({"gymnasium", "mcts_gym"})


def package_of(value: object) -> str:
    """Return the top-level package of a module, class or function."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(name).partition(".")[0]


def is_built_in(kind: type) -> bool:
    """Return whether a class is this package's own."""
    return package_of(kind) == "mcts_gym"


def is_users(file: str) -> bool:
    """Return whether a file could hold a user's rules, which may be installed like a library."""
    path = Path(file).resolve()
    if PACKAGE in path.parents:
        return False
    loaded = (vars(sys.modules[name]).get("__file__") for name in LIBRARIES & sys.modules.keys())
    folders = {Path(each).parent for each in loaded if each and each.endswith("__init__.py")}
    return folders.isdisjoint(Path(file).parents)


@functools.cache
def is_installed(file: str) -> bool:
    """Return whether a file is part of Python, of this package or of any installed one."""
    parents = Path(file).resolve().parents
    return file.startswith("<frozen") or any(each in parents for each in _install_folders())


@functools.cache
def _install_folders() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return [PACKAGE, *(Path(str(folder)).resolve() for folder in folders)]


def warn(warning: Warning) -> None:
    """Issue a warning from the line of the user's code that led here."""
    level, frame = 1, sys._getframe()
    while frame.f_back and (
        PACKAGE in Path(frame.f_code.co_filename).parents
        or frame.f_globals.get("__name__") == "functools"  # As for a cached property.
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)
