"""The disease-free equilibrium."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import sympy

from compartments.algebra.simplify import Shorthand
from compartments.analysis.equilibria.disease_free_formulas import DiseaseFreeFormulas, disease_free_formulas
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState, FixedLevels
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.analysis.equilibria.frozen_time import timing_notes
from compartments.analysis.equilibria.missing_values import Admissible, disease_free_state, unsized
from compartments.display.formulas import number, text
from compartments.errors import ModelError, listed, warn
from compartments.structure.argument_types import State
from compartments.structure.assembly import by_present_names
from compartments.structure.features import Feature
from compartments.structure.measures import before_measures
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import System


@dataclass(frozen=True, eq=False)
class DiseaseFreeSolution:
    """A model's disease-free state. Its numbers come at once, and its formulas when they are first asked for."""

    system: System
    fixed: FixedLevels
    state: DiseaseFreeState

    @cached_property
    def formulas(self) -> DiseaseFreeFormulas:
        """Closed forms for as much of the state as has them."""
        return disease_free_formulas(self.state)

    @cached_property
    def missing(self) -> set[sympy.Symbol]:
        """The parameters that have no value, and the classes of closed populations that have no size."""
        system = self.system
        kept = {c for block in self.state.blocks for k in block.conserved for c in k.amount.free_symbols}
        sizes = {c for c in unsized(system) if c in kept and c not in self.fixed}
        return sizes | {p for p in system.structure.inputs if p.name not in system.values}

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed, or left out, in finding the state."""
        notes = [*self.state.doubts, *self.state.notes, *timing_notes(self.system, self.state.values)]
        nonlinear = [
            c for block in self.state.blocks if not block.linear for c in block.members if self.state.levels[c]
        ]
        if assumed := [c for c in nonlinear if self.missing_from(self.formulas.levels[c])]:
            notes.append(f"It is assumed that the missing values let {listed(assumed, 6)} persist without infection.")
        if sizes := sorted(c.name for c in self.missing if isinstance(c, Compartment)):
            notes.append(f"No initial values were given, so {listed(sizes, 6)} may be of any size but 0.")
        return notes + self._left_out()

    def _left_out(self) -> list[str]:
        """A note for someone who vaccinates by starting people in R, and finds that R0 stays the same."""
        structure, values = self.system.structure, self.system.values
        sources = {transfer.source for transfer in structure.transfers}
        ends = [c for c in structure.compartments if not (c.infected or c in sources or c in self.fixed)]
        return [
            f"{c} starts at {number(values[c.name])}, but only infection fills it, so it is empty without disease. "
            f'To keep them there, as immune, give at={{"{c}": {values[c.name]:.10g}}}.'
            for c in ends
            if values.get(c.name) and not self.state.levels[c]
        ][:1]

    def missing_from(self, expression: sympy.Expr) -> set[sympy.Symbol]:
        """Which of `missing` an expression in the state's formulas depends on."""
        if not self.missing:
            return set()
        structure, written = self.system.structure, self.formulas.expand(expression)
        if written.has(Shorthand):
            return self.missing
        written = structure.expand(written.xreplace(self.formulas.closed_totals), schedules=True)
        return self.missing & structure.expand(written.xreplace(structure.initial_formulas)).free_symbols

    def require(self, purpose: str, symbols: set[sympy.Symbol] | None = None, given: Collection[str] = ()) -> None:
        """Refuse `purpose` if any of `symbols`, by default all of `missing`, has no number."""
        symbols = self.missing if symbols is None else symbols
        self.system.require_values(purpose, symbols, given)
        if sizes := sorted(c.name for c in symbols if isinstance(c, Compartment) and c.name not in given):
            raise ModelError(
                f"{purpose} depends on the size of a closed population, but every initial value there is 0. "
                f"Give {listed(sizes)} one with model.with_values({sizes[0]}=...), or in the declaration."
            )

    def equilibrium(self) -> Equilibrium:
        """The state as a result for the user."""
        exprs, values, numerical = {}, {}, []
        for c, value in self.state.levels.items():
            formula = self.formulas.expand(self.formulas.levels[c])
            if formula.has(Shorthand):
                self.require(f"{c} has no closed form without infection, so it")
                numerical.append(c)
            exprs[c.name] = sympy.Float(value) if formula.has(Shorthand) else formula
            if not self.missing_from(formula):
                values[c.name] = value
        notes = (
            [f"No short closed form was found for {listed(numerical, 6)}: only numbers are given."] if numerical else []
        )
        return Equilibrium(self.system, exprs, values, notes=(*self.notes, *notes))


def fixed_levels(system: System, at: State | Equilibrium | None) -> FixedLevels:
    """What the user's at= gives each compartment or total, in this model's symbols."""
    at = at.exprs if isinstance(at, Equilibrium) else at
    if at is None:
        return {}
    if not hasattr(at, "items"):
        raise ModelError(f'at= takes a mapping from compartments to values, such as {{"S": 1000}}, not {at!r}.')
    structure, fixed = system.structure, {}
    for key, value in by_present_names(system, at.items()):
        symbol = structure.find(key, (Compartment, Total), "compartment or population total")
        given = structure.expand(structure.own(value, f"The value that at= gives {symbol}"), totals=False)
        if given.is_number:
            given = sympy.Integer(int(given)) if float(given).is_integer() else given
            if given < 0:
                raise ModelError(f"at= gives {symbol} the value {text(given)}, but it cannot be negative.")
        if not getattr(symbol, "infected", False):
            if given != symbol:
                fixed[symbol] = given
        elif given != 0:
            raise ModelError(f"at= gives {symbol} a value, but it is infected, and so empty without disease. Omit it.")
    return fixed


def disease_free(
    system: System, at: State | Equilibrium | None = None, *, admissible: Admissible | None = None
) -> DiseaseFreeSolution:
    """The disease-free state that the analyses share. `admissible` guides the trial values for missing ones."""
    system.require_support(
        "The disease-free equilibrium",
        Feature.TIME_VARYING_RATES,
        Feature.PULSES,
        Feature.TRIGGERS,
        Feature.FIXED_STAYS,
        Feature.FRACTIONAL_ORDER,
    )
    system = before_measures(system.as_declared)
    fixed = fixed_levels(system, at)
    state = disease_free_state(system, fixed, admissible)
    for doubt in state.doubts:
        warn(doubt)
    return DiseaseFreeSolution(system, fixed, state)


def disease_free_equilibrium(
    system: System, at: State | Equilibrium | None = None, *, admissible: Admissible | None = None
) -> Equilibrium:
    """The steady state without infection that is stable while infection is absent."""
    return disease_free(system, at, admissible=admissible).equilibrium()
