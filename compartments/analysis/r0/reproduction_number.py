"""Reproduction numbers: the front that users hold. Numbers come at once, and formulas when first asked for."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import sympy

from compartments.algebra.simplify import Shorthand, factor_out_half, factor_out_nested, leaf_count
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution, disease_free
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState, FixedLevels
from compartments.analysis.equilibria.missing_values import disease_free_state
from compartments.analysis.r0 import parameter_sets as many
from compartments.analysis.r0.closed_form import ClosedForm, closed_form
from compartments.analysis.r0.linearisation import linearise
from compartments.analysis.r0.next_generation import NextGeneration
from compartments.analysis.r0.routes import Routes, routes_of
from compartments.analysis.r0.symbolic_matrices import LARGEST
from compartments.display.printing import Symbolic, as_markdown
from compartments.equations.evaluation import Values
from compartments.errors import AnalysisError, ModelError, listed
from compartments.structure.population import Population, as_tuple
from compartments.structure.quantities import Reproduction
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

if TYPE_CHECKING:
    import pandas as pd

    from compartments.analysis.r0.derivation import Explanation
    from compartments.analysis.r0.formula_check import FormulaCheck


class ReproductionNumber(Symbolic, Reproduction):
    """R0, or a type reproduction number. As a quantity of a run, it is the effective reproduction number."""

    def __init__(
        self, free: DiseaseFreeSolution, aimed_at: tuple[str, ...] | None = None, at_mean: bool = False
    ) -> None:
        self._free, self._system, self._aimed_at, self._is_mean = free, free.system, aimed_at, at_mean
        self._generation = NextGeneration(free)
        schedules = free.system.structure.schedules.values()
        self._periodic = not at_mean and any(isinstance(schedule, Seasonal) for schedule in schedules)
        self._targets = None if aimed_at is None else _targets(free.system, aimed_at)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._system, self._free.fixed, self._aimed_at, self._is_mean)

    @property
    def label(self) -> str:
        """Its name in tables."""
        return "R0" if self._aimed_at is None else f"T({', '.join(self._aimed_at)})"

    # Its value and its formula

    @cached_property
    def _number(self) -> float:
        """The value, with trial numbers for any parameters that have none."""
        if self._periodic:
            from compartments.analysis.r0.periodic import Seasons

            return Seasons(self._free.state, self._free.state.values, self._free.state.levels).number(self._targets)
        return float(self._generation._linear.reproduction_number(self._targets)[0])

    @cached_property
    def _lacking(self) -> set[Any]:
        """The parameters that it needs and that have no value."""
        if not self._free.missing or self._periodic or self._form.formula is None:
            return self._free.missing
        return self._free.missing_from(self._form.formula)

    @property
    def value(self) -> float:
        """The number itself."""
        self._free.require(f"The value of {self.label}", self._lacking)
        return self._number

    def __float__(self) -> float:
        return self.value

    def __lt__(self, other: Any) -> bool:
        return self.value < float(other)

    def __le__(self, other: Any) -> bool:
        return self.value <= float(other)

    def __gt__(self, other: Any) -> bool:
        return self.value > float(other)

    def __ge__(self, other: Any) -> bool:
        return self.value >= float(other)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    @cached_property
    def _form(self) -> ClosedForm:
        """The formula at constant parameters. It is kept only if it gives the spectral radius."""
        matrices = self._generation._matrices
        if matrices is None:
            return ClosedForm(None)
        form = closed_form(matrices, self._targets)
        if form.formula is not None:
            found, radius = self._free.formulas.evaluator()(form.formula), self.at_mean._number
            untested = math.isinf(radius) and self._free.missing
            if not untested and not math.isclose(found, radius, rel_tol=1e-7):
                return ClosedForm(form.cycles)
        return form

    @cached_property
    def expr(self) -> sympy.Expr | None:
        """The formula in the model's parameters and the totals of closed populations, or None if it has none."""
        formula = self._form.formula
        if formula is None or (self._periodic and self._swings):
            return None
        written = self._free.formulas.expand
        pieces = [written(piece) for piece in (formula.args if isinstance(formula, sympy.Max) else [formula])]
        if any(piece.has(Shorthand) or leaf_count(piece) > LARGEST for piece in pieces):
            return None
        pieces = [factor_out_half(factor_out_nested(piece)) for piece in pieces]
        # Comparing the arguments of a maximum would be slow, and could not succeed.
        return sympy.Max(*pieces, evaluate=False) if len(pieces) > 1 else pieces[0]

    @property
    def _swings(self) -> bool:
        seasons = [s for s in self._system.structure.schedules.values() if isinstance(s, Seasonal)]
        return any(season.amplitude.is_zero is not True for season in seasons)

    @cached_property
    def at_mean(self) -> "ReproductionNumber":
        """The same number with each Seasonal parameter held at its mean."""
        return ReproductionNumber(self._free, self._aimed_at, at_mean=True) if self._periodic else self

    @cached_property
    def routes(self) -> Routes:
        """Each route of transmission, with its `.path`, `.formula`, `.value` and `.share`."""
        return routes_of(self._generation, self._form.cycles or ())

    @cached_property
    def polynomial(self) -> sympy.Expr | None:
        """The characteristic polynomial of K among the compartments that new infections enter, if it is small."""
        from compartments.analysis.r0.summary import polynomial

        found = polynomial(self._generation)
        return found and found[0].xreplace({k: self._generation._written(e) for k, e in found[1].items()})

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know about how it was found."""
        from compartments.analysis.r0.summary import notes

        return tuple(notes(self))

    def _text(self) -> str:
        from compartments.analysis.r0.summary import summary

        return summary(self)

    def latex(self) -> str:
        """The formula with its named parts, as an aligned block for mathematics mode."""
        from compartments.analysis.r0.summary import result_sheet

        return result_sheet(self).latex()

    def _repr_markdown_(self) -> str:
        return "\n\n".join([self._repr_latex_(), *map(as_markdown, self.notes)])

    def explain(self) -> "Explanation":
        """The derivation, step by step."""
        from compartments.analysis.r0.derivation import explain

        return explain(self)

    def check(self, formula: Any) -> "FormulaCheck":
        """Whether a formula, as an expression or as text, is this number or shares its threshold."""
        from compartments.analysis.r0.formula_check import check

        return check(self, formula)

    # Control

    def elasticities(self, *, symbolic: bool = False) -> "pd.Series":
        """(p / R0) dR0/dp for each parameter p, as numbers or as formulas. The equilibrium moves with p."""
        from compartments.analysis.r0.elasticities import elasticities

        return elasticities(self, symbolic)

    def threshold(self, parameter: Any) -> float:
        """The value of one parameter at which the number is 1."""
        from compartments.analysis.r0.control import threshold

        return threshold(self, parameter)

    @property
    def herd_immunity(self) -> float:
        """The fraction that must be protected, at random and completely, to bring R0 to 1."""
        from compartments.analysis.r0.control import herd_immunity

        return herd_immunity(self)

    @cached_property
    def maintained_by(self) -> tuple[tuple[str, ...], ...]:
        """The smallest sets of populations that keep the infection going with no help from the others."""
        from compartments.analysis.r0.control import maintained_by

        return maintained_by(self)

    # Pictures

    def plot(self, x: Any, y: Any = None, *, ax: Any = None, x_range: Any = None, y_range: Any = None) -> Any:
        """Its curve against one parameter, or its contours over two, with the threshold marked."""
        from compartments.display.plots.threshold import plot_threshold

        return plot_threshold(self._system, self, x, y, ax=ax, x_range=x_range, y_range=y_range)

    def diagram(self) -> Any:
        """The cycles of transmission with their weights. It has `.plot()` and `.save(path)`."""
        from compartments.analysis.r0.summary import graph
        from compartments.display.diagram.cycles import cycle_diagram

        return cycle_diagram(*graph(self))

    # As a quantity

    def for_system(self, system: System) -> Self:
        if system is self._system:
            return self
        return type(self)(disease_free(system, self._free.fixed), self._aimed_at, self._is_mean)

    def _measure(self, rest: DiseaseFreeState, values: Values, state: dict[Compartment, Any], rows: int) -> np.ndarray:
        if self._periodic:
            from compartments.analysis.r0.periodic import periodic_numbers

            return periodic_numbers(rest, values, state, rows, self._targets)
        return linearise(rest.structure, values, state, rows).reproduction_number(self._targets)

    def values_over(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        changes = many.changed_values(self._free, values)
        self._free.require(self.label, self._lacking, given=changes)
        return many.over(self._free, changes, self._measure)

    def values_along(
        self, states: np.ndarray, times: np.ndarray, values: Mapping[str, float] | None = None
    ) -> np.ndarray:
        structure = self._system.structure
        self._system.require_values(f"The effective {self.label}", given=values or ())
        numbers = {**self._system.values, **(values or {})}
        states = np.maximum(np.atleast_2d(np.asarray(states, float)), 0)  # a solver may undershoot zero
        times = np.broadcast_to(np.asarray(times, float), len(states))
        result = np.empty(len(states))
        for rows in many.chunks(len(states), len(structure.infected)):
            state = dict(zip(structure.compartments, states[rows].T, strict=True))
            result[rows] = linearise(structure, numbers, state, len(rows), clock=times[rows]).reproduction_number(
                self._targets
            )
        return np.where(np.isfinite(states).all(axis=1), result, np.nan)


def _rebuilt(system: System, fixed: FixedLevels, aimed_at: tuple[str, ...] | None, at_mean: bool) -> ReproductionNumber:
    return ReproductionNumber(DiseaseFreeSolution(system, fixed, disease_free_state(system, fixed)), aimed_at, at_mean)


def _targets(system: System, names: tuple[str, ...]) -> frozenset[Compartment]:
    structure = system.structure
    entered = {transfer.target for transfer in structure.transfers if transfer.is_infection}
    populations = {population.name for population in structure.populations}
    targets: set[Compartment] = set()
    for name in names:
        symbol = None if name in populations else structure.symbols.get(name)
        members = [symbol] if isinstance(symbol, Compartment) else structure.find_population(name).compartments
        if not entered.intersection(members):
            choices = listed(p.name for p in structure.populations if entered.intersection(p))
            raise AnalysisError(f"No Infection leads into {name}, so it has no type number. Choose from {choices}.")
        targets.update(members)
    return frozenset(targets)


def basic_reproduction_number(system: System, at: Any = None) -> ReproductionNumber:
    """The spectral radius of the next-generation matrix, or for a seasonal model, of the operator."""
    return ReproductionNumber(disease_free(system, at))


def type_reproduction_number(system: System, populations: Any, at: Any = None) -> ReproductionNumber:
    """The infections in `populations` that one there leads to, directly or through the other populations."""
    chosen = as_tuple(populations, (Population, Compartment, str), "The populations of a type reproduction number")
    if not chosen:
        raise ModelError("A type reproduction number needs at least one population. Name the one to be protected.")
    names = tuple(dict.fromkeys(getattr(entry, "name", entry) for entry in chosen))
    return ReproductionNumber(disease_free(system, at), names)
