"""Turns LLVM's text into machine code for this processor."""

from collections.abc import Mapping

from llvmlite import binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from phasebalance.compiler.functions import DECLARATIONS
from phasebalance.kernel.vectors.lanes import WIDTH

_ATTRIBUTES = f'attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * WIDTH}" }}'
_LONG_TEXT = 1_500_000  # characters; beyond this, optimising would take several seconds


class MachineCode:
    """The `addresses` of the functions hold for as long as this object lives."""

    def __init__(self, functions: Mapping[str, str]) -> None:
        text = "\n".join([DECLARATIONS, *functions.values(), _ATTRIBUTES])
        with global_compiler_lock:  # LLVM is not safe for threads, and numba uses it too
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(),
                features=llvm.get_host_cpu_features().flatten(),
                opt=1 if len(text) < _LONG_TEXT else 0,
                jit=True,
            )
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            self._engine.finalize_object()
            self.addresses = {name: self._engine.get_function_address(name) for name in functions}
