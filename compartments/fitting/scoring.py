"""Proper scores of a forecast against data that the fit has not seen."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from compartments.errors import DataError
from compartments.fitting.observation_times import DataSeries, format_time
from compartments.fitting.observed_data import checked_data, positions_in, require_possible

# The median and the 11 central intervals of the COVID-19 Forecast Hub (Bracher, Ray, Gneiting and Reich 2021).
_QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


def held_out_values(series: DataSeries, given: object) -> np.ndarray:
    """A user's data at the rows of a prediction. It is NaN where they have none, and where the fit had."""
    what = f"The data to score {series.output.label} on"
    data = checked_data(given, what)
    require_possible(data, series.noise, what)
    positions = positions_in(data.index, series.index, what)
    unmatched = data.notna().to_numpy() & ~np.isin(np.arange(len(data)), positions)
    if unmatched.any():
        raise DataError(
            f"{what} have a row at {format_time(data.index[unmatched][0])}, where the prediction, from "
            f"{format_time(series.index[0])} to {format_time(series.index[-1])}, has none. Forecast further, leave the "
            "row out, or fit with a blank (NaN) row there."
        )
    steps = np.diff(np.flatnonzero(positions >= 0))
    if series.is_incidence and not isinstance(data.index, pd.PeriodIndex) and len(steps) and steps.min() > 1:
        raise DataError(
            f"{what} are further apart than the prediction's rows, so they seem to count longer intervals. If they "
            "do not, put blank (NaN) rows between them."
        )
    values = np.append(data.to_numpy(), np.nan)[np.where(np.isnan(series.values), positions, -1)]
    if np.isnan(values).all():
        raise DataError(
            f"{what} have no value but those that were fitted. Give later rows, and forecast to their end. For the "
            "fitted rows, use coverage() or a posterior's loo()."
        )
    return values


def scores(observed: np.ndarray, simulated: np.ndarray, log_densities: np.ndarray, level: float) -> dict[str, float]:
    """The mean of each score over some rows. The last two arrays are draws by rows."""
    low, median, high = np.quantile(simulated, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    return {
        "rows": len(observed),
        "coverage": np.mean((low <= observed) & (observed <= high)),
        "log_score": np.mean(logsumexp(log_densities, axis=0) - np.log(len(log_densities))),
        "wis": np.mean(weighted_interval_score(observed, simulated)),
        "absolute_error": np.mean(np.abs(observed - median)),
    }


def weighted_interval_score(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """For each row, twice the mean of the quantile losses (Bracher et al. 2021, equation 4)."""
    errors = np.quantile(simulated, _QUANTILES, axis=0) - observed
    return 2 * np.mean(((errors >= 0) - _QUANTILES[:, None]) * errors, axis=0)
