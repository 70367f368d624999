"""One scenario's model, and its quantities for each draw of a posterior."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import sympy

from compartments.model import Model, system_of
from compartments.sensitivity.validity import invalid_rows
from compartments.structure.quantities import Output, Reproduction
from compartments.structure.schedules import Schedule, Seasonal, Steps
from compartments.structure.symbols import time


@dataclass(frozen=True, eq=False)
class Variant:
    """A scenario's model. With a posterior it holds the medians, and `inputs` says where the draws go."""

    model: Model
    inputs: Mapping[str, str]  # the model's name, and the column of the draws
    summary: str
    seasons: Mapping[str, Seasonal] = field(default_factory=dict)  # those of the baseline

    def values(self, draws: pd.DataFrame) -> dict[str, np.ndarray]:
        return {name: draws[column].to_numpy() for name, column in self.inputs.items()}

    def solve(
        self, outputs: Sequence[Output], draws: pd.DataFrame, times: np.ndarray, start: float, **options: Any
    ) -> tuple[list[np.ndarray], dict[int, str]]:
        """Each output for each draw, and the draws that failed."""
        from compartments.simulation.batch import prepare

        system = system_of(self.model)
        batch = prepare(system, tuple(self.inputs), outputs, times, start=start)
        solved = batch.run(draws[list(self.inputs.values())].to_numpy(dtype=float), **options)
        return list(solved.outputs), {**solved.failed, **invalid_rows(system, self.values(draws))}

    @property
    def has_switches(self) -> bool:
        """Whether a parameter changes with time, other than with the seasons."""
        return bool(self._switches())

    def reproduction(self, like: Reproduction | None, draws: pd.DataFrame | None, at_time: float) -> np.ndarray:
        """R0 for each draw, if the values in force at this time held for ever."""
        held = {name: self._held(name, setting, at_time) for name, setting in self._switches().items()}
        model = self.model.with_values(held) if held else self.model
        number: Any = model.r0() if like is None else like.for_system(system_of(model))
        values = {} if draws is None else {name: v for name, v in self.values(draws).items() if name in model}
        found = number.values_over(values) if values else number.value
        return np.broadcast_to(np.asarray(found, dtype=float), 1 if draws is None else len(draws))

    def _held(self, name: str, setting: Any, at_time: float) -> Any:
        """The value in force at a time. A step to a multiple of the baseline's seasons stays seasonal."""
        if isinstance(setting, Steps):
            setting = setting.values[bisect_right(setting.breakpoints, at_time)]
            if name in self.seasons and setting.has(time):
                season, number = self.seasons[name], system_of(self.model).number
                ratio = setting / season.formula()
                moments = number(season.peak, "R0") + number(season.period, "R0") * np.array([0, 0.13, 0.37, 1.71])
                ratios = [number(ratio, "R0", moment) for moment in moments]
                if np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
                    return season.scaled(ratio.xreplace({time: season.peak}))
        formula = setting.formula() if isinstance(setting, Schedule) else setting
        return formula.xreplace({time: sympy.Float(at_time)})

    def _switches(self) -> dict[str, Any]:
        structure = system_of(self.model).structure
        settings: dict[Any, Any] = {**structure.definitions, **structure.schedules}
        return {
            parameter.name: setting
            for parameter, setting in settings.items()
            if not isinstance(setting, Seasonal) and (isinstance(setting, Schedule) or setting.has(time))
        }
