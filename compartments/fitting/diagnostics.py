"""What a user must be told of a fit: convergence, the priors' part in it, and how it sits with the data."""

import math

import numpy as np
import pandas as pd

from compartments.errors import listed
from compartments.fitting.likelihood import is_below_zero
from compartments.fitting.observation_times import DataSeries
from compartments.fitting.problem import Problem
from compartments.fitting.reporting_delays import Delay
from compartments.fitting.residuals import residual_notes
from compartments.fitting.safeguard import safeguarded

_MAX_RHAT = 1.05
_MIN_ESS = 200
_MIN_TAIL_ESS, _MIN_HEAVY_TAIL_ESS = 100, 10_000
# From the median to the 99% quantile, over that to the 90%. It is 1.8 for a normal, and 2.4 for an exponential.
_HEAVY_TAIL = 3.6
_MAX_DIVERGENT = 0.005  # as a share of NUTS iterations
_UNIFORM_SD = 1 / math.sqrt(12)
_LATE_START_RATIO, _LATE_START_EXCESS = 1.5, 20  # early reports count as too many from this multiple, plus this
_UNLIKE_SPREADS = 20  # the ratio of two series' sds beyond which least squares hardly sees the smaller


def summarise_draws(draws: np.ndarray) -> dict[str, float]:
    """One row of a summary, for chains by draws. R-hat and bulk ESS are those of Vehtari et al. (2021)."""
    from arviz_stats.base import array_stats

    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    row = {"mean": draws.mean(), "sd": draws.std(ddof=1), "q2.5": low, "q50": middle, "q97.5": high}
    if np.ptp(draws) <= 1e-12 * abs(middle):
        return row | {"sd": 0.0, "rhat": math.nan, "ess": math.nan}
    # Ranks leave both unchanged, and ArviZ takes values that differ by under 1e-15 for constant.
    draws = (draws - middle) / row["sd"]
    half = draws.shape[1] // 2
    chains = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half)
    with np.errstate(all="ignore"):
        rhat = array_stats.rhat(chains, chain_axis=0, draw_axis=1)
        ess = array_stats.ess(draws, chain_axis=0, draw_axis=1)
    return row | {"rhat": float(rhat), "ess": float(np.round(ess))}


def convergence_notes(table: pd.DataFrame, names: tuple[str, ...], diverging: np.ndarray | None) -> list[str]:
    """Notes on R-hat, the effective sample size and divergences. `table` is a posterior's summary."""
    notes = []
    rows = table[table.index.isin(names) | table["rhat"].notna()]
    if len(unconverged := rows[~(rows["rhat"] <= _MAX_RHAT)]):
        notes.append(
            f"The chains have not converged: R-hat is above {_MAX_RHAT} for {listed(unconverged.index)} (up to "
            f"{unconverged['rhat'].fillna(math.inf).max():.2f}). Do not use these results yet. Raise warmup= and "
            "draws=, try another sampler, or fix values that the data do not determine."
        )
    elif len(few := rows[rows["ess"] < _MIN_ESS]):
        notes.append(
            f"The chains may not have converged: they hold as few as {few['ess'].min():.0f} effective draws of "
            f"{listed(few.index)}, which is too few for intervals. Raise draws=."
        )
    if diverging is not None and diverging.mean() > _MAX_DIVERGENT:
        notes.append(
            f"{diverging.sum():,} of {diverging.size:,} NUTS iterations diverged, so a narrow part of the posterior "
            "may be missed. Compare with another sampler, tighten the priors, or fix poorly determined values."
        )
    return notes


@safeguarded("The check of the posterior's tails")
def tail_notes(chains: dict[str, np.ndarray]) -> list[str]:
    """A note on tails that the draws cover poorly, which R-hat and the bulk ESS do not show."""
    poor = [name for name, draws in chains.items() if _is_tail_poor(draws) or _is_tail_poor(-draws)]
    if not poor:
        return []
    return [
        f"The posterior of {listed(poor, 40)} has a long or poorly sampled tail, which a sampler can miss in part even "
        "when R-hat is good. The median is sounder than the mean, the sd and the outer quantiles. Raise draws=, "
        "compare with another seed or sampler, or use a prior with a lighter tail."
    ]


def _is_tail_poor(draws: np.ndarray) -> bool:
    """Whether the upper tail has too few effective draws. Its ESS is the tail ESS of Vehtari et al. (2021)."""
    from arviz_stats.base import array_stats

    median, shoulder, edge, far = np.quantile(draws, [0.5, 0.9, 0.975, 0.99])
    if shoulder - median <= 1e-12 * abs(median):
        return False
    with np.errstate(all="ignore"):
        ess = array_stats.ess((draws >= edge).astype(float), chain_axis=0, draw_axis=1, method="mean")
    is_heavy = far - median > _HEAVY_TAIL * (shoulder - median)
    return bool(ess < (_MIN_HEAVY_TAIL_ESS if is_heavy else _MIN_TAIL_ESS))


