"""The record of a reproduction number, from which its summary, derivation, checks and controls are all worked out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.simplify import Shorthand, factor_out_half, factor_out_nested, leaf_count
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.r0.closed_form import ClosedForm, closed_form
from compartments.analysis.r0.next_generation import Levels, Linearisation, linearisation_of, linearise
from compartments.analysis.r0.parameter_sets import ParameterSets, changed_values
from compartments.analysis.r0.periodic import PeriodicSystem, periodic_numbers
from compartments.analysis.r0.routes import Routes, routes_of
from compartments.analysis.r0.symbolic_matrices import LARGEST
from compartments.equations.evaluation import Values
from compartments.errors import AnalysisError, listed
from compartments.structure.features import Feature
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, System


@dataclass(frozen=True, eq=False)
class R0Solution:
    """R0, or the type reproduction number of `target_names`. Each part is found when it is first asked for."""

    linearisation: Linearisation
    target_names: tuple[str, ...] | None = None
    held_at_mean: bool = False

    def __post_init__(self) -> None:
        _ = self.targets  # a wrong name is refused at once

    @property
    def dfe(self) -> DiseaseFreeSolution:
        return self.linearisation.dfe

    @property
    def structure(self) -> Structure:
        return self.dfe.system.structure

    @property
    def label(self) -> str:
        return label_of(self.target_names)

    @cached_property
    def targets(self) -> frozenset[Compartment] | None:
        """The compartments whose new infections are counted, or None for all."""
        return None if self.target_names is None else targets_of(self.structure, self.target_names)

    @cached_property
    def _seasons(self) -> list[Seasonal]:
        return [] if self.held_at_mean else [s for s in self.structure.schedules.values() if isinstance(s, Seasonal)]

    @property
    def is_periodic(self) -> bool:
        return bool(self._seasons)

    @cached_property
    def at_mean(self) -> "R0Solution":
        return replace(self, held_at_mean=True) if self.is_periodic else self

    def _require_periodic_support(self) -> None:
        supported = Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.FIXED_STAYS
        fixes = {Feature.FRACTIONAL_ORDER: "Take the number at the seasons' means, r0.at_mean"}
        self.dfe.system.require_support(f"The periodic {self.label}", *supported, fixes=fixes)

    def periodic_system(self) -> PeriodicSystem:
        if self.is_periodic:
            self._require_periodic_support()
        return PeriodicSystem(self.dfe.state, self.dfe.state.values, self.dfe.state.levels)

    @cached_property
    def trial_value(self) -> float:
        """The value, with trial numbers for any parameters that have none."""
        if self.is_periodic:
            return self.periodic_system().reproduction_number(self.targets)
        return float(self.linearisation.numerical.reproduction_number(self.targets)[0])

    @cached_property
    def missing(self) -> set[sympy.Symbol]:
        """The parameters and initial values that it needs and that have no value."""
        if not self.dfe.missing or self.is_periodic or self.form.formula is None:
            return self.dfe.missing
        return self.dfe.missing_from(self.form.formula)

    @property
    def value(self) -> float:
        self.dfe.require(f"The value of {self.label}", self.missing)
        return self.trial_value

    @cached_property
    def form(self) -> ClosedForm:
        """The formula at constant parameters. It is kept only if it gives the spectral radius."""
        if self.is_periodic:
            return self.at_mean.form
        if self.linearisation.symbolic is None:
            return ClosedForm(None)
        form = closed_form(self.linearisation.symbolic, self.targets)
        if form.formula is not None:
            found = self.dfe.formulas.evaluator()(form.formula)
            untested = math.isinf(self.trial_value) and self.dfe.missing
            if not untested and not math.isclose(found, self.trial_value, rel_tol=1e-7):
                # The mean time in a fixed stay is 0/0 where its hazard is 0, and then so are entries of K.
                return ClosedForm(None if self.structure.stays else form.cycles)
        return form

    @cached_property
    def expr(self) -> sympy.Expr | None:
        """The formula with its shorthands written out."""
        formula = self.form.formula
        if formula is None or any(season.amplitude.is_zero is not True for season in self._seasons):
            return None
        strains = formula.args if isinstance(formula, sympy.Max) else [formula]
        pieces = [self.dfe.formulas.expand(piece) for piece in strains]
        if any(piece.has(Shorthand) or leaf_count(piece) > LARGEST for piece in pieces):
            return None
        pieces = [factor_out_half(factor_out_nested(piece)) for piece in pieces]
        # Comparing the arguments of a maximum would be slow, and could not succeed.
        return sympy.Max(*pieces, evaluate=False) if len(pieces) > 1 else pieces[0]

    @cached_property
    def routes(self) -> Routes:
        return routes_of(self.linearisation, self.form.cycles or ())

    def for_system(self, system: System) -> "R0Solution":
        """The same kind of number for another model."""
        return replace(self, linearisation=linearisation_of(system, dict(self.dfe.fixed.items())))

    def at_states(self, dfe_state: DiseaseFreeState, values: Values, levels: Levels, rows: int) -> np.ndarray:
        """The number for each row of `values`, whose disease-free `levels` are known."""
        if self.is_periodic:
            self._require_periodic_support()
            return periodic_numbers(dfe_state, values, levels, rows, self.targets)
        return linearise(dfe_state.structure, values, levels, rows).reproduction_number(self.targets)

    def values_over(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The number for each row of changed values, with the equilibrium found again."""
        changes = changed_values(self.dfe, values)
        self.dfe.require(self.label, self.missing, given=changes)
        return ParameterSets(self.dfe, self.at_states)(changes)


def label_of(target_names: tuple[str, ...] | None) -> str:
    """The number's name in tables."""
    return "R0" if target_names is None else f"T({', '.join(target_names)})"


def targets_of(structure: Structure, names: tuple[str, ...]) -> frozenset[Compartment]:
    """The compartments that these populations, compartments or sums of compartments hold."""
    entered = {transfer.target for transfer in structure.transfers if transfer.is_infection}
    populations = {population.name for population in structure.populations}
    targets: set[Compartment] = set()
    for name in names:
        symbol = None if name in populations else structure.symbols.get(name)
        parts = sympy.Add.make_args(structure.expand(symbol)) if symbol is not None else ()
        is_sum = parts and all(isinstance(part, Compartment) for part in parts)
        members = parts if is_sum else structure.find_population(name).compartments
        if not entered.intersection(members):
            choices = listed(p.name for p in structure.populations if entered.intersection(p))
            raise AnalysisError(f"No Infection leads into {name}, so it has no type number. Choose from {choices}.")
        targets.update(members)
    return frozenset(targets)
