"""The part of a compiled model's header that describes its fixed stays."""

from dataclasses import astuple

from compartments.equations.memory import MemoryStructure
from compartments.simulation.native import history_abi
from compartments.simulation.native.availability import compiling
from compartments.simulation.native.bound_call import address_of
from compartments.simulation.native.jit import JitModule
from compartments.simulation.native.kernel_cache import Kernel, compile_once
from compartments.simulation.native.llvm_ir import Emitter

# A lane has records for this many steps within one stay, or fewer if they are long. Unused pages cost nothing.
_MOST_RECORDS, _FEWEST_RECORDS, _MOST_NUMBERS = 2**13, 2**10, 2**18

# From the calling convention of a model's functions to numba's, which has room for a result and an exception.
_TRAMPOLINE = """define void @call(ptr %work, ptr %header, ptr %address) nounwind {{
  %result = alloca i64
  %exception = alloca ptr
  %function = inttoptr i64 {} to ptr
  call i32 %function(ptr %result, ptr %exception, ptr %work, ptr %header, ptr %address)
  ret void
}}"""
_TRAMPOLINES: dict[Kernel, JitModule] = {}


def remembered_rows(structure: MemoryStructure, primal: int, size: int) -> list[int]:
    """The rows of the state whose dense output is kept."""
    own = [row for rows in structure.rows for row in (rows.entered, rows.exposure)]
    return [first + row for first in range(0, size, primal) for row in own]


def history_section(structure: MemoryStructure, emitter: Emitter, copies: int) -> list[int]:
    """The header's entries. This also takes the rows of `work` that the history needs."""
    stays = len(structure.memories)
    record = history_abi.FIRST_ORDER + stays * (1 + copies * 2 * history_abi.COEFFICIENTS)
    capacity = _MOST_RECORDS
    while capacity > _FEWEST_RECORDS and capacity * record > _MOST_NUMBERS:
        capacity //= 2
    block = history_abi.FIRST_CURSOR + stays * history_abi.CURSORS + capacity * record
    first_row = emitter.rows
    emitter.rows += history_abi.FIRST_BLOCK + block  # a row holds as many numbers as there are lanes
    entries = [(*astuple(rows), onward) for rows, onward in zip(structure.rows, structure.onward, strict=True)]
    sizes = [stays, first_row, block, record, capacity]
    return [_history_function().address("call"), *sizes, *(entry for stay in entries for entry in stay)]


@compiling()
def _history_function() -> JitModule:
    from numba import types

    from compartments.simulation.native.history_kernel import serve

    kernel = compile_once(serve, (types.int64,) * 3, "the solver's memory", _nrt=False)
    # If two threads make it, both get the first, since a replaced module would free machine code in use.
    if kernel not in _TRAMPOLINES:
        _TRAMPOLINES.setdefault(kernel, JitModule(_TRAMPOLINE.format(address_of(kernel))))
    return _TRAMPOLINES[kernel]
