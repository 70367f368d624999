"""What a best fit and a posterior have in common."""

import html
import textwrap
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from compartments.display.plots import fits as plots
from compartments.display.printing import Printable
from compartments.errors import ModelError
from compartments.fitting.prediction import Prediction
from compartments.fitting.problem import Problem
from compartments.model import Model
from compartments.structure.arguments import generator


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable):
    """`notes` repeats the warnings that were given when the result was made."""

    _problem: Problem
    _centre: np.ndarray
    notes: tuple[str, ...]

    @abstractmethod
    def summary(self) -> pd.DataFrame: ...

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _predict(self, until: Any, rng: np.random.Generator) -> Prediction: ...

    @property
    def values(self) -> dict[str, float]:
        """The estimates by name. For a posterior, its means."""
        return dict(zip(self._problem.names, map(float, self._centre), strict=True))

    @cached_property
    def model(self) -> Model:
        """The model with `values` put in."""
        return self._problem.model_at(self._centre)

    @cached_property
    def _misfit(self) -> tuple[float, float]:
        return self._problem.misfit(self._centre)

    @property
    def sum_of_squares(self) -> float:
        """The sum of the squared differences between the data and the model at `values`."""
        return self._misfit[0]

    @property
    def r_squared(self) -> float:
        """The share of the data's variance that the model explains at `values`."""
        return self._misfit[1]

    def predictive(self, *, seed: Any = None) -> Prediction:
        """What the fit expects of new data at the times of the old."""
        return self.forecast(None, seed=seed)

    def forecast(self, until: Any, *, seed: Any = None) -> Prediction:
        """`predictive`, carried on to a time, a date or the end of a period, at the spacing of the last rows."""
        return self._predict(until, generator(0 if seed is None else seed))

    def plot(self, ax: Any = None) -> Any:
        """The data, the fitted curve and its bands, with a panel for each observation."""
        return self.predictive().plot(ax=ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Each observation's misfit in standard deviations. A run of one sign points to a fault in the model."""
        problem, likelihood, values = self._problem, self._problem.likelihood, self._typical()[None]
        if not likelihood.size:
            raise ModelError("There are no data, so there are no residuals. Give the Fitter an Observation.")
        means = likelihood.predictor(values)
        panels = []
        for rows, mean, scale in zip(likelihood.series, means, likelihood.scales(values, means), strict=True):
            residuals = rows.observation.noise._residuals(rows.values, mean, scale)[0]
            panels.append((rows.output.label, rows.axis_times(rows.ends, problem.clock), residuals))
        return plots.residuals(panels, problem.model.time_unit, problem.has_synthetic_data, ax)

    def _typical(self) -> np.ndarray:
        return self._centre

    def _text(self) -> str:
        notes = [textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self._heading(), self.summary().to_string(float_format=number), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes)
        heading = html.escape(self._heading()).replace("\n", "<br>")
        return f'<div class="tex2jax_ignore"><p>{heading}</p>{self.summary().to_html(float_format=number)}{notes}</div>'


def number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
