"""What a fit, or a prior, expects of the data: predictive bands and forecasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from compartments.display.document import DataTable, Displayable, Document, Paragraph
from compartments.display.plots import fits as plots
from compartments.errors import DataError, ModelError, SimulationError, UnknownNameError, listed, suggest, warn
from compartments.fitting.axis_labels import axis_label
from compartments.fitting.noise import Scale
from compartments.fitting.observation_times import DataSeries, TimeOrDate, format_time
from compartments.fitting.observed_data import require_within_trials
from compartments.fitting.problem import Problem, checked_probability
from compartments.fitting.reporting import Reporting
from compartments.fitting.scoring import held_out_values, scores
from compartments.model import system_of
from compartments.structure.argument_types import Quantity
from compartments.structure.lazy_imports import mpl
from compartments.structure.quantities import Count, Level, Reproduction, resolve_quantity

Source = Literal["best", "posterior", "prior"]

_CURVE_POINTS = 240
_CURVE_RUNS = 500
_NOISE_DRAWS = 4000
_CURVE_LABELS = {"best": "Best fit", "posterior": "Posterior median", "prior": "Prior median"}
_TITLES = {"best": "Best fit", "posterior": "Posterior predictive", "prior": "Prior predictive"}


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Displayable):
    """Simulated data for each observation. A fit's `predictive` and `forecast`, and `Fitter.prior_predictive`, make it.

    Attributes
    ----------
    failed : int
        How many runs could not be solved, and are left out.
    """

    _problem: Problem
    _source: Source
    _series: tuple[DataSeries, ...]
    _means: tuple[np.ndarray, ...]  # draws by rows
    _scales: tuple[Scale, ...]
    _bands: tuple[plots.PredictiveBand, ...]
    failed: int

    @property
    def _labels(self) -> list[str]:
        labels = [series.output.label for series in self._series]
        return [f"{label} ({i})" if labels.count(label) > 1 else label for i, label in enumerate(labels, 1)]

    def __getitem__(self, quantity: Quantity) -> np.ndarray:
        """Get the simulated data of one observation.

        Parameters
        ----------
        quantity : Quantity
            What the observation measures, or its label in `summary`.

        Returns
        -------
        numpy.ndarray
            Draws by rows of data.
        """
        return self._bands[self._position(quantity)].simulated.copy()

    def _position(self, quantity: Quantity) -> int:
        labels = self._labels
        if isinstance(quantity, str) and quantity in labels:
            return labels.index(quantity)
        output = resolve_quantity(system_of(self._problem.model), quantity)
        if isinstance(output, Reproduction) and output.label in labels:  # each is a new object
            return labels.index(output.label)
        matches = [position for position, series in enumerate(self._series) if series.output == output]
        if len(matches) != 1:
            raise UnknownNameError(f"{output.label} is not one observed series. {suggest(output.label, labels)}")
        return matches[0]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the prediction beside the data.

        Parameters
        ----------
        level : float, default 0.95
            The probability between the outer quantiles.

        Returns
        -------
        pandas.DataFrame
            For each row of data: the ``observed`` value, the model's median value (``fitted``), and three quantiles
            of new data. With several observations, the index is the quantity and then the time.
        """
        tail = (1 - checked_probability(level)) / 2
        tables = []
        for band, series, means in zip(self._bands, self._series, self._means, strict=True):
            columns = {"observed": series.values, "fitted": np.median(means, axis=0)}
            columns |= {f"q{100 * q:.6g}": np.quantile(band.simulated, q, axis=0) for q in (tail, 0.5, 1 - tail)}
            tables.append(pd.DataFrame(columns, index=series.index))
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=self._labels, names=["quantity"])

    def coverage(self, level: float = 0.95) -> float:
        """Find the share of the observed values that lie inside the band for new data.

        Parameters
        ----------
        level : float, default 0.95
            The probability inside the band.

        Returns
        -------
        float
            About `level` if the model and the noise suit the data. NaN if there are no data.
        """
        observed, _, low, _, high = self.summary(level).dropna().to_numpy().T
        return float(np.mean((low <= observed) & (observed <= high))) if len(observed) else float("nan")

    def score(
        self, data: pd.Series | pd.DataFrame | Mapping[Quantity, pd.Series], *, level: float = 0.95
    ) -> pd.Series | pd.DataFrame:
        """Score the prediction on data that the fit has not seen.

        Parameters
        ----------
        data : pandas.Series
            Values at rows of the prediction. Rows that were fitted are passed over, so the whole series serves. With
            several observations, give a mapping from each quantity to its Series, or a table with a column for each.
        level : float, default 0.95
            The probability inside the band whose coverage is found.

        Returns
        -------
        pandas.Series, or a DataFrame with a row for each quantity given
            The number of ``rows`` scored, and means over them: the ``coverage`` of the band, the ``log_score`` (the log
            predictive density, so higher is better), the weighted interval score ``wis`` of Bracher et al. (2021) and
            the ``absolute_error`` of the median. The last two are in the data's units, and lower is better.

        Examples
        --------
        >>> from compartments import Fitter, Observation, load
        >>> cases = Observation.synthetic(load("sir"), "I", range(1, 41), seed=1).data
        >>> best = Fitter(load("sir"), [Observation("I", cases.iloc[:30])], {"beta": (0, 1)}).optimize()
        >>> list(best.forecast(40).score(cases).index)
        ['rows', 'coverage', 'log_score', 'wis', 'absolute_error']
        """
        level, labels = checked_probability(level), self._labels
        if isinstance(data, pd.DataFrame):
            is_by_quantity = data.shape[1] > 1 or len(labels) > 1
        else:
            is_by_quantity = isinstance(data, Mapping) and any(isinstance(part, pd.Series) for part in data.values())
        if is_by_quantity:
            given = {self._position(quantity): part for quantity, part in data.items()}
            return pd.DataFrame({labels[i]: self._score(i, part, level) for i, part in given.items()}).T
        if len(labels) > 1:
            raise DataError(f"Say which of {listed(labels)} the data are, as in score({{{labels[0]!r}: data}}).")
        return self._score(0, data, level)

    @np.errstate(all="ignore")
    def _score(self, position: int, data: object, level: float) -> pd.Series:
        series = self._series[position]
        values = held_out_values(series, data)
        rows, means = ~np.isnan(values), self._means[position]
        scale = np.broadcast_to(self._scales[position], means.shape)
        require_within_trials(series.index, values, series.noise, scale[0], "The data to score")
        log_densities = series.noise.log_density(values[rows], means[:, rows], scale[:, rows])
        simulated = self._bands[position].simulated[:, rows]
        return pd.Series(scores(values[rows], simulated, log_densities, level), name=self._labels[position])

    def plot(
        self, ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None, *, level: float = 0.95
    ) -> mpl.axes.Axes | np.ndarray:
        """Plot the data, the curve and its bands.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each observation, optional
            Where to draw. By default, on a new figure.
        level : float, default 0.95
            The probability inside the bands.

        Returns
        -------
        Axes, or an array of them
            A panel for each observation.
        """
        label, level, unit = _CURVE_LABELS[self._source], checked_probability(level), self._problem.model.time_unit
        return plots.prediction(self._bands, label, level, unit, ax, noise_only=self._source == "best")

    def document(self) -> Document:
        """Lay out the result.

        Returns
        -------
        Document
            What was predicted, and the summary.
        """
        title = f"{_TITLES[self._source]} for {listed(self._labels)}, beside {self._problem.data_description}"
        if self.failed:
            title += f", without {self.failed:,} runs that failed"
        summary = self.summary()
        exported = summary.rename(index=format_time).rename_axis([name or "time" for name in summary.index.names])
        table = DataTable(summary, float_format="{:.6g}".format, na_rep="", max_rows=40, exported=exported)
        return Document(Paragraph(title), table)


