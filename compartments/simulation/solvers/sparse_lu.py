"""LU factors of a sparse matrix in each SIMD lane, in place. `native/sparse_pattern.py` says where the entries are."""

from typing import NamedTuple

import numpy as np

from compartments.simulation.native.simd import Vector, inlined, load, no_unroll, store


class SparseMatrix(NamedTuple):
    """The address of the entries, and where in the header the three lists of a `SparsePattern` begin."""

    entries: int
    size: int
    order: int
    bounds: int
    columns: int


@inlined
def factor(matrix: SparseMatrix, header: np.ndarray, scratch: int, numerator: Vector) -> None:
    """Doolittle's method, a row at a time. Each pivot is replaced by `numerator` over it."""
    no_unroll()
    for position in range(matrix.size):
        row = header[matrix.order + position]
        at = matrix.bounds + 3 * row
        first, diagonal, end = header[at], header[at + 1], header[at + 2]
        for entry in range(first, end):
            store(scratch, header[matrix.columns + entry], load(matrix.entries, entry))
        for entry in range(first, diagonal):
            earlier = header[matrix.columns + entry]
            pivot = header[matrix.bounds + 3 * earlier + 1]
            multiplier = load(scratch, earlier) * load(matrix.entries, pivot)
            store(scratch, earlier, multiplier)
            for upper in range(pivot + 1, header[matrix.bounds + 3 * earlier + 2]):
                column = header[matrix.columns + upper]
                store(scratch, column, load(scratch, column) - multiplier * load(matrix.entries, upper))
        for entry in range(first, end):
            store(matrix.entries, entry, load(scratch, header[matrix.columns + entry]))
        store(matrix.entries, diagonal, numerator / load(scratch, row))


@inlined
def solve(matrix: SparseMatrix, header: np.ndarray, vector: int, added: int) -> None:
    """Replace `vector` by the solution whose right-hand side is its sum with `added`."""
    no_unroll()
    for position in range(matrix.size):
        row = header[matrix.order + position]
        total = load(vector, row) + load(added, row)
        for entry in range(header[matrix.bounds + 3 * row], header[matrix.bounds + 3 * row + 1]):
            total -= load(matrix.entries, entry) * load(vector, header[matrix.columns + entry])
        store(vector, row, total)
    for position in range(matrix.size - 1, -1, -1):
        row = header[matrix.order + position]
        total, diagonal = load(vector, row), header[matrix.bounds + 3 * row + 1]
        for entry in range(diagonal + 1, header[matrix.bounds + 3 * row + 2]):
            total -= load(matrix.entries, entry) * load(vector, header[matrix.columns + entry])
        store(vector, row, total * load(matrix.entries, diagonal))
