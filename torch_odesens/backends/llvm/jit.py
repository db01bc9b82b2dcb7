"""LLVM: from its text to machine code in this process."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from llvmlite.binding.newpassmanagers import NewPassManager


@cache
def host() -> tuple[str, str, str]:
    """The target triple, the processor and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def host_width() -> int:
    """The doubles in a register of AVX-512 if the processor has those, or else in one of AVX2 or two narrower ones."""
    return 8 if "+avx512f" in host()[2].split(",") else 4


def _machine(effort: int) -> Any:
    triple, cpu, features = host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=effort, jit=True)


def compile_object(text: str, entry: str, optimise: int, effort: int) -> bytes:
    """Object code that exports `entry`. `optimise` is the level for the IR, `effort` that for the back end."""
    return compile_modules([text], {entry: entry}, optimise, effort)


def compile_modules(texts: Sequence[str], exports: Mapping[str, str], optimise: int, effort: int) -> bytes:
    """The same for modules that call each other. `exports` gives some of their functions new names."""
    machine = _machine(effort)
    # A context of its own gives back the memory of the module's constants.
    with llvm.create_context() as context, llvm.parse_assembly(texts[0], context) as module:
        for text in texts[1:]:
            module.link_in(llvm.parse_assembly(text, context))
        module.triple, module.data_layout = host()[0], str(machine.target_data)
        for value in (*module.functions, *module.global_variables):
            if value.name in exports:
                value.name = exports[value.name]
            elif not value.is_declaration and not value.name.startswith("llvm."):
                value.linkage = "internal"
        module.verify()
        if optimise:
            options = llvm.create_pipeline_tuning_options(speed_level=optimise)
            options.loop_vectorization = options.loop_interleaving = True
            builder = llvm.create_pass_builder(machine, options)
            passes = builder.getModulePassManager()
            passes.run(module, builder)
            _free(passes)
        return machine.emit_object(module)


def _free(passes: Any) -> None:
    """llvmlite's own `close` finds an empty `_dispose` before the one that frees the passes."""
    NewPassManager._dispose(passes)
    passes.detach()


class Loaded:
    """Object code in executable memory, for as long as this object lives."""

    def __init__(self, code: bytes, entry: str) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address = self.address_of(entry)

    def address_of(self, name: str) -> int:
        return self._engine.get_function_address(name)
