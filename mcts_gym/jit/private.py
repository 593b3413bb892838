"""Every use of a name that Numba does not promise to keep.

They make searches quicker to compile, to load and to run, and errors in users' rules clearer.
Importing this module fails if one of them has gone, and `backend` then does without it.
"""

import pickle
import sys
from collections import Counter
from types import FunctionType
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import ir, utils
from numba.core.caching import FunctionCache
from numba.core.callconv import CPUCallConv
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_machinery import register_pass
from numba.core.cpu import CPUTargetOptions
from numba.core.errors import ForceLiteralArg
from numba.core.lowering import Lower
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering

from mcts_gym.jit import Function, announce_compiling, errors

# What is called or overridden below, and so could otherwise be missed only in mid-compile.
MEMBERS_USED = {
    Compiler: ("compile_extra", "define_pipelines"),
    CPUCallConv: ("return_exc",),
    CPUTargetOptions: ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"),
    FunctionCache: ("_load_overload", "flush", "load_overload"),
    ir: ("Assign",),
    JITCodeLibrary: (
        *("_ensure_finalized", "_get_module_for_linking", "_optimize_functions", "codegen"),
        *("enable_object_caching", "finalize", "get_pointer_to_function"),
    ),
    JITCPUCodegen: ("_pass_builder", "magic_tuple", "set_env"),
    Lower: ("delvar", "loadvar", "pre_lower", "storevar"),
    NativeLowering: ("lowering_class",),
    utils: ("_dynamic_modname", "_dynamic_module"),
}
for _owner, _names in MEMBERS_USED.items():
    for _name in _names:
        getattr(_owner, _name)

_initialize_runtime = rtsys.initialize

# Numba files the rules of a script that cannot be imported under this name, and then imports it.
sys.modules.setdefault(utils._dynamic_modname, utils._dynamic_module)


def cpu_features(context: Any) -> str:
    """Return those of the processor that is being compiled for, such as ``"+avx,+bmi2"``."""
    return str(context.codegen().magic_tuple()[2])


def return_raised(context: Any, builder: object) -> None:
    """Emit a return that hands the exception which Python has set to the kernel's caller."""
    context.call_conv.return_exc(builder)


def attach_cache(dispatcher: Any, is_trusted: bool) -> bool:
    """Give a kernel a cache that only its name can outdate. Return False if that cannot be done.

    `is_trusted` says that no user's code is compiled in.
    """
    if not hasattr(dispatcher, "_cache"):
        return False
    # Numba would drop the cache on any edit to the kernel's file, so it is shown this file.
    kernel = dispatcher.py_func
    stand_in = FunctionType(kernel.__code__.replace(co_filename=__file__, co_firstlineno=1), {})
    stand_in.__qualname__ = kernel.__qualname__
    dispatcher._cache = _KernelCache(stand_in, is_trusted)
    return True


class _KernelCache(FunctionCache):
    """A cache that survives damaged files, and says when a kernel must be compiled."""

    def __init__(self, function: Function, is_trusted: bool) -> None:
        super().__init__(function)
        self._is_trusted = is_trusted

    def load_overload(self, signature: object, context: Any) -> CompileResult | None:
        try:
            if self._is_trusted:  # Skip importing Numba's libraries, which only users' rules need.
                _initialize_runtime(context)
                loaded = self._load_overload(signature, context)
            else:
                loaded = super().load_overload(signature, context)
        except (ImportError, EOFError, pickle.UnpicklingError):  # It is compiled and saved anew.
            self.flush()
            loaded = None
        if loaded is None:
            announce_compiling()
        return loaded


class _ErrorNotingCompiler(Compiler):
    """Compiles a user's method, and notes a failure while it is still about the user's line."""

    def compile_extra(self, function: Function) -> CompileResult:
        try:
            return super().compile_extra(function)
        except ForceLiteralArg:  # Not a failure: it is tried again.
            raise
        except Exception as error:
            errors.note(function, error)
            raise


