"""A shorter compilation for helpers, which only ever run inlined in a kernel.

Numba would optimise each one with all that it calls, and make machine code of it. That is half of
the time to compile a search, and is all done again for the kernel. Only hooks are overridden here,
so a Numba that no longer calls them is merely slower. Users' rules are compiled in the usual way.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba.core import ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

# Helpers have no closures, `with` blocks or array expressions.
_NEEDLESS = {"InlineClosureLikes", "MakeFunctionToJitFunction", "WithLifting", "NopythonRewrites"}


class _InlinedLibrary(JITCodeLibrary):
    def _optimize_functions(self: Any, module: Any) -> None:
        """Just enough to keep the kernel small."""
        module.data_layout = self._codegen._data_layout
        for function in _defined_in(module):
            passes = llvm.create_new_function_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.run(function, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self: Any) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Kernels keep this copy, from before the next line.
        for function in _defined_in(self._final_module):
            function.linkage = "available_externally"  # So no machine code is made for it.
        super()._finalize_specific()


class _LowerInRegisters(Lower):
    """Keeps the tuples that are set once, at the start, off the stack.

    LLVM would take a tuple of tables apart number by number to get it off again.
    """

    def pre_lower(self: Any) -> None:
        super().pre_lower()
        assigned = [
            [each.target.name for each in self.blocks[label].find_insts(ir.Assign)]
            for label in sorted(self.blocks)
        ]
        counts = Counter(name for names in assigned for name in names)
        self.held = {
            name: None
            for name in assigned[0]
            if counts[name] == 1 and isinstance(self.typeof(name), types.BaseNamedTuple)
        }

    def storevar(self, value: Any, name: str, **options: Any) -> None:
        if name in self.held:
            self.held[name] = value
        else:
            super().storevar(value, name, **options)

    def loadvar(self, name: str) -> Any:
        return self.held[name] if name in self.held else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if name not in self.held:
            super().delvar(name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "mcts_gym_lowering"
    lowering_class = _LowerInRegisters


class InlinedCompiler(Compiler):
    def define_pipelines(self: Any) -> Any:
        pipelines = super().define_pipelines()
        for each in pipelines:
            each.passes = [
                (_Lowering if step is NativeLowering else step, title)
                for step, title in each.passes
                if step.__name__ not in _NEEDLESS
            ]
        return pipelines

    def compile_extra(self: Any, function: Callable[..., Any]) -> Any:
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _defined_in(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


_COMMON = {
    "_nrt": False,
    "forceinline": True,
    "error_model": "numpy",
    "boundscheck": False,
    # Only kernels are called from Python, and the wrappers for that are slow to compile.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
OPTIONS = {**_COMMON, "pipeline_class": InlinedCompiler}
# Users' rules may allocate, and a stray index there should be an IndexError, not a crash.
CHECKED_OPTIONS = {**_COMMON, "_nrt": True, "error_model": "python", "boundscheck": True}
KERNEL_OPTIONS = {**_COMMON, "nogil": True, "forceinline": False, "no_cpython_wrapper": False}
