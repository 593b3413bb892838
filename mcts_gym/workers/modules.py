"""The user's modules in a worker, which has to import them for itself.

Importing must do no harm, and must leave the worker with the same code and globals as the agent.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import SourceFileLoader
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mcts_gym.cloning.containment.patches import UndoStack
from mcts_gym.cloning.containment.scope import Containment
from mcts_gym.cloning.copying.global_state import ClassData, Code, GlobalState, ModuleGlobals
from mcts_gym.cloning.errors import Interruption
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.introspect.code import code_blocks
from mcts_gym.introspect.libraries import is_installed
from mcts_gym.introspect.objects import is_immutable
from mcts_gym.runtime.team import Member
from mcts_gym.workers.pickling import Unsendable

Namespaces = list[tuple[ModuleType | type, dict[str, object]]]


class ImportedState:
    """Finds what imported code may read of modules and classes. Other code takes its own along.

    Attributes:
        users_modules: By name, those that are not installed.
    """

    def __init__(self) -> None:
        self._global_state, self.users_modules = GlobalState(), dict[str, ModuleType]()

    def follow(self, met: list[Code | ModuleType]) -> bool:
        """Take in the code that a pickle holds, and return whether it leads to anything new."""
        before = len(self.users_modules), len(self._global_state.names)
        for each in met:
            module = each if isinstance(each, ModuleType) else sys.modules.get(each.__module__)
            if module and _is_users(module):
                self.users_modules[module.__name__] = module
        has_found = self._global_state.scan(*(e for e in met if not isinstance(e, ModuleType)))
        return has_found or before != (len(self.users_modules), len(self._global_state.names))

    def read(self) -> Namespaces:
        names, found = self._global_state.names, dict[ModuleType | type, dict[str, object]]()
        for root, name in self._global_state.roots:
            if isinstance(root, ClassData):
                found[root.cls] = dict(root) | dict(_patched_methods(root.cls))
            elif isinstance(root, ModuleGlobals) and name != "__main__" and name in sys.modules:
                found[sys.modules[name]] = dict(root)
        for module in self.users_modules.values():
            found.setdefault(module, {}).update(
                (name, value)
                for name, value in vars(module).items()
                if not name.startswith("__") and (name in names or is_immutable(value))
            )
        return list(found.items())


def _is_users(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    is_importable = module.__name__ != "__main__" and sys.modules.get(module.__name__) is module
    return bool(is_importable and file and not is_installed(file))


def _patched_methods(cls: type) -> Iterator[tuple[str, object]]:
    for name, member in vars(cls).items():
        is_method = type(member) is FunctionType and not name.startswith("__")
        if is_method and not member.__qualname__.endswith(f"{cls.__name__}.{name}"):
            yield name, member


def write(namespaces: Namespaces, undo: UndoStack) -> None:
    """Give a worker's modules and classes the agent's values, until `undo` is run."""
    for holder, values in namespaces:
        for name, value in values.items():
            # Of what cannot be sent, a worker has made its own by importing the module.
            if type(value) is not Unsendable and vars(holder).get(name, undo) is not value:
                with contextlib.suppress(AttributeError):  # Some classes are frozen.
                    if name not in vars(holder):
                        setattr(holder, name, None)
                        undo.add(delattr, holder, name)
                    undo.patch(holder, name, value)


def code_in(modules: Iterable[str], member: Member) -> dict[str, object]:
    """Return what the functions and methods of some modules do, as this process has them."""
    found: dict[str, object] = {}
    for module in map(importlib.import_module, modules):
        classes = [each for each in vars(module).values() if isinstance(each, type)]
        for each in (value for holder in (module, *classes) for value in vars(holder).values()):
            if type(each) is FunctionType and each.__globals__ is vars(module):
                blocks = code_blocks(each.__code__)
                found[f"{module.__name__}.{each.__qualname__}"] = list(map(_behaviour, blocks))
    return found


def _behaviour(block: CodeType) -> tuple[object, ...]:
    constants = (each for each in block.co_consts if type(each) is not CodeType)
    return block.co_code, block.co_names, *constants


def read_from_files(modules: Iterable[ModuleType]) -> list[str]:
    """Return the names of those that were compiled as they stand. Test runners rewrite some."""
    return [each.__name__ for each in modules if type(each.__loader__) is SourceFileLoader]


def contain_imports() -> None:
    """From now on, drop what importing one of the user's modules does to files."""
    execute = SourceFileLoader.exec_module

    def contained(loader: SourceFileLoader, module: ModuleType) -> None:
        if is_installed(loader.path):
            return execute(loader, module)
        code: Any = loader.get_code(module.__name__)  # This may write bytecode, which is harmless.
        try:
            containment = Containment(MutationProfile(), has_hooks=True)
            return containment.run_whole(functools.partial(exec, code, vars(module)))
        except Interruption:
            raise ImportError(f"importing {module.__name__} again would change files") from None

    SourceFileLoader.exec_module = contained  # type: ignore[assignment, method-assign]
