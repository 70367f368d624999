"""The part of a compiled model's header that describes its fixed stays."""

from dataclasses import astuple

from compartments.equations.memory import MemoryStructure
from compartments.simulation.native import history_abi
from compartments.simulation.native.llvm_ir import Emitter

# A lane has records for this many steps within one stay, or fewer if they are long. Unused pages cost nothing.
_MOST_RECORDS, _FEWEST_RECORDS, _MOST_NUMBERS = 2**13, 2**10, 2**18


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
    emitter.rows += block  # a row holds as many numbers as there are lanes
    entries = [(*astuple(rows), onward) for rows, onward in zip(structure.rows, structure.onward, strict=True)]
    return [stays, first_row, block, record, capacity, *(entry for stay in entries for entry in stay)]
