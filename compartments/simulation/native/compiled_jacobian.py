"""What the stiff method needs besides a model's other functions: its Jacobian, and the pattern of its factors."""

from dataclasses import dataclass

from compartments.equations.differentiation import tangents
from compartments.equations.program import Program
from compartments.equations.sparse_jacobian import sparse_jacobian
from compartments.simulation.native import abi
from compartments.simulation.native.llvm_ir import Emitter, Place
from compartments.simulation.native.sparse_pattern import SparsePattern, lu_pattern

_MOST_TERMS = 100_000  # which take a few seconds to compile


class JacobianTooLargeError(Exception):
    """The model is so densely coupled that compiling its Jacobian would take longer than it saved."""


@dataclass(frozen=True)
class Jacobian:
    """The derivatives of the rates by time, and then minus those by the state in the order of `pattern`."""

    results: list[tuple[int, Place]]
    pattern: SparsePattern

    def header_section(self, emitter: Emitter, address: int) -> list[int]:
        """The stiff method's part of the header. Its workspace is added to the emitter's rows."""
        pattern, first_row = self.pattern, emitter.rows
        emitter.rows += (abi.STIFF_BLOCKS + 1) * len(pattern.order) + len(pattern.columns)
        bounds = [entry for row in pattern.bounds for entry in row]
        return [address, first_row, len(pattern.columns), *pattern.order, *bounds, *pattern.columns]


def write_jacobian(program: Program) -> Jacobian:
    """Add the Jacobian to the program's graph. A row that never changes within a step needs no column."""
    graph, size = program.graph, len(program.rates)
    moving = {graph.input("state", row): row for row, rate in enumerate(program.rates) if rate != graph.zero}
    rows = sparse_jacobian(graph, program.rates, moving, _MOST_TERMS)
    if rows is None:
        raise JacobianTooLargeError
    pattern = lu_pattern(rows)
    by_time = tangents(graph, program.rates, {graph.input("time"): graph.one})
    results = [(node, ("out", row)) for row, node in enumerate(by_time)]
    for row, derivatives in enumerate(rows):
        entries = pattern.entries(row)
        for column, node in ({row: graph.zero} | derivatives).items():
            results.append((graph.scale(-1, node), ("out", size + entries[column])))
    return Jacobian(results, pattern)
