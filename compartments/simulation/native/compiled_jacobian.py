"""What the stiff method needs besides a model's other functions: its Jacobian, and the pattern of its factors.

The Jacobian is compiled entry by entry. For a large model in which all compartments mix, that would take minutes, so
one derivative along a direction is compiled instead, and the method calls it once for each column.
"""

from dataclasses import dataclass
from itertools import accumulate

from compartments.equations.differentiation import tangents
from compartments.equations.program import Program
from compartments.equations.sparse_jacobian import jacobian_pattern, sparse_jacobian
from compartments.simulation.native import abi
from compartments.simulation.native.llvm_ir import Emitter, Place
from compartments.simulation.native.sparse_pattern import SparsePattern, lu_pattern

# The most terms to compile entry by entry: as many as take about a second, or this many for each term of the rates.
_MOST_TERMS, _MOST_TERMS_PER_TERM = 5000, 4


@dataclass(frozen=True)
class Jacobian:
    """The derivatives of the rates by time, and then minus those by the state in the order of `pattern`."""

    results: list[tuple[int, Place]]
    pattern: SparsePattern
    # To go by columns: the inputs that hold the direction, and for each column the row and the place of its results.
    direction: dict[int, Place]
    columns: list[list[tuple[int, int]]]

    def header_section(self, emitter: Emitter, address: int, start: int) -> list[int]:
        """The stiff method's part of the header, from `start` on. Its workspace is added to the emitter's rows."""
        pattern, first_row = self.pattern, emitter.rows
        emitter.rows += (abi.STIFF_BLOCKS + 1) * len(pattern.order) + len(pattern.columns)
        lists = [*pattern.order, *(entry for row in pattern.bounds for entry in row), *pattern.columns]
        by_columns = 0
        if self.columns:
            by_columns = start + abi.PATTERN + len(lists)
            first_pair = by_columns + len(self.columns) + 1
            lists += accumulate((2 * len(column) for column in self.columns), initial=first_pair)
            lists += [number for column in self.columns for pair in column for number in pair]
        return [address, first_row, len(pattern.columns), by_columns, *lists]


def write_jacobian(program: Program) -> Jacobian:
    """Add the Jacobian to the program's graph. A row that never changes within a step needs no column."""
    graph, size = program.graph, len(program.rates)
    moving = {graph.input("state", row): row for row, rate in enumerate(program.rates) if rate != graph.zero}
    terms = sum(len(graph.nodes[node].args) for node in graph.needed(program.rates))
    rows = sparse_jacobian(graph, program.rates, moving, max(_MOST_TERMS, _MOST_TERMS_PER_TERM * terms))
    if rows is None:
        return _by_columns(program, moving)
    pattern = lu_pattern(rows)
    by_time = tangents(graph, program.rates, {graph.input("time"): graph.one})
    results = [(node, ("out", row)) for row, node in enumerate(by_time)]
    for row, derivatives in enumerate(rows):
        entries = pattern.entries(row)
        for column, node in ({row: graph.zero} | derivatives).items():
            results.append((graph.scale(-1, node), ("out", size + entries[column])))
    return Jacobian(results, pattern, {}, [])


def _by_columns(program: Program, moving: dict[int, int]) -> Jacobian:
    """The direction follows the state, and time is its last column."""
    graph, size = program.graph, len(program.rates)
    rows = jacobian_pattern(graph, program.rates, moving)
    pattern = lu_pattern(rows)
    columns: list[list[tuple[int, int]]] = [*([] for _ in range(size)), [(row, row) for row in range(size)]]
    for row, filled in enumerate(rows):
        entries = pattern.entries(row)
        for column in {row, *filled}:
            columns[column].append((row, size + entries[column]))
    direction = [graph.input("state", size + column) for column in range(size + 1)]
    seeds = {node: graph.scale(-1, direction[row]) for node, row in moving.items()}
    derivatives = tangents(graph, program.rates, seeds | {graph.input("time"): direction[size]})
    results = [(node, ("out", row)) for row, node in enumerate(derivatives)]
    return Jacobian(results, pattern, {node: ("state", row) for row, node in enumerate(direction, size)}, columns)
