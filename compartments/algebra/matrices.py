"""Determinants and linear systems of sparse symbolic matrices, within a budget."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Generic, TypeVar

import sympy

from compartments.algebra.digraph import strong_components
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import ONE, ZERO, factor_out, leaf_count, within_budget

Key = TypeVar("Key", bound=Hashable)
_MAX_MINORS, _MAX_ORDER, _MAX_LEAVES = 300, 40, 400


class Minors(Generic[Key]):
    """The minors of a sparse matrix, given by (row, column), by cofactor expansion. Each is worked out once."""

    def __init__(self, entries: Mapping[tuple[Key, Key], sympy.Expr], *, expand: bool = False) -> None:
        self._entries, self._expand = entries, expand
        self._known: dict[tuple[tuple[Key, ...], tuple[Key, ...]], list[sympy.Expr]] = {((), ()): [ONE]}

    def determinant(self, rows: Sequence[Key], columns: Sequence[Key]) -> sympy.Expr:
        """The determinant of these rows and columns.

        With `expand` it is a flat sum of products of whole entries, for small matrices. Otherwise cofactors stay
        in brackets, and it raises TooLarge past its budget.
        """
        return sympy.Add(*self._terms(tuple(rows), tuple(columns)))

    def _terms(self, rows: tuple[Key, ...], columns: tuple[Key, ...]) -> list[sympy.Expr]:
        if (rows, columns) not in self._known:
            if not self._expand and (len(self._known) > _MAX_MINORS or len(rows) > _MAX_ORDER):
                raise TooLarge
            terms = []
            for j, column in enumerate(columns):
                if (entry := self._entries.get((rows[0], column))) is not None:
                    sign, minor = (-1) ** j, self._terms(rows[1:], _without(columns, column))
                    terms += [sympy.Mul(sign, entry, term) if self._expand else sign * entry * term for term in minor]
            self._known[rows, columns] = terms if self._expand else [within_budget(_MAX_LEAVES, sympy.Add(*terms))]
        return self._known[rows, columns]


def solve_linear(
    matrix: Mapping[tuple[Key, Key], sympy.Expr], sides: Mapping[Key, sympy.Expr], keys: Sequence[Key], budget: int
) -> dict[Key, sympy.Expr]:
    """The x with `matrix` x = `sides`, by block forward substitution, with Cramer's rule within each block."""
    x: dict[Key, sympy.Expr] = {}
    rows: dict[Key, dict[Key, sympy.Expr]] = {key: {} for key in keys}
    for (row, column), entry in matrix.items():
        rows[row][column] = entry
    for block in strong_components(keys, [(column, row) for row, column in matrix]):
        right = {k: factor_out([sides.get(k, ZERO), *(-a * x[j] for j, a in rows[k].items() if j in x)]) for k in block}
        if all(side == 0 for side in right.values()):
            x |= dict.fromkeys(block, ZERO)
            continue
        minors = Minors(matrix)
        determinant = minors.determinant(block, block)
        for j, column in enumerate(block):
            terms = (
                (-1) ** (i + j) * right[row] * minors.determinant(_without(block, row), _without(block, column))
                for i, row in enumerate(block)
                if right[row] != 0
            )
            x[column] = within_budget(budget, factor_out(terms) / determinant)
        if len(block) == 1 and (side := sides.get(block[0], ZERO)) != 0:  # κ/ν + 1/γ, rather than (κ + ν/γ)/ν
            others = (-a * x[j] / determinant for j, a in rows[block[0]].items() if j != block[0])
            x[block[0]] = min(x[block[0]], factor_out([side / determinant, *others]), key=leaf_count)
    return x


def _without(keys: Sequence[Key], key: Key) -> tuple[Key, ...]:
    return tuple(other for other in keys if other != key)