@safeguarded("The comparison of the posterior with the priors")
def prior_notes(problem: Problem, values: np.ndarray) -> list[str]:
    """Notes on posteriors that press on a bound or repeat their prior. `values` is draws by names."""
    if not problem.likelihood.size:
        return []
    values = values[:: max(1, len(values) // 8000)]
    piled, like_prior = [], []
    conditional = {problem.names[prior.column] for prior in problem.conditionals}
    for name, prior, draws in zip(problem.names, problem.priors, values.T, strict=True):
        if name in conditional:
            continue
        ranks = prior.scipy_distribution.cdf(draws)  # uniform, if the data say nothing
        if ranks.std() > 0.8 * _UNIFORM_SD and abs(ranks.mean() - 0.5) < 0.15:
            like_prior.append(name)
            continue
        for bound, share in zip(prior.support, (ranks, 1 - ranks), strict=True):
            # A pile is as dense at the bound as further in. A posterior that is merely small falls to nothing there.
            near, middle = np.quantile(share, [0.02, 0.5])
            if math.isfinite(bound) and middle < 0.2 and near <= 0.07 * middle:
                piled.append(f"{name} at {bound:g}")
    notes = []
    if piled:
        notes.append(
            f"The posterior is piled on a bound: {listed(piled, 40)}. The data limit such a value on one side only. "
            "Widen its prior if it could lie beyond the bound, or else report the other limit alone."
        )
    if like_prior:
        notes.append(
            f"The data do not determine {listed(like_prior, 40)}: the posterior is nearly the prior. Report such a "
            "value as assumed, not as estimated."
        )
    return notes


@safeguarded("The check of the fit against the data")
def data_notes(problem: Problem, values: np.ndarray) -> list[str]:
    """Notes on the observations and their noise, at the best `values`."""
    likelihood, notes = problem.likelihood, []
    if cumulative := [s.output.label for s in likelihood.series if s.is_cumulative and len(s.values) > 1]:
        notes.append(
            f"The cumulative counts in {listed(cumulative)} are treated as independent, although each holds all those "
            "before it, so intervals are too narrow. Fit the new cases in each interval instead, with Incidence."
        )
    means = likelihood.forward_model(values[None])
    for series, mean, scale in zip(likelihood.series, means, likelihood.scales(values[None], means), strict=True):
        notes += residual_notes(series, mean, scale, len(values))
        if (
            likelihood.forward_model.system.structure.order is not None
            and series.is_incidence
            and is_below_zero(mean).any()
        ):
            notes.append(
                f"The fitted {series.output.label} is negative in {is_below_zero(mean).sum()} of {mean.size} rows, "
                "since under a Caputo derivative a count falls once its flow has faded. Fit the rows before then, or "
                "observe a compartment or the formula of the flux."
            )
    for series, reporting, mean in zip(likelihood.series, likelihood.forward_model.reporting, means, strict=True):
        if reporting.delay is not None and series.is_incidence:
            notes += _late_start_notes(series, reporting.delay, problem.clock.start, values, mean[0])
    least_squares = [likelihood.series[position] for position in likelihood.least_squares]
    spreads = {series.output.label: float(np.std(series.values)) for series in least_squares}
    if len(spreads) > 1 and max(spreads.values()) > _UNLIKE_SPREADS * min(spreads.values()):
        notes.append(
            f"Least squares gives {listed(spreads)} one sd, although they differ greatly in size, so the largest "
            "decides the fit. Give each its own, with Gaussian(sd) and sd in estimate=."
        )
    return notes


def _late_start_notes(
    series: DataSeries, delay: Delay, start: float, values: np.ndarray, mean: np.ndarray
) -> list[str]:
    """A note if the first reports, most of which are of events before the start, are far more than the fit expects."""
    weights = delay.weights(series.ends[-1] - start)
    early = series.begins - start < weights.lags @ weights(values[None])[0]
    seen, expected = series.values[early].sum(), mean[early].sum()
    if not seen > _LATE_START_RATIO * expected + _LATE_START_EXCESS:
        return []
    return [
        f"The first rows of {series.output.label} hold {seen:,.0f} where the fit expects {expected:,.0f}. With this "
        "delay they report events from before the start, which the model does not count, so the estimates are "
        "biased. Start earlier by the longest likely delay, or make those rows blank (NaN)."
    ]


def failure_notes(problem: Problem, failed: int, tried: int) -> list[str]:
    """A note if the model could not be solved at some of the points that a sampler tried."""
    if not failed:
        return []
    reason = problem.likelihood.forward_model.last_failure.rstrip(".")
    return [
        f"The model could not be solved at {failed:,} of {tried:,} points, which were rejected"
        f"{f' (the last: {reason})' if reason else ''}. If such values are plausible, the result is biased against "
        "them. If not, narrow the ranges in estimate=."
    ]
