"""A steady state: its formulas, its numbers and its stability."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import sympy

from compartments.analysis.wording import Captioned, latex_terms
from compartments.display.formulas import latex, latex_number, number, text
from compartments.display.printing import aligned, table
from compartments.errors import AnalysisError, CompartmentsError, UnknownNameError, suggest
from compartments.structure.system import System

if TYPE_CHECKING:
    import numpy as np

    from compartments.analysis.equilibria.routh_hurwitz import RouthHurwitz
    from compartments.analysis.equilibria.stability import LinearStability

T = TypeVar("T")
_MOST_TO_JUDGE_UNASKED = 120  # compartments; printing a larger state does not wait for its eigenvalues


class ByName(dict[str, T]):
    """A dict by compartment name, in which the compartment itself serves as a key too."""

    def __init__(self, entries: Any = (), absent: Mapping[str, str] | None = None) -> None:
        super().__init__(entries)
        self._absent = absent or {}

    def __missing__(self, key: Any) -> T:
        name = str(getattr(key, "name", key))
        if name in self:
            return self[name]
        raise UnknownNameError(self._absent.get(name) or f"There is no entry for {name!r}. {suggest(name, self)}")

    def __contains__(self, key: object) -> bool:
        return super().__contains__(getattr(key, "name", key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(getattr(key, "name", key), default)


class Equilibrium(Captioned):
    """A steady state. `.exprs` and `.values` are by compartment name, and `.notes` says what to keep in mind.

    A class that only accumulates, such as the dead, has no steady value while it fills, and is in neither.
    """

    def __init__(
        self, system: System, exprs: Mapping[str, Any], values: Mapping[str, float], *, notes: Iterable[str] = ()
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
    def _spectrum(self) -> LinearStability:
        from compartments.analysis.equilibria.stability import linear_stability
        from compartments.equations.right_hand_side import RightHandSide

        field = RightHandSide(self._system, "The stability of an equilibrium")
        return linear_stability(field, field.state([self.values[name] for name in self.exprs], self.exprs))

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those of the whole Jacobian, by falling real part. A conserved total gives one that is exactly 0."""
        return self._spectrum.eigenvalues.copy()

    @property
    def stable(self) -> bool:
        """Whether small disturbances stay small and settle, with closed totals kept fixed."""
        if self._spectrum.stable is None:
            raise AnalysisError(
                "The eigenvalues cannot decide whether this equilibrium is stable: one has zero real part, as at "
                "R0 = 1 exactly. Move a parameter a little, or simulate from a state nearby."
            )
        return self._spectrum.stable

    def characteristic_polynomial(self) -> sympy.Expr:
        """det(λI - J), as a product with one factor for each block of the Jacobian."""
        return self.routh_hurwitz()._polynomial

    def routh_hurwitz(self) -> RouthHurwitz:
        """The factors of the characteristic polynomial, and the conditions on each for stability."""
        from compartments.analysis.equilibria.routh_hurwitz import routh_hurwitz

        return routh_hurwitz(self)

    def _heading(self) -> str:
        free = all(self.exprs.get(c.name, sympy.S.Zero).is_zero for c in self._system.structure.infected)
        return ", ".join(filter(None, ["Disease-free equilibrium" if free else "Endemic equilibrium", self._verdict()]))

    def _verdict(self) -> str:
        if len(self.exprs) > _MOST_TO_JUDGE_UNASKED and "_spectrum" not in self.__dict__:
            return ""
        try:
            return self._spectrum.verdict
        except CompartmentsError:
            return ""  # .stable gives the reason to whoever asks

    def _body(self) -> str:
        rows = []
        for name, expression in self.exprs.items():
            sides = [] if expression.is_Number and name in self.values else [text(expression)]
            sides += [number(self.values[name], 6)] if name in self.values else []
            rows.append((text(self._system.structure.symbols[name]), "= " + " = ".join(sides)))
        return table(rows, gap=1, indent=2)

    def _remarks(self) -> tuple[str, ...]:
        return self.notes

    def latex(self) -> str:
        """The state as an aligned block for mathematics mode."""
        rows = []
        for name, expression in self.exprs.items():
            terms = [latex_number(self.values[name], 6)] if name in self.values else []
            if not (expression.is_Number and terms):
                terms = latex_terms(expression) + [f"= {value}" for value in terms]
            rows.append((f"{{{latex(self._system.structure.symbols[name])}}}^*", terms))
        return aligned(rows)
