"""From LLVM IR to machine code for this processor. The code lives as long as its JitModule."""

import hashlib
import threading
import weakref
from functools import cache
from typing import TYPE_CHECKING

from compartments.simulation.native.availability import compiling, require_numba

if TYPE_CHECKING:
    from llvmlite.binding import ContextRef, ExecutionEngine


# llvmlite is imported where it is used, as a single run and the analyses do without it.
_ALIVE: "weakref.WeakValueDictionary[bytes, JitModule]" = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


@cache
def _processor() -> dict[str, str]:
    import llvmlite.binding as llvm
    from numba.core.registry import cpu_target

    # This binds exp, log and the rest. Otherwise, on Windows, the first model would get another C library's.
    _ = cpu_target.target_context
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return {"cpu": llvm.get_host_cpu_name(), "features": features}


class JitModule:
    """The compiled functions of one module."""

    def __init__(self, source: str) -> None:
        import llvmlite.binding as llvm

        processor = _processor()
        target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=1, jit=True, **processor)
        context = llvm.create_context()  # its own, since a context keeps every constant that it has seen
        module = llvm.parse_assembly(source, context)
        module.triple = llvm.get_process_triple()
        self._engine = llvm.create_mcjit_compiler(module, target)
        weakref.finalize(self, _free, self._engine, context).atexit = False
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Where a function is. Keep this module for as long as the address is in use."""
        return self._engine.get_function_address(name)


def _free(engine: "ExecutionEngine", context: "ContextRef") -> None:
    engine.close()
    context.close()


def compile_module(source: str) -> JitModule:
    """The compiled module. Models with the same equations share one."""
    key = hashlib.sha256(source.encode()).digest()
    require_numba()
    with _LOCK, compiling():
        module = _ALIVE.get(key)
        if module is None:
            module = _ALIVE[key] = JitModule(source)
    return module
