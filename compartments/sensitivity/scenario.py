"""One scenario: its model, the cases and the peak that are tabled for it, and their values for each draw."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import sympy

from compartments.errors import CompartmentsError, listed
from compartments.model import Model, model_of, system_of
from compartments.sensitivity.outputs import invalid_rows
from compartments.structure.argument_types import Quantity
from compartments.structure.clock import counted_from, has_trend
from compartments.structure.quantities import (
    Count,
    Extreme,
    Level,
    Output,
    Reproduction,
    resolve_quantity,
)
from compartments.structure.schedules import Schedule, Seasonal, Steps
from compartments.structure.symbols import time
from compartments.structure.system import Structure, System
from compartments.structure.triggers import Triggered


@contextmanager
def naming_scenario(name: str) -> Iterator[None]:
    """Put the scenario's name before any error."""
    try:
        yield
    except CompartmentsError as error:
        raise type(error)(f"Scenario {name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario's model. With a posterior it holds the medians, and `inputs` says where the draws go."""

    model: Model
    inputs: Mapping[str, str]  # the model's name, and the column of the draws
    summary: str
    seasons: Mapping[str, Seasonal] = field(default_factory=dict)  # those of the baseline

    def values(self, draws: pd.DataFrame) -> dict[str, np.ndarray]:
        """The draws, under the names that this scenario's model has for them."""
        return {name: draws[column].to_numpy() for name, column in self.inputs.items()}

    def solve(
        self,
        outputs: Sequence[Output],
        draws: pd.DataFrame,
        times: np.ndarray,
        start: float,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> tuple[list[np.ndarray], dict[int, str]]:
        """Each output for each draw, and the draws that failed."""
        from compartments.simulation.batch import prepare

        system = system_of(self.model)
        batch = prepare(system, tuple(self.inputs), outputs, times, start=start)
        solved = batch.run(
            draws[list(self.inputs.values())].to_numpy(dtype=float), progress=progress, executor=executor
        )
        return list(solved.outputs), {**solved.failed, **invalid_rows(system, self.values(draws))}

    @property
    def has_switches(self) -> bool:
        """Whether a rate changes with time, other than with the seasons."""
        return has_trend(system_of(self.model).structure)

    def reproduction_number(self, kind: Reproduction | None, draws: pd.DataFrame | None, at_time: float) -> np.ndarray:
        """R0 for each draw, if the values in force at this time held for ever."""
        held = {name: self._value_at(name, setting, at_time) for name, setting in self._switching_parameters().items()}
        model = model_of(replace(system_of(self.model).as_declared, held=()))  # R0 is meant to move with time here
        model = model.with_values(held) if held else model
        model = model_of(counted_from(system_of(model), at_time))  # for flows that hold the time themselves
        number: Any = model.r0() if kind is None else kind.for_system(system_of(model))
        knows = system_of(model).knows
        values = {} if draws is None else {name: v for name, v in self.values(draws).items() if knows(name)}
        found = number.values_over(values) if values else number.value
        return np.broadcast_to(np.asarray(found, dtype=float), 1 if draws is None else len(draws))

    def _value_at(self, name: str, setting: Schedule | sympy.Expr, at_time: float) -> Schedule | sympy.Expr:
        """The value in force at a time. A step to a multiple of the baseline's seasons stays seasonal."""
        if isinstance(setting, Steps) and setting.has_fixed_times:
            setting = setting.values[bisect_right(setting.breakpoints, at_time)]
            if name in self.seasons and setting.has(time):
                season, number = self.seasons[name], system_of(self.model).number
                ratio = setting / season.formula()
                # Uneven phases, so that no other periodic ratio is the same at all of them.
                moments = number(season.peak, "R0") + number(season.period, "R0") * np.array([0, 0.13, 0.37, 1.71])
                ratios = [number(ratio, "R0", moment) for moment in moments]
                if np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
                    return season.scaled(ratio.xreplace({time: season.peak}))
        formula = setting.formula() if isinstance(setting, Schedule) else setting
        return formula.xreplace({time: sympy.Float(at_time)})

    def _switching_parameters(self) -> dict[str, Schedule | sympy.Expr]:
        structure = system_of(self.model).structure
        settings = {**structure.definitions, **structure.schedules}
        return {
            parameter.name: setting
            for parameter, setting in settings.items()
            if not isinstance(setting, Seasonal | Triggered) and (isinstance(setting, Schedule) or setting.has(time))
        }


def peak_quantity(system: System, peak: Quantity | None, cases: Output | None) -> Level | Count | Reproduction | None:
    """The quantity whose peak is tabled. By default it is the number infectious where the cases are counted."""
    if peak is not None:
        quantity = resolve_quantity(system, peak)
        return quantity.of if isinstance(quantity, Extreme) else quantity
    structure = system.structure
    counted = _counted_populations(structure, cases)
    infected = [c for c in structure.infected if structure.population_of[c].name in counted] or list(structure.infected)
    infections = (structure.expand(t.flux, totals=False) for t in structure.transfers if t.is_infection)
    sources = {symbol for flux in infections for symbol in flux.free_symbols}
    chosen = [compartment for compartment in infected if compartment in sources] or infected
    if not chosen:
        return None
    label = " + ".join(map(str, chosen)) if len(chosen) < 6 else f"the sum of {listed(chosen, 3)}"
    return Level(sympy.Add(*chosen), label)


def _counted_populations(structure: Structure, cases: Output | None) -> set[str]:
    """The names of the populations in which the cases are counted."""
    if isinstance(cases, Count):
        transfers = [structure.transfers[i] for i in cases.transfers]
        ends = {t.source if t.target is None else t.target for t in transfers}
    else:
        ends = structure.expand(cases.expression).free_symbols if isinstance(cases, Level) else set()
    return {structure.population_of[end].name for end in ends if end in structure.population_of}
