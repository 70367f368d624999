"""From LLVM IR to machine code for this processor. The code lives as long as its Machine."""

import hashlib
import weakref
from functools import cache
from typing import Any

import llvmlite.binding as llvm

_ALIVE: "weakref.WeakValueDictionary[bytes, Machine]" = weakref.WeakValueDictionary()


@cache
def _processor() -> dict[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return {"cpu": llvm.get_host_cpu_name(), "features": features}


class Machine:
    """The compiled functions of one module."""

    def __init__(self, source: str) -> None:
        processor = _processor()
        target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=1, jit=True, **processor)
        context = llvm.create_context()  # its own, since a context keeps every constant that it has seen
        module = llvm.parse_assembly(source, context)
        module.triple = llvm.get_process_triple()
        self._engine = llvm.create_mcjit_compiler(module, target)
        weakref.finalize(self, _free, self._engine, context).atexit = False
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Where a function is. Keep this Machine for as long as the address is in use."""
        return self._engine.get_function_address(name)


def _free(engine: Any, context: Any) -> None:
    engine.close()
    context.close()


def machine_for(source: str) -> Machine:
    """The compiled module. Models with the same equations share one."""
    key = hashlib.sha256(source.encode()).digest()
    machine = _ALIVE.get(key)
    if machine is None:
        machine = _ALIVE[key] = Machine(source)
    return machine
