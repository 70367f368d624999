"""A compiled kernel with its arguments fixed, so that other machine code can call it with no Python in between."""

import ctypes
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np

from compartments.simulation.native.jit import JitModule
from compartments.simulation.native.kernel_cache import Kernel

Argument: TypeAlias = "np.ndarray | tuple[Argument, ...]"
# The C type of a model's functions, and so of all that `simd.call` calls. ctypes releases the GIL during a call.
NativeFunction = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
RESULT, _FUNCTION, _EXCEPTION, _ARGUMENTS = range(4)  # the entries of a call's `words`


class BoundCall:
    """`kernel(*arguments)`, as `simd.call(address, words, 0, 0)`, which leaves the kernel's integer in words[RESULT].

    The arguments are arrays or tuples of arrays. They are read and written in place, so one thread calls at a time.
    """

    def __init__(self, kernel: Kernel, *arguments: Argument) -> None:
        import numba

        ((signature, compiled),) = kernel.overloads.items()  # type: ignore[attr-defined]
        for argument, kind in zip(arguments, signature, strict=True):
            if not compiled.typing_context.can_convert(numba.typeof(argument), kind):
                raise TypeError(f"{kernel.__name__} takes {kind}, not {numba.typeof(argument)}.")
        self._arguments = arguments  # which must outlive their addresses
        self.words = np.array([0, address_of(kernel), 0, *_flattened(arguments)], dtype=np.int64)
        self._module = _trampoline(len(self.words))
        self.address = self._module.address("call")
        self._function, self._words_address = NativeFunction(self.address), self.words.ctypes.data

    def __call__(self) -> int:
        self._function(self._words_address, None, None)
        return int(self.words[RESULT])


@dataclass(frozen=True, eq=False)
class ReversePass:
    """After a run, `call` writes the gradient of the sum of `weights` times the outputs, and gives 0 if it could."""

    weights: np.ndarray  # in the shape of the outputs
    gradient: np.ndarray  # runs by directions
    call: BoundCall


@dataclass(frozen=True, eq=False)
class BoundRun:
    """A solver on arrays of its own: fill `values`, call `solve`, and read `outputs` for the runs that are `done`.

    A row of values that is NaN fails at once. Gradients come from `reverse` if there is one. Otherwise there is a
    run for each row and direction, and the second half of the outputs are the forward sensitivities.
    """

    values: np.ndarray  # rows by inputs
    outputs: np.ndarray  # what the program observes, by runs by times
    done: np.ndarray
    solve: BoundCall
    reverse: ReversePass | None = None


def address_of(kernel: Kernel) -> int:
    """Where a kernel's machine code is. It follows numba's calling convention."""
    [compiled] = kernel.overloads.values()  # type: ignore[attr-defined]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _flattened(argument: Argument) -> Iterator[int]:
    """An argument as numba passes it. An array has no owner or parent here, and then the fields of a NumPy array."""
    if isinstance(argument, tuple):
        for part in argument:
            yield from _flattened(part)
    else:
        yield from (0, 0, argument.size, argument.itemsize, argument.ctypes.data, *argument.shape, *argument.strides)


@cache
def _trampoline(length: int) -> JitModule:
    """A function that makes the call which `length` words describe, by numba's calling convention."""
    lines = ["define void @call(ptr %words, ptr %unused, ptr %also.unused) nounwind {"]
    for entry in range(length):
        lines.append(f"  %at{entry} = getelementptr i64, ptr %words, i64 {entry}")
        lines.append(f"  %word{entry} = load i64, ptr %at{entry}")
    arguments = ", ".join(f"i64 %word{entry}" for entry in range(_ARGUMENTS, length))
    lines.append(f"  %function = inttoptr i64 %word{_FUNCTION} to ptr")
    lines.append(f"  call i32 %function(ptr %at{RESULT}, ptr %at{_EXCEPTION}, {arguments})")
    return JitModule("\n".join([*lines, "  ret void", "}"]))