# Helpers have no closures, `with` blocks or array expressions.
_NEEDLESS_PASSES = {
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "WithLifting",
    "NopythonRewrites",
}


class _HelperCompiler(Compiler):
    """A shorter compilation for helpers, which only ever run inlined in a kernel.

    Numba would optimise each one with all that it calls, and make machine code of it. That is half
    of the time to compile a search, and is all done again for the kernel.
    """

    def __init__(self, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)
        self._usual_compiler = lambda: Compiler(*arguments, **options)

    def define_pipelines(self) -> list[object]:
        pipelines = super().define_pipelines()
        for each in pipelines:
            each.passes = [
                (_Lowering if step is NativeLowering else step, title)
                for step, title in each.passes
                if step.__name__ not in _NEEDLESS_PASSES
            ]
        return list(pipelines)

    def compile_extra(self, function: Function) -> CompileResult:
        try:
            library = _InlinedLibrary(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
            return super().compile_extra(function)
        except (AttributeError, TypeError) as error:  # An instance's attribute, or a signature.
            result = self._usual_compiler().compile_extra(function)
            errors.warn_of_changed_numba(error)
            return result


class _InlinedLibrary(JITCodeLibrary):
    """The LLVM code of a helper, which is linked into kernels and never run by itself."""

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Run just enough passes to keep the kernel small."""
        module.data_layout = self._codegen._data_layout
        for function in _defined_in(module):
            passes = llvm.create_new_function_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.run(function, self._codegen._pass_builder())

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """Return it with all that it calls. Only a kernel asks, so helpers link nothing."""
        whole, reached = self._own_module().clone(), list(dict.fromkeys(self._linking_libraries))
        for each in reached:
            if isinstance(each, _InlinedLibrary):
                reached += [e for e in dict.fromkeys(each._linking_libraries) if e not in reached]
                whole.link_in(each._own_module(), preserve=True)
            else:
                whole.link_in(each._get_module_for_linking(), preserve=True)
        return whole

    def _own_module(self) -> llvm.ModuleRef:
        return super()._get_module_for_linking()


class _WithoutEnvironments:
    """A code generator for helpers, which have no machine code whose environment could be set."""

    def __init__(self, codegen: JITCPUCodegen) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> object:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: object) -> None:
        pass


class _LowerInRegisters(Lower):
    """Keeps the tuples that are set once, at the start, off the stack.

    LLVM would take a tuple of tables apart number by number to get it off again.
    """

    def pre_lower(self) -> None:
        super().pre_lower()
        assigned = [
            [each.target.name for each in self.blocks[label].find_insts(ir.Assign)]
            for label in sorted(self.blocks)
        ]
        counts = Counter(name for names in assigned for name in names)
        self.held: dict[str, object] = {
            name: None
            for name in assigned[0]
            if counts[name] == 1 and isinstance(self.typeof(name), types.BaseNamedTuple)
        }

    def storevar(self, value: object, name: str, **options: object) -> None:
        if name in self.held:
            self.held[name] = value
        else:
            super().storevar(value, name, **options)

    def loadvar(self, name: str) -> object:
        return self.held[name] if name in self.held else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if name not in self.held:
            super().delvar(name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    """Numba's lowering pass, with `_LowerInRegisters`."""

    _name = "mcts_gym_lowering"
    lowering_class = _LowerInRegisters


def _defined_in(module: llvm.ModuleRef) -> list[llvm.ValueRef]:
    return [function for function in module.functions if not function.is_declaration]


# Only kernels are called from Python, and the wrappers for that are slow to compile.
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# What each kind of function adds to the options in `backend`. `_nrt` is reference counting.
KERNEL_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
HELPER_OPTIONS = {"_nrt": False, **_NO_WRAPPERS, "pipeline_class": _HelperCompiler}
CHECKED_OPTIONS = {"_nrt": True, **_NO_WRAPPERS}
USERS_OPTIONS = {**CHECKED_OPTIONS, "pipeline_class": _ErrorNotingCompiler}