@np.errstate(all="ignore")
def predict(
    problem: Problem, values: np.ndarray, source: Source, until: TimeOrDate | None, rng: np.random.Generator
) -> Prediction:
    """Run the model at each row of `values`, and add noise."""
    if not problem.series:
        raise ModelError("There is no observation to predict. Give one whose data are NaN at the times that you want.")
    all_series, clock = problem.series, problem.clock
    if until is not None:
        end = clock.time_of(until, "The end of the forecast")
        if end < min((s.observed.ends[-1] for s in all_series if len(s.observed.ends)), default=clock.start):
            raise DataError(
                f"The forecast would end at {until}, before the data do. Give the time or date at which it ends, "
                "not its length."
            )
        all_series = tuple(series.extended_to(end, clock) for series in all_series)
    if problem.walks and source == "best":
        values = np.repeat(values, _CURVE_RUNS, axis=0)  # each of which walks on in its own way
    walked, values = problem.walked_on(values, max(series.ends[-1] for series in all_series), rng)
    forward_model = walked.forward_model(all_series, problem.reporting)
    means = forward_model(values)
    scales = [
        None if scale is None else scale.at(series)(values) * np.ones((len(values), 1))
        for series, scale in zip(all_series, problem.noise_scales, strict=True)
    ]
    _warn_of_assumed_rows(problem, all_series)
    solved = np.all([np.isfinite(part).all(axis=1) for part in (*means, *scales) if part is not None], axis=0)
    runs, failed = np.flatnonzero(solved), int(np.count_nonzero(~solved))
    if not len(runs):
        raise SimulationError(f"No run of model {problem.model.name!r} reached the end. {forward_model.last_failure}")
    if failed:
        warn(
            f"{failed:,} of {len(solved):,} runs could not be solved, and are left out of the "
            f"prediction. {forward_model.last_failure}"
        )
    draws = np.repeat(runs, _NOISE_DRAWS // len(values)) if source == "best" else runs
    shared_sd = _least_squares_sd(problem, all_series, [mean[draws] for mean in means], source, rng)
    bands, drawn_scales = [], tuple(shared_sd if scale is None else scale[draws] for scale in scales)
    for series, mean, scale, reporting in zip(all_series, means, drawn_scales, problem.reporting, strict=True):
        simulated = series.noise.draw(mean[draws], scale, rng)
        if isinstance(series.output, Reproduction) and series.noise._counts:  # the default noise, but it is no count
            simulated = mean[draws]
        times, curves = _curves(walked, series, reporting, values[runs[:_CURVE_RUNS]], mean[runs])
        band = plots.PredictiveBand(
            axis_label(series, reporting, system_of(problem.model)),
            series.synthetic,
            series.axis_times(series.ends, clock),
            series.values,
            simulated,
            series.axis_times(times, clock),
            curves,
            is_effective_number=isinstance(series.output, Reproduction),
            trials=None if reporting.trials is None else reporting.trials.at(series).known,
        )
        bands.append(band)
    return Prediction(
        problem, source, all_series, tuple(mean[draws] for mean in means), drawn_scales, tuple(bands), failed
    )


def _curves(
    problem: Problem, series: DataSeries, reporting: Reporting, values: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the model without noise: between the rows too, where it has a value there. A survey's is a share."""
    times = series.ends
    is_continuous = isinstance(series.output, Level | Count) and not series.is_incidence
    if is_continuous and len(times) < _CURVE_POINTS and not reporting.share.is_tabulated:
        times = np.unique(np.linspace(problem.clock.start, series.ends[-1], _CURVE_POINTS))
        series = replace(series, begins=times, ends=times)
    elif reporting.trials is None:
        return times, means
    return times, problem.forward_model([series], [replace(reporting, trials=None)])(values)[0]


def _warn_of_assumed_rows(problem: Problem, all_series: Sequence[DataSeries]) -> None:
    for series, reporting, scale in zip(all_series, problem.reporting, problem.noise_scales, strict=True):
        for setting in filter(None, (reporting.share, scale)):
            assumed = setting.assumed_rows(series)
            if assumed[-1]:
                last = format_time(series.index[~assumed][-1])
                warn(
                    f"{setting.what} is given until {last}, and is taken to stay as it was then. Extend its Series "
                    "to change that."
                )


def _least_squares_sd(
    problem: Problem, series: Sequence[DataSeries], means: list[np.ndarray], source: Source, rng: np.random.Generator
) -> Scale:
    """The unknown sd for each run. Before the data are seen nothing is known of it, so it is left out."""
    size = problem.likelihood.least_squares_size
    if source == "prior" or not size:
        return 0.0
    parts = zip(series, means, problem.noise_scales, strict=True)
    squares = sum(np.nansum((each.values - mean) ** 2, axis=1) for each, mean, scale in parts if scale is None)
    # Under a 1/sd prior, the posterior of the variance is scaled inverse chi-squared.
    divisor = max(size - len(problem.names), 1) if source == "best" else rng.chisquare(size, len(means[0]))
    return np.sqrt(squares / divisor)[:, None]
