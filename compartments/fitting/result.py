"""What a best fit and a posterior have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from compartments.display.document import DataTable, Displayable, Document, Note, Paragraph
from compartments.display.plots import fits as plots
from compartments.display.plots.fitted_curves import plot_curves
from compartments.errors import ModelError
from compartments.fitting.axis_labels import axis_label
from compartments.fitting.observation_times import TimeOrDate
from compartments.fitting.prediction import Prediction
from compartments.fitting.problem import Problem
from compartments.fitting.problem_record import problem_record
from compartments.fitting.result_file import write_result
from compartments.fitting.runs import end_of_data, quantity_curves, stochastic_runs
from compartments.model import Model, system_of
from compartments.simulation.ensemble import Ensemble
from compartments.simulation.outputs import several
from compartments.structure.argument_types import FilePath, Quantities, Seed
from compartments.structure.arguments import generator, whole
from compartments.structure.lazy_imports import mpl
from compartments.structure.model_record import Json

_PLOTTED_DRAWS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayable):
    """The base of `BestFit` and `Posterior`. `notes` holds its warnings, and says when R0 was taken."""

    _problem: Problem
    _estimates: np.ndarray
    _summary: pd.DataFrame
    notes: tuple[str, ...]

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _predict(self, until: TimeOrDate | None, rng: np.random.Generator) -> Prediction: ...

    @abstractmethod
    def _saved_parts(self) -> tuple[Json, dict[str, np.ndarray]]:
        """What its file holds for this kind of result alone."""

    def _drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of values for so many runs, or one row if all would be alike."""
        return np.tile(self._estimates, (count if self._problem.walks else 1, 1))

    def _most_probable(self) -> np.ndarray:
        return self._estimates

    @property
    def values(self) -> dict[str, float]:
        """The estimates by name. For a posterior, its means."""
        return dict(zip(self._problem.names, map(float, self._estimates), strict=True))

    @cached_property
    def model(self) -> Model:
        """The model with `values` put in."""
        return self._problem.model_at(self._estimates)

    @cached_property
    def _goodness_of_fit(self) -> tuple[float, float]:
        return self._problem.goodness_of_fit(self._estimates)

    @property
    def sum_of_squares(self) -> float:
        """The sum of the squared differences between the data and the model at `values`."""
        return self._goodness_of_fit[0]

    @property
    def r_squared(self) -> float:
        """The share of the data's variance that the model explains at `values`."""
        return self._goodness_of_fit[1]

    def predictive(self, *, seed: Seed = None) -> Prediction:
        """Simulate new data at the times of the old, to check the fit.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            For the simulated data. Without it the result is the same each time.

        Returns
        -------
        Prediction
            A posterior's bands hold the noise and the uncertainty of the values. A best fit's hold the noise alone.
        """
        return self.forecast(None, seed=seed)

    def forecast(self, until: TimeOrDate | None, *, seed: Seed = None) -> Prediction:
        """Carry `predictive` on past the data, at the spacing of the last rows.

        Parameters
        ----------
        until : number, date, period or str
            When the forecast ends, not how long it is: a time, a date such as "2020-06-01", or a period such as
            "2026", which is taken to its end. None stops with the data.
        seed : int or numpy.random.Generator, optional
            For the simulated data. Without it the result is the same each time.

        Returns
        -------
        Prediction
            For the rows of the data and the new ones.
        """
        return self._predict(until, generator(0 if seed is None else seed))

    def plot(
        self,
        ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
        *,
        quantities: Quantities | None = None,
        until: TimeOrDate | None = None,
    ) -> mpl.axes.Axes | np.ndarray:
        """Plot the data with the fitted curve and its 95% bands, or else any quantities of the model.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional
            Where to draw. By default, on a new figure.
        quantities : Quantity or a list of them, optional
            What to draw in place of the data, such as ``"I/N"``, a parameter that changes, or ``model.r0()`` for the
            effective reproduction number. They have no noise, reporting or delay. A posterior gives them bands.
        until : number, date, period or str, optional
            When the plot ends, as for `forecast`. By default, with the data.

        Returns
        -------
        Axes, or an array of them
            A panel for each observation, or for each quantity.
        """
        asked = [] if quantities is None else several(quantities)
        if ax is not None and not all(isinstance(entry, mpl.axes.Axes) for entry in np.array(ax, dtype=object).flat):
            raise ModelError("plot takes Matplotlib axes first. To draw a quantity, name it: plot(quantities=...).")
        if not asked:
            return self.forecast(until).plot(ax=ax)
        problem, rng = self._problem, generator(0)
        curves = quantity_curves(problem, self._drawn(_PLOTTED_DRAWS, rng), asked, until, rng)
        last = end_of_data(problem) if until is not None else np.empty(0)
        return plot_curves(curves, last, problem.model.time_unit, problem.has_synthetic_data, ax)

    def simulate_stochastic(
        self,
        until: TimeOrDate | None = None,
        *,
        runs: int = 200,
        seed: Seed = None,
        method: str = "auto",
        outputs: Quantities | None = None,
    ) -> Ensemble:
        """Simulate in whole individuals from the fit's start. Each run of a posterior takes a draw of its own.

        Initial values are rounded up or down at random. The runs are not conditioned on the data, so some may die out
        where the real outbreak did not.

        Parameters
        ----------
        until : number, date, period or str, optional
            When the runs end, as for `forecast`. By default, with the data.
        runs : int, default 200
            The number of runs.
        seed : int or numpy.random.Generator, optional
            Makes the runs repeatable.
        method : {"auto", "exact", "tau"}, default "auto"
            As for `Model.simulate_stochastic`.
        outputs : Quantity or a list of them, optional
            What to keep, such as ["I", Incidence("cases")]. By default every compartment, and nothing else.

        Returns
        -------
        Ensemble
            The runs at the start and at the rows of the data, in the model's time. `values` has each run's values.
        """
        rng, count = generator(seed), whole(runs, "runs", 1)
        values = self._drawn(count, rng)
        return stochastic_runs(self._problem, np.resize(values, (count, values.shape[1])), until, outputs, method, rng)

    def plot_residuals(
        self, ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None
    ) -> mpl.axes.Axes | np.ndarray:
        """Plot the standardised residuals. A run of one sign points to a fault in the model.

        For a posterior they are taken at the most probable draw.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each observation, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes, or an array of them
            A panel for each observation that has data.
        """
        problem, likelihood, values = self._problem, self._problem.likelihood, self._most_probable()[None]
        if not likelihood.size:
            raise ModelError("There are no data, so there are no residuals. Give the Fitter an Observation.")
        means = likelihood.forward_model(values)
        panels = []
        parts = likelihood.series, likelihood.forward_model.reporting, means, likelihood.scales(values, means)
        for series, reporting, mean, scale in zip(*parts, strict=True):
            residuals = series.noise._residuals(series.values, mean, scale)[0]
            label = axis_label(series, reporting, system_of(problem.model))
            panels.append((label, series.axis_times(series.ends, problem.clock), residuals))
        return plots.residuals(panels, problem.model.time_unit, problem.has_synthetic_data, ax)

    def save(self, path: FilePath) -> Path:
        """Write the result, with its model and its data, to a file that `load` opens.

        The file holds JSON and plain arrays, and no code. It is written whole or not at all.

        Parameters
        ----------
        path : str or path
            A .zip file, in a folder that exists. One that is there is replaced.

        Returns
        -------
        pathlib.Path
            The file that was written.

        Raises
        ------
        ModelError
            If the fit uses a noise, a distribution or a schedule of your own class.

        Examples
        --------
        >>> from compartments import Fitter, Observation, load
        >>> cases = Observation.synthetic(load("sir"), "I", range(5, 60, 5), seed=1)
        >>> best = Fitter(load("sir"), cases, {"beta": (0, 2)}).optimize(progress=False)
        >>> load(best.save("fit.zip")).values == best.values
        True
        """
        record, arrays = self._saved_parts()
        table = {"rows": list(self._summary.index), "columns": list(self._summary.columns)}
        record |= {"notes": list(self.notes), "summary": table} | problem_record(self._problem)
        arrays |= {"estimates": self._estimates, "summary": self._summary.to_numpy(dtype=float)}
        return write_result(path, record, arrays)

    def document(self) -> Document:
        """Lay out the result.

        Returns
        -------
        Document
            What was fitted and how, the summary, and the notes.
        """
        table = DataTable(self._summary, float_format=_format_number, exported=self._summary.rename_axis("parameter"))
        notes = [Note(note, labelled=True, wrap="hyphens") for note in self.notes]
        return Document(Paragraph(self._heading()), table, notes)


def _format_number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
