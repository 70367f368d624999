"""Where the LU factors of a sparse matrix have entries, worked out once for every matrix of that pattern.

The pivots are on the diagonal, in the order of Markowitz (1957), Management Science 3(3), as in KPP (Sandu and others
1996, Journal of Computational Physics 129). The diagonal of a Rosenbrock method's matrix grows as the step shrinks, so
a poor pivot costs a rejected step. With no exchange of rows, an empty compartment also stays exactly empty.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SparsePattern:
    """Compressed rows. Both the rows, and the entries of each, are stored in the order of elimination."""

    order: list[int]
    bounds: list[tuple[int, int, int]]  # for each row: its first entry, its diagonal, and one past its last
    columns: list[int]  # of each entry

    def entries(self, row: int) -> dict[int, int]:
        """The positions of a row's entries, by column."""
        first, _, end = self.bounds[row]
        return {self.columns[entry]: entry for entry in range(first, end)}


def lu_pattern(rows: Sequence[Iterable[int]]) -> SparsePattern:
    """The pattern of both factors, for a matrix with a diagonal and with entries in these columns of each row."""
    size = len(rows)
    filled = np.eye(size, dtype=bool)
    for row, columns_of_row in enumerate(rows):
        filled[row, list(columns_of_row)] = True
    in_row, in_column = filled.sum(axis=1), filled.sum(axis=0)
    remains, order = np.ones(size, dtype=bool), []
    for _ in range(size):
        pivot = int(np.argmin(np.where(remains, (in_row - 1) * (in_column - 1), size**2)))
        remains[pivot] = False
        order.append(pivot)
        below, beside = np.flatnonzero(filled[:, pivot] & remains), np.flatnonzero(filled[pivot] & remains)
        fill_in = ~filled[np.ix_(below, beside)]
        filled[np.ix_(below, beside)] = True
        in_row[below] += fill_in.sum(axis=1) - 1
        in_column[beside] += fill_in.sum(axis=0) - 1

    permutation, bounds = np.array(order), [(0, 0, 0)] * size
    columns: list[int] = []
    for row in order:
        kept = permutation[filled[row, permutation]].tolist()
        bounds[row] = len(columns), len(columns) + kept.index(row), len(columns) + len(kept)
        columns += kept
    return SparsePattern(order, bounds, columns)
