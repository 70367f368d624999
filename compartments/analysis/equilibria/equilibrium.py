"""A steady state: its formulas, its numbers and its stability."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import count
from typing import TypeVar

import numpy as np
import sympy

from compartments.algebra.simplify import Shorthand, with_named_sums
from compartments.analysis.equilibria.routh_hurwitz import RouthHurwitz, routh_hurwitz
from compartments.analysis.equilibria.stability import LinearStability, linear_stability
from compartments.display.document import (
    Aligned,
    Displayable,
    Document,
    Equation,
    Heading,
    Notation,
    Note,
    Paragraph,
    numeral,
)
from compartments.display.formulas import latex, text
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, CompartmentsError, UnknownNameError, suggest
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.system import System

T = TypeVar("T")
_MOST_TO_JUDGE_UNASKED = 120  # compartments; printing a larger state does not wait for its eigenvalues


class ByName(dict[str, T]):
    """A dict by compartment name, in which the compartment itself serves as a key too."""

    def __init__(self, entries: Iterable[tuple[str, T]] = (), absent: Mapping[str, str] | None = None) -> None:
        super().__init__(entries)
        self._absent = absent or {}

    def __missing__(self, key: SymbolOrName) -> T:
        name = str(getattr(key, "name", key))
        if name in self:
            return self[name]
        raise UnknownNameError(self._absent.get(name) or f"There is no entry for {name!r}. {suggest(name, self)}")

    def __contains__(self, key: object) -> bool:
        return super().__contains__(getattr(key, "name", key))

    def get(self, key: SymbolOrName, default: T | None = None) -> T | None:  # type: ignore[override]
        """The entry for a compartment or its name, or else `default`."""
        return super().get(getattr(key, "name", key), default)


class Equilibrium(Displayable):
    """A steady state of a model: its formulas, its numbers and its stability.

    A class that only accumulates, such as the dead, has no steady value while it fills, and is left out.

    Attributes
    ----------
    exprs : dict of str to sympy.Expr
        Each compartment's level as a formula, or as a number where no short formula was found. The key is the
        compartment or its name.
    values : dict of str to float
        Each level as a number, unless it needs a parameter that has no value.
    notes : tuple of str
        What was assumed or left out.

    Examples
    --------
    >>> from compartments import load
    >>> state = load("sir").disease_free_equilibrium()
    >>> state.exprs["S"], state.values["S"], state.stable
    (N, 1000.0, False)
    """

    def __init__(
        self,
        system: System,
        exprs: Mapping[str, sympy.Expr | float],
        values: Mapping[str, float],
        *,
        notes: Iterable[str] = (),
    ) -> None:
        names = [compartment.name for compartment in system.structure.compartments]
        filling = {n: f"{n} only accumulates, so it has no steady value." for n in names if n not in exprs}
        unvalued = {
            n: f"{n} has no number here, since a parameter has no value. Read .exprs, or use model.with_values."
            for n in names
            if n not in values
        }
        self._system = system
        self.exprs: ByName[sympy.Expr] = ByName(
            ((n, sympy.sympify(exprs[n], strict=True)) for n in names if n in exprs), filling
        )
        self.values: ByName[float] = ByName(((n, float(values[n])) for n in names if n in values), unvalued | filling)
        self.notes = tuple(notes)

    @cached_property
    def _stability(self) -> LinearStability:
        field = RightHandSide(self._system, "The stability of an equilibrium")
        return linear_stability(field, field.state([self.values[name] for name in self.exprs], self.exprs))

    @property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues of the whole Jacobian, by falling real part. A conserved total gives an exact 0.

        With fixed stays they are the rightmost roots of the characteristic equation, and hold all that are unstable.
        """
        return self._stability.eigenvalues.copy()

    @property
    def stable(self) -> bool:
        """Whether small disturbances stay small and settle, with closed totals kept fixed.

        With a fractional order α this is Matignon's condition: |arg λ| > απ/2 for each eigenvalue λ.

        Raises
        ------
        AnalysisError
            If the eigenvalues cannot decide, as at R0 = 1 exactly.
        """
        if self._stability.stable is None:
            raise AnalysisError(
                "The eigenvalues cannot decide whether this equilibrium is stable: one has zero real part, as at "
                "R0 = 1 exactly. Move a parameter a little, or simulate from a state nearby."
            )
        return self._stability.stable

    def characteristic_polynomial(self) -> sympy.Expr:
        """Find the characteristic polynomial of the Jacobian J at this state.

        Returns
        -------
        sympy.Expr
            det(λI - J), as a product with one factor for each block of the Jacobian.
        """
        return self.routh_hurwitz()._polynomial

    def routh_hurwitz(self) -> RouthHurwitz:
        """Find the Routh-Hurwitz conditions for this state to be stable.

        Returns
        -------
        RouthHurwitz
            The factors of the characteristic polynomial, and the conditions on each.
        """
        return routh_hurwitz(self._system, self.exprs, self.values)

    def document(self) -> Document:
        structure, equations = self._system.structure, []
        names = (Shorthand(f"Q_{i}") for i in count(1) if f"Q_{i}" not in structure.symbols)
        shortened, parts = with_named_sums(list(self.exprs.values()), names)
        for name, expression in zip(self.exprs, shortened, strict=True):
            symbol = structure.symbols[name]
            value = numeral(self.values[name], 6) if name in self.values else None
            formula = None if expression.is_Number and value is not None else expression
            equations.append(Equation(Notation(text(symbol), f"{{{latex(symbol)}}}^*"), formula, value))
        free = all(self.exprs[c.name].is_zero for c in structure.infected if c in self.exprs)
        title = "Disease-free equilibrium" if free else "Endemic equilibrium"
        heading = Heading(f"{title}, {verdict}" if (verdict := self._verdict()) else title)
        where = [Paragraph("where"), Aligned([Equation(*part) for part in parts.items()], indent=2)] if parts else None
        return Document(heading, Aligned(equations, indent=2, pad=True), where, map(Note, self.notes))

    def _verdict(self) -> str:
        if len(self.exprs) > _MOST_TO_JUDGE_UNASKED and "_stability" not in self.__dict__:
            return ""
        try:
            return self._stability.verdict
        except CompartmentsError:
            return ""  # .stable gives the reason to whoever asks
