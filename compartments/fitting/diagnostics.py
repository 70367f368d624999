"""What a user must be told of a fit: convergence, the priors' part in it, and how it sits with the data."""

import math

import numpy as np
import pandas as pd

from compartments.errors import listed
from compartments.fitting.noise import FLOOR, Gaussian, Poisson
from compartments.fitting.observation_times import format_time
from compartments.fitting.problem import Problem

_MAX_RHAT = 1.05
_MIN_ESS = 200
_MAX_DIVERGENT = 0.005  # as a share of NUTS iterations
_UNIFORM_SD = 1 / math.sqrt(12)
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


def prior_notes(problem: Problem, values: np.ndarray) -> list[str]:
    """Notes on posteriors that press on a bound or repeat their prior. `values` is draws by names."""
    if not problem.likelihood.size:
        return []
    values = values[:: max(1, len(values) // 8000)]
    piled, like_prior = [], []
    for name, prior, draws in zip(problem.names, problem.priors, values.T, strict=True):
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


def data_notes(problem: Problem, values: np.ndarray) -> list[str]:
    """Notes on the observations and their noise, at the best `values`."""
    likelihood, notes = problem.likelihood, []
    if cumulative := [s.output.label for s in likelihood.series if s.is_cumulative and len(s.values) > 1]:
        notes.append(
            f"The cumulative counts in {listed(cumulative)} are treated as independent, although each holds all those "
            "before it, so intervals are too narrow. Fit the new cases in each interval instead, with Incidence."
        )
    means = likelihood.forward_model(values[None])
    spreads = {}
    for position, (series, (mean,)) in enumerate(zip(likelihood.series, means, strict=True)):
        noise, label = series.noise, series.output.label
        impossible = (mean <= FLOOR) & (series.values > 0)
        if impossible.any() and not isinstance(noise, Gaussian):
            notes.append(
                f"The model gives 0 for {label} at {format_time(series.index[impossible][0])}, where the data have "
                f"{series.values[impossible][0]:g}. This noise makes that impossible, so the fit and its likelihood "
                "cannot be trusted. Check the start and the initial values, or let infections come from outside."
            )
        elif isinstance(noise, Poisson) and (degrees_of_freedom := len(mean) - len(values)) > 2:
            # Pearson's statistic. It must be twice what Poisson noise gives, and five of its sds above that.
            dispersion = float(((series.values - mean) ** 2 / np.maximum(mean, 1)).sum()) / degrees_of_freedom
            if dispersion > max(2, 1 + 5 * np.sqrt(2 / degrees_of_freedom)):
                notes.append(
                    f"The data for {label} vary {dispersion:,.1f} times as much about the fit as Poisson noise "
                    "allows, so intervals are too narrow. Use NegativeBinomial(k) and estimate k, or improve the model."
                )
        if position in likelihood.least_squares:
            spreads[label] = float(np.std(series.values))
    if len(spreads) > 1 and max(spreads.values()) > _UNLIKE_SPREADS * min(spreads.values()):
        notes.append(
            f"Least squares gives {listed(spreads)} one sd, although they differ greatly in size, so the largest "
            "decides the fit. Give each its own, with Gaussian(sd) and sd in estimate=."
        )
    return notes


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
