"""What a fit, or a prior, expects of the data: predictive bands and forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from compartments.display.plots import fits as plots
from compartments.display.printing import Printable
from compartments.errors import DataError, ModelError, SimulationError, UnknownNameError, listed, suggest, warn
from compartments.fitting.observation_times import Rows
from compartments.fitting.problem import Problem, checked_level
from compartments.model import system_of
from compartments.structure.quantities import Count, Level, resolve

_CURVE_POINTS = 240
_CURVE_RUNS = 500
_NOISE_DRAWS = 4000
_CURVE_LABELS = {"best": "Best fit", "posterior": "Posterior median", "prior": "Prior median"}
_TITLES = {"best": "Best fit", "posterior": "Posterior predictive", "prior": "Prior predictive"}


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Printable):
    """Simulated data for each observation. `prediction[quantity]` is an array of draws by rows.

    `failed` counts the runs that could not be solved, and are left out.
    """

    _problem: Problem
    _kind: str
    _series: tuple[Rows, ...]
    _means: tuple[np.ndarray, ...]
    _bands: tuple[plots.PredictiveBand, ...]
    failed: int

    def __getitem__(self, quantity: Any) -> np.ndarray:
        labels = _labels(self._bands)
        if isinstance(quantity, str) and quantity in labels:
            return self._bands[labels.index(quantity)].simulated.copy()
        output = resolve(system_of(self._problem.model).structure, quantity)
        matches = [band for band, rows in zip(self._bands, self._series, strict=True) if rows.output == output]
        if len(matches) != 1:
            raise UnknownNameError(f"{output.label} is not one observed series. {suggest(output.label, labels)}")
        return matches[0].simulated.copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each row: the observed value, the model's median value, and quantiles of new data.

        With several observations, the index is the quantity and then the time.
        """
        tail = (1 - checked_level(level)) / 2
        tables = []
        for band, rows, means in zip(self._bands, self._series, self._means, strict=True):
            columns = {"observed": rows.values, "fitted": np.median(means, axis=0)}
            columns |= {f"q{100 * q:.6g}": np.quantile(band.simulated, q, axis=0) for q in (tail, 0.5, 1 - tail)}
            tables.append(pd.DataFrame(columns, index=rows.index))
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=_labels(self._bands), names=["quantity"])

    def coverage(self, level: float = 0.95) -> float:
        """The share of the observed values that lie inside the band."""
        observed, _, low, _, high = self.summary(level).dropna().to_numpy().T
        return float(np.mean((low <= observed) & (observed <= high))) if len(observed) else float("nan")

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """The data, the curve and its bands, with a panel for each observation."""
        level, unit = checked_level(level), self._problem.model.time_unit
        return plots.prediction(
            self._bands, _CURVE_LABELS[self._kind], level, unit, ax, noise_only=self._kind == "best"
        )

    def _heading(self) -> str:
        failed = f", without {self.failed:,} runs that failed" if self.failed else ""
        return f"{_TITLES[self._kind]} for {listed(_labels(self._bands))}, beside {self._problem.data_text}{failed}"

    def _text(self) -> str:
        return f"{self._heading()}\n{self.summary().to_string(max_rows=40, float_format='{:.6g}'.format, na_rep='')}"

    def _repr_html_(self) -> str:
        import html

        table = self.summary().to_html(max_rows=40, float_format="{:.6g}".format, na_rep="")
        return f'<div class="tex2jax_ignore"><p>{html.escape(self._heading())}</p>{table}</div>'


def _labels(bands: tuple[plots.PredictiveBand, ...]) -> list[str]:
    labels = [band.label for band in bands]
    return [f"{label} ({i + 1})" if labels.count(label) > 1 else label for i, label in enumerate(labels)]


@np.errstate(all="ignore")
def predict(problem: Problem, values: np.ndarray, kind: str, until: Any, rng: np.random.Generator) -> Prediction:
    """Run the model at each row of `values`, and add noise. `kind` is "best", "posterior" or "prior"."""
    if not problem.series:
        raise ModelError("There is no observation to predict. Give one whose data are NaN at the times that you want.")
    series = list(problem.series)
    if until is not None:
        end = problem.clock.time_of(until, "The end of the forecast")
        last = min((rows.observed.ends[-1] for rows in series if len(rows.observed.ends)), default=problem.clock.start)
        if end < last:
            raise DataError(
                f"The forecast would end at {until}, before the data do. Give the time or date at which it ends, "
                "not its length."
            )
        series = [rows.until(end, problem.clock) for rows in series]
    predictor = problem.predictor(series, problem.reporting)
    means = predictor(values)
    scales = [None if term is None else term(values) * np.ones((len(values), 1)) for term in problem.scale_terms]
    solved = np.all([np.isfinite(part).all(axis=1) for part in (*means, *scales) if part is not None], axis=0)
    if not solved.any():
        raise SimulationError(f"No run of model {problem.model.name!r} reached the end. {predictor.last_failure}")
    if not solved.all():
        warn(
            f"{np.count_nonzero(~solved):,} of {len(solved):,} runs could not be solved, and are left out of the "
            f"prediction. {predictor.last_failure}"
        )
    runs = np.flatnonzero(solved)
    draws = np.repeat(runs, _NOISE_DRAWS) if kind == "best" else runs
    unknown = _unknown_sd(problem, series, [mean[draws] for mean in means], kind, rng)
    bands = []
    for rows, mean, scale, reporting in zip(series, means, scales, problem.reporting, strict=True):
        simulated = rows.observation.noise._draw(mean[draws], unknown if scale is None else scale[draws], rng)
        times, curves = rows.ends, mean[runs]
        if isinstance(rows.output, Level | Count) and not rows.is_incidence and len(times) < _CURVE_POINTS:
            times = np.unique(np.linspace(problem.clock.start, rows.ends[-1], _CURVE_POINTS))
            fine = replace(rows, begins=times, ends=times)
            curves = problem.predictor([fine], [reporting])(values[runs[:_CURVE_RUNS]])[0]
        row_times, times = rows.axis_times(rows.ends, problem.clock), rows.axis_times(times, problem.clock)
        label, synthetic = rows.output.label, rows.observation._is_synthetic
        bands.append(plots.PredictiveBand(label, synthetic, row_times, rows.values, simulated, times, curves))
    return Prediction(
        problem, kind, tuple(series), tuple(mean[runs] for mean in means), tuple(bands), int(np.count_nonzero(~solved))
    )


def _unknown_sd(problem: Problem, series: list[Rows], means: list[np.ndarray], kind: str, rng: Any) -> Any:
    """The sd of least squares for each run. Before the data are seen nothing is known of it, so it is left out."""
    size = problem.likelihood.least_squares_size
    if kind == "prior" or not size:
        return 0.0
    parts = zip(series, means, problem.scale_terms, strict=True)
    squares = sum(np.nansum((rows.values - mean) ** 2, axis=1) for rows, mean, term in parts if term is None)
    freedom = max(size - len(problem.names), 1) if kind == "best" else rng.chisquare(size, len(means[0]))
    return np.sqrt(squares / freedom)[:, None]
