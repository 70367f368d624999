"""Checks of one series against the fitted curve: impossible rows, overdispersion, correlation and running totals."""

import numpy as np

from compartments.fitting.noise import FLOOR, Binomial, Gaussian, NegativeBinomial, Poisson, Scale
from compartments.fitting.observation_times import DataSeries, format_time

_MIN_CORRELATION, _MIN_CORRELATION_ERRORS = 0.3, 3  # a correlation counts from this size, and this many standard errors
_EXACT = 1e-3  # residuals this small beside the data are rounding, as in data made without noise
_MIN_RISES, _MAX_FALLS = 8, 0.03  # of a running total: in rows, and as a share of them, since totals get corrected
_SIMULATED_SERIES = 200
_DISPERSION_ADVICE = {
    Poisson: ("Poisson", "Use NegativeBinomial(k) and estimate k"),
    NegativeBinomial: ("this negative binomial", "Let its dispersion be larger"),
    Binomial: ("binomial", "Divide the positives and the trials by the survey's design effect"),
}


def residual_notes(series: DataSeries, mean: np.ndarray, scale: Scale, estimated: int) -> list[str]:
    """Notes on one series. `mean` is the fitted curve, as one run by rows, and `estimated` counts the unknowns."""
    impossible = (mean[0] <= FLOOR) & (series.values > 0)
    if impossible.any() and not isinstance(series.noise, Gaussian):
        return [
            f"The model gives 0 for {series.output.label} at {format_time(series.index[impossible][0])}, where the "
            f"data have {series.values[impossible][0]:g}. This noise makes that impossible, so the fit and its "
            "likelihood cannot be trusted. Check the start and the initial values, or let infections come from outside."
        ]
    if isinstance(series.noise, Binomial) and (reason := share_above_one(series, mean, scale)):
        return [f"{reason} The fit cannot be trusted."]
    notes = [*_dispersion_notes(series, mean, scale, estimated), *_correlation_notes(series, mean, scale)]
    if series.is_incidence and _looks_cumulative(series.values) and (notes or not _could_rise_so(series, mean, scale)):
        notes.insert(
            0,
            f"The data for {series.output.label} rise and hardly ever fall, like a running total, but are fitted as "
            "new cases. If they are totals, the estimates are wrong: fit their differences, data.diff().",
        )
    return notes


def share_above_one(series: DataSeries, mean: np.ndarray, trials: Scale) -> str | None:
    """What to say if a survey is expected to find more positives than it has trials."""
    share = np.max(mean / np.maximum(trials, 1))
    if share <= 1 + _EXACT:
        return None
    return (
        f"{series.output.label} reaches {share:.4g}, but with Binomial noise it must be a share, from 0 to 1. Divide "
        'it by the population, as in "R/N".'
    )


def _dispersion_notes(series: DataSeries, mean: np.ndarray, scale: Scale, estimated: int) -> list[str]:
    """Pearson's statistic. It must be twice what the noise gives, and five of its sds above that."""
    degrees_of_freedom = len(series.values) - estimated
    if type(series.noise) not in _DISPERSION_ADVICE or degrees_of_freedom <= 2:
        return []
    extra = scale if isinstance(series.noise, NegativeBinomial) else 0.0
    if isinstance(series.noise, Binomial):
        extra = -1 / np.maximum(scale, 1)
    variance = np.maximum(mean + extra * mean**2, 1)
    dispersion = float(((series.values - mean) ** 2 / variance).sum()) / degrees_of_freedom
    variance_of_a_term = 2 + 6 * max(
        np.max(extra), 0
    )  # from the kurtosis of the gamma distribution that mixes the Poisson
    if not dispersion > max(2, 1 + 5 * np.sqrt(variance_of_a_term / degrees_of_freedom)):
        return []
    noise, fix = _DISPERSION_ADVICE[type(series.noise)]
    return [
        f"The data for {series.output.label} vary {dispersion:,.1f} times as much about the fit as {noise} noise "
        f"allows, so intervals are too narrow. {fix}, or improve the model."
    ]


def _correlation_notes(series: DataSeries, mean: np.ndarray, scale: Scale) -> list[str]:
    """The lag-1 autocorrelation, with a standard error that holds for unequal variances (Lobato et al. 2001)."""
    if series.is_cumulative or np.linalg.norm(series.values - mean) <= _EXACT * np.linalg.norm(series.values):
        return []
    residuals = series.noise._residuals(series.values, mean, scale)[0]
    products = residuals[1:] * residuals[:-1]
    if not products.sum() > _MIN_CORRELATION_ERRORS * np.linalg.norm(products):
        return []
    correlation = products.sum() / (residuals @ residuals)
    inflation = np.mean(residuals**2) * (1 + correlation) / (1 - correlation)  # of a mean's variance, under AR(1)
    if correlation < _MIN_CORRELATION or inflation < 1:
        return []
    return [
        f"The residuals of {series.output.label} are correlated ({correlation:.2f} from one row to the next), so the "
        "model misses a pattern in the data, and intervals are too narrow. Look at plot_residuals(), and improve the "
        "model, as by letting transmission change with time. Do not smooth data before a fit."
    ]


def _looks_cumulative(values: np.ndarray) -> np.ndarray:
    """Whether each row of `values` rises often and hardly ever falls."""
    steps = np.diff(values)
    rises = (steps > 0).sum(axis=-1)
    return (rises >= _MIN_RISES) & ((steps < 0).sum(axis=-1) <= _MAX_FALLS * rises)


def _could_rise_so(series: DataSeries, mean: np.ndarray, scale: Scale) -> bool:
    """Whether new cases drawn from the fit would often look cumulative too, as they do in quick early growth."""
    simulated = series.noise.draw(np.repeat(mean, _SIMULATED_SERIES, axis=0), scale, np.random.default_rng(0))
    return bool(_looks_cumulative(simulated).mean() >= 0.05)
