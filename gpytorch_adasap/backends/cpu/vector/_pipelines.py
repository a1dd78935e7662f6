"""Numba pipelines that shorten a first run. Numba calls them only for code that is not in its cache."""

import gc
from collections.abc import Callable

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult

from ....support._progress import notices


class LoopCompiler(Compiler):
    """For the loops that Python calls."""

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        notices.of_compiling("CPU loops")
        was_collecting = gc.isenabled()
        gc.disable()  # The compiler's many objects would make it search all of torch's again and again.
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _ForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # It keeps a copy, with the bodies, for callers.
        self._finalized = False
        if self._shared_module is not self._final_module:
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"  # LLVM emits no code for such a body.


class LinkOnlyCompiler(Compiler):
    """For functions that only compiled code calls.

    Numba optimises each function and emits its machine code, then does both again inside every caller. Only
    the outermost copy ever runs, so this leaves the work to that one. It overrides a private step of numba's.
    Where that step is not what we expect, compiling is only slower.
    """

    def define_pipelines(self) -> list:
        codegen = self.state.targetctx.codegen()
        plain = codegen.create_library(self.state.func_id.func_qualname)
        parts = ("_finalized", "_final_module", "_shared_module", "_get_module_for_linking")
        if type(plain) is JITCodeLibrary and all(hasattr(plain, name) for name in parts):
            self.state.library = _ForLinking(codegen, plain.name)
        return super().define_pipelines()
