"""The next-generation matrix of van den Driessche and Watmough (2002)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import Shorthand
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution, disease_free
from compartments.analysis.r0.linearisation import linearise
from compartments.analysis.r0.sheet import Sheet
from compartments.analysis.r0.symbolic_matrices import Row, SymbolicMatrices, matrices_of
from compartments.display.printing import Matrix, Symbolic
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_TOO_LARGE = "The model is too large for formulas of any use, so numbers are given."


class NextGeneration(Symbolic):
    """F (new infections), V (transitions) and K = F V⁻¹, with a row and a column for each of `.infected`."""

    def __init__(self, free: DiseaseFreeSolution) -> None:
        self._free, self._system = free, free.system
        self._linear = linear = linearise(free.system.structure, free.state.values, free.state.levels, 1)
        try:
            linear.require_conditions(free.system.structure)
        except AnalysisError as error:
            if not free.missing:
                raise
            names = listed(sorted(map(str, free.missing)))
            raise AnalysisError(f"{error} (Trial numbers stood in for {names}, which have no values.)") from None
        # A class that nobody leaves would make V singular. If it infects nobody, R0 does not depend on it.
        self._places = [i for i in range(len(linear.infected)) if linear.V[0, i, i] or i not in linear.dead_ends]
        kept = linear.V[0][np.ix_(self._places, self._places)]
        if linear.dead_ends and np.linalg.cond(kept / np.diag(kept)) > 1e13:
            self._places = [i for i in self._places if i not in linear.dead_ends]
        self.infected: tuple[Compartment, ...] = tuple(linear.infected[i] for i in self._places)

    @cached_property
    def _matrices(self) -> SymbolicMatrices | None:
        try:
            return matrices_of(self._free, int(np.count_nonzero(self._linear.F)))
        except TooLarge:
            return None

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """F and V as arrays."""
        if self._free.missing:
            found = self._matrices
            rows = [*found.F.values(), *found.V.values()] if found else []
            lacking = {p for row in rows for entry in row.values() for p in self._free.missing_from(entry)}
            self._free.require("The next-generation matrix", lacking if found else None)
        kept = np.ix_(self._places, self._places)
        return self._linear.F[0][kept], self._linear.V[0][kept]

    _numbers = arrays  # TRANSITION

    @cached_property
    def _rows(self) -> dict[str, dict[Compartment, Row] | None]:
        """Each matrix with its named parts, or None where it has no formula."""
        found = self._matrices
        if found is None:
            return dict.fromkeys("FVK")
        try:
            return {"F": found.F, "V": found.V, "K": found.K}
        except TooLarge:
            return {"F": found.F, "V": found.V, "K": None}

    def _entries(self, name: str, write: Callable[[sympy.Expr], sympy.Expr]) -> dict[tuple[int, int], sympy.Expr]:
        """The entries of F, V or K that are not zero, by position."""
        rows = self._rows[name]
        if rows is None:
            F, V = self.arrays()
            numbers = np.linalg.solve(V.T, F.T).T if name == "K" else {"F": F, "V": V}[name]
            return {(i, j): sympy.Float(numbers[i, j]) for i, j in np.argwhere(numbers != 0).tolist()}
        place = {c: i for i, c in enumerate(self.infected)}
        entries = {(i, j): entry for i, row in rows.items() for j, entry in row.items() if entry != 0}
        return {(place[i], place[j]): write(e) for (i, j), e in entries.items() if i in place and j in place}

    def _written(self, entry: sympy.Expr) -> sympy.Expr:
        """An entry in the model's own symbols, with numbers for any part of the equilibrium that has no formula."""
        formulas = self._free.formulas
        entry = formulas.expand(entry)
        if entry.has(Shorthand):
            self._free.require("The disease-free equilibrium has no closed form, so the matrix")
        return entry.xreplace({part: sympy.Float(formulas.numbers[part]) for part in entry.atoms(Shorthand)})

    def _matrix(self, name: str) -> Matrix:
        matrix = Matrix.zeros(len(self.infected))
        for position, entry in self._entries(name, self._written).items():
            matrix[position] = entry
        return matrix

    @cached_property
    def F(self) -> Matrix:
        """The rate at which one individual in the column's compartment makes new infections in the row's."""
        return self._matrix("F")

    @cached_property
    def V(self) -> Matrix:
        """The rates of leaving each infected compartment, less those of moving between them."""
        return self._matrix("V")

    @cached_property
    def K(self) -> Matrix:
        """F V⁻¹: the new infections in the row's compartment from one who enters the column's."""
        return self._matrix("K")

    @cached_property
    def _notes(self) -> list[str]:
        left_out = [c for c in self._linear.infected if c not in self.infected]
        absorbing = f"{listed(left_out)}: marked infected, but never empties and infects nobody, so it is left out."
        return [*self._free.notes, *[absorbing] * bool(left_out)]

    def _show(self, sheet: Sheet, name: str) -> None:
        """Put F, V or K on a sheet."""
        if self._rows[name] is None and len(self.infected) > 12:
            return
        sheet.matrix(name, self.infected, self.infected, self._entries(name, lambda entry: entry))

    def _sheet(self) -> Sheet:
        sheet = Sheet(self._free)
        for name in "FVK":
            self._show(sheet, name)
        sheet.define_parts()
        return sheet

    def _text(self) -> str:
        notes = [*self._notes, *[_TOO_LARGE + " See .F, .V and .K."] * (self._rows["K"] is None)]
        return "\n".join([f"Infected compartments: {listed(self.infected, 30)}", *self._sheet().lines(), *notes])

    def latex(self) -> str:
        """F, V and K, as an aligned block for mathematics mode."""
        return self._sheet().latex() or r"K = F V^{-1}"


def next_generation(system: System, at: Any = None) -> NextGeneration:
    """F, V and K at the disease-free equilibrium."""
    return NextGeneration(disease_free(system, at))
