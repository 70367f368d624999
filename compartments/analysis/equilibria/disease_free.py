"""The disease-free equilibrium."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy

from compartments.algebra.simplify import Part
from compartments.analysis.equilibria.disease_free_formulas import Formulas, formulas_of
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState, FixedLevels, fixed_levels
from compartments.analysis.equilibria.frozen_time import timing_notes
from compartments.analysis.equilibria.missing_values import disease_free_state, unsized
from compartments.display.formulas import number
from compartments.errors import ModelError, listed, warn
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

if TYPE_CHECKING:
    from compartments.analysis.equilibria.equilibrium import Equilibrium


@dataclass(frozen=True, eq=False)
class DiseaseFreeSolution:
    """A model's disease-free state. Its numbers come at once, and its formulas when they are first asked for."""

    system: System
    fixed: FixedLevels
    state: DiseaseFreeState

    @cached_property
    def formulas(self) -> Formulas:
        return formulas_of(self.state)

    @cached_property
    def missing(self) -> set[Any]:
        """The parameters that have no value, and the classes of closed populations that have no size."""
        system = self.system
        kept = {c for block, _ in self.state.blocks for k in block.conserved for c in k.amount.free_symbols}
        sizes = {c for c in unsized(system) if c in kept and c not in self.fixed}
        return sizes | {p for p in system.structure.inputs if p.name not in system.values}

    @cached_property
    def notes(self) -> list[str]:
        notes = [*self.state.doubts, *self.state.notes, *timing_notes(self.system, self.state.values)]
        curved = [
            c for block, _ in self.state.blocks if not block.linear for c in block.members if self.state.levels[c]
        ]
        if assumed := [c for c in curved if self.missing_from(self.formulas.short[c])]:
            notes.append(f"It is assumed that the missing values let {listed(assumed, 6)} persist without infection.")
        if sizes := sorted(c.name for c in self.missing if isinstance(c, Compartment)):
            notes.append(f"No initial values were given, so {listed(sizes, 6)} may be of any size but 0.")
        return notes + self._left_out()

    def _left_out(self) -> list[str]:
        """Someone who vaccinates by starting people in R would otherwise not see why R0 stays the same."""
        structure, values = self.system.structure, self.system.values
        sources = {transfer.source for transfer in structure.transfers}
        ends = [c for c in structure.compartments if not (c.infected or c in sources or c in self.fixed)]
        return [
            f"{c} starts at {number(values[c.name])}, but only infection fills it, so it is empty without disease. "
            f'To keep them there, as immune, give at={{"{c}": {values[c.name]:.10g}}}.'
            for c in ends
            if values.get(c.name) and not self.state.levels[c]
        ][:1]

    def missing_from(self, expression: sympy.Expr) -> set[Any]:
        """Which of `missing` an expression in the state's formulas depends on."""
        if not self.missing:
            return set()
        structure, written = self.system.structure, self.formulas.written(expression)
        if written.has(Part):
            return self.missing
        written = structure.expand(written.xreplace(self.formulas.amounts), schedules=True)
        return self.missing & structure.expand(written.xreplace(structure.initial_formulas)).free_symbols

    def require(self, purpose: str, symbols: set[Any] | None = None, given: Collection[str] = ()) -> None:
        """Refuse `purpose` if any of `symbols`, by default all of `missing`, has no number."""
        symbols = self.missing if symbols is None else symbols
        self.system.require_values(purpose, symbols, given)
        if sizes := sorted(c.name for c in symbols if isinstance(c, Compartment) and c.name not in given):
            raise ModelError(
                f"{purpose} depends on the size of a closed population, but every initial value there is 0. "
                f"Give {listed(sizes)} one with model.with_values({sizes[0]}=...), or in the declaration."
            )

    def equilibrium(self) -> "Equilibrium":
        from compartments.analysis.equilibria.equilibrium import Equilibrium

        exprs, values, numerical = {}, {}, []
        for c, value in self.state.levels.items():
            formula = self.formulas.written(self.formulas.short[c])
            if formula.has(Part):
                self.require(f"{c} has no closed form without infection, so it")
                numerical.append(c)
            exprs[c.name] = sympy.Float(value) if formula.has(Part) else formula
            if not self.missing_from(formula):
                values[c.name] = value
        notes = [f"No short closed form was found for {listed(numerical, 6)}: only numbers are given."]
        return Equilibrium(self.system, exprs, values, notes=(*self.notes, *notes * bool(numerical)))


def disease_free(system: System, at: Any = None, *, admissible=None) -> DiseaseFreeSolution:
    """The disease-free state that the analyses share."""
    fixed = fixed_levels(system.structure, at)
    state = DiseaseFreeSolution(system, fixed, disease_free_state(system, fixed, admissible))
    for doubt in state.state.doubts:
        warn(doubt)
    return state


def disease_free_equilibrium(system: System, at: Any = None, *, admissible=None) -> "Equilibrium":
    """The steady state without infection that is stable while infection is absent."""
    return disease_free(system, at, admissible=admissible).equilibrium()


DiseaseFree = DiseaseFreeSolution  # TRANSITION
DiseaseFreeSolution.rest = property(lambda self: self.state)  # type: ignore[attr-defined]  # TRANSITION
DiseaseFreeSolution.lacks = property(lambda self: self.missing_from)  # type: ignore[attr-defined]  # TRANSITION
