"""The effective reproduction number along a run. It needs no disease-free state, so imported cases do not stop it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import sympy

from compartments.analysis.r0.next_generation import Levels, linearise
from compartments.analysis.r0.parameter_sets import chunks
from compartments.analysis.r0.solution import label_of, targets_of
from compartments.equations.evaluation import Evaluator, Values
from compartments.errors import AnalysisError
from compartments.structure.features import Feature
from compartments.structure.quantities import Reproduction
from compartments.structure.system import Structure, System, Transfer


def effective_numbers(
    system: System,
    target_names: tuple[str, ...] | None,
    states: np.ndarray,
    times: np.ndarray,
    values: Mapping[str, float] | None,
) -> np.ndarray:
    """The number at each row of `states`, or NaN where it has none."""
    structure, purpose = system.structure, f"The effective {label_of(target_names)}"
    system.require_support(
        purpose, Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.FIXED_STAYS, Feature.FRACTIONAL_ORDER
    )
    system.require_values(purpose, given=values or ())
    targets = None if target_names is None else targets_of(structure, target_names)
    numbers = {**system.values, **(values or {})}
    states = np.maximum(np.atleast_2d(np.asarray(states, float)), 0)  # a solver may undershoot zero
    times = np.broadcast_to(np.asarray(times, float), len(states))
    result = np.empty(len(states))
    for rows in chunks(len(states), len(structure.infected)):
        state = dict(zip(structure.compartments, states[rows].T, strict=True))
        local = _without_imports(structure, numbers, state, times[rows])
        result[rows] = linearise(local, numbers, state, len(rows), clock=times[rows]).reproduction_number(targets)
    return np.where(np.isfinite(states).all(axis=1), result, np.nan)


def _without_imports(structure: Structure, values: Values, state: Levels, times: np.ndarray) -> Structure:
    """The structure without the infection that arrives when nobody is infected, since no case here causes that."""
    cleared = Evaluator(structure, values, {**state, **dict.fromkeys(structure.infected, 0.0)}, clock=times)
    importing = frozenset(
        position
        for position, transfer in enumerate(structure.transfers)
        if transfer.target is not None and transfer.target.infected and np.any(cleared(transfer.flux) > 0)
    )

    def local() -> Structure:
        transfers = (_local_part(structure, t) if k in importing else t for k, t in enumerate(structure.transfers))
        return replace(structure, transfers=tuple(transfers))

    return structure.cached(("without imports", importing), local) if importing else structure


def _local_part(structure: Structure, transfer: Transfer) -> Transfer:
    nobody = dict.fromkeys(structure.infected, sympy.S.Zero)
    terms = sympy.Add.make_args(sympy.expand_mul(structure.expand(transfer.flux, totals=False)))
    caused = sympy.Add(*(term for term in terms if term.as_numer_denom()[0].has(*nobody)))
    if caused.xreplace(nobody) != 0:
        raise AnalysisError(
            f"{transfer.flow.label} mixes imported infection with what the infected cause, so the effective "
            "reproduction number cannot tell them apart. Declare the imported cases as a flow of their own."
        )
    return replace(transfer, flux=caused)


@dataclass(frozen=True, eq=False)
class EffectiveNumber(Reproduction):
    """The reproduction number of a model that has one only along a run. `refusal` says why it has no R0."""

    system: System
    target_names: tuple[str, ...] | None
    refusal: str

    @property
    def label(self) -> str:
        return label_of(self.target_names)

    def for_system(self, system: System) -> Self:
        return replace(self, system=system)

    def values_over(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        raise AnalysisError(self.refusal)

    def values_along(
        self, states: np.ndarray, times: np.ndarray, values: Mapping[str, float] | None = None
    ) -> np.ndarray:
        numbers = effective_numbers(self.system, self.target_names, states, times, values)
        if np.isnan(numbers).all() and np.isfinite(states).all():
            raise AnalysisError(self.refusal)
        return numbers
