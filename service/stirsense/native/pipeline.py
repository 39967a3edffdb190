"""Has LLVM link and optimise each entry point once.

numba optimises and emits every function, and then again inside each of its callers. For kernels that
call kernels that is most of the compile time. This leans on numba's internals, hence its narrow pin.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.runtime import rtsys
from numba.core.typed_passes import NoPythonBackend
from numba.core.untyped_passes import FixupArgs, GenericRewrites

from stirsense.native.passes import Lowering, Translation, Typing


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        builder = llvm.create_pass_builder(self._codegen._tm, llvm.create_pipeline_tuning_options(0))
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, builder)

    def callees(self) -> dict[Any, None]:
        """The libraries of all that it calls, however indirectly, in a fixed order."""
        found = dict.fromkeys(each for each in self._linking_libraries if each is not rtsys.library)
        for each in list(found):
            found |= each.callees() if isinstance(each, _Library) else {}
        return found


class _KernelLibrary(_Library):
    """Only ever linked into an entry point, so it needs no machine code and no Python environment."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._shared_module, self._finalized = self._final_module, True


class _EntryLibrary(_Library):
    def finalize(self) -> None:
        self._linking_libraries = list(self.callees())
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and not function.name.startswith("cfunc."):
                function.linkage = "internal"
        # The kernels are vectorised by hand, and their loops are too short to gain from unrolling.
        # Level 2 takes twice as long, and its code is no quicker.
        options = llvm.create_pipeline_tuning_options(1)
        options.loop_vectorization = options.slp_vectorization = False
        options.loop_interleaving = options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class KernelCompiler(Compiler):
    library_class: type[_Library] = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        # numba's other passes serve arrays, closures, `with`, `raise` and literals: kernels have none.
        pipeline = PassManager("kernel")
        for each in (Translation, FixupArgs, GenericRewrites, Typing, Lowering, NoPythonBackend):
            pipeline.add_pass(each)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class EntryCompiler(KernelCompiler):
    library_class = _EntryLibrary
