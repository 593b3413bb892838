"""A shorter compilation for helpers, which only ever run inlined in a kernel.

Numba would optimise each one with all that it calls, and make machine code of it. That is half of
the time to compile a search, and is all done again for the kernel. Only hooks are overridden here,
so a Numba that no longer calls them is merely slower.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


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


class InlinedCompiler(Compiler):
    def compile_extra(self: Any, function: Callable[..., Any]) -> Any:
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _defined_in(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]
