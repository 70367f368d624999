"""Whether draws can be trusted, and what they show of the priors."""

import math

import numpy as np
import pandas as pd

from compartments.errors import listed
from compartments.fitting.problem import Problem

_RHAT = 1.05
_ESS = 200


def describe(draws: np.ndarray) -> dict[str, float]:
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
    notes = []
    rows = table[table.index.isin(names) | table["rhat"].notna()]
    if len(apart := rows[~(rows["rhat"] <= _RHAT)]):
        notes.append(
            f"The chains have not converged: R-hat is above {_RHAT} for {listed(apart.index)} (up to "
            f"{apart['rhat'].fillna(math.inf).max():.2f}). Do not use these results yet. Raise warmup= and draws=, try "
            "another sampler, or fix values that the data do not determine."
        )
    elif len(few := rows[rows["ess"] < _ESS]):
        notes.append(
            f"The chains may not have converged: they hold as few as {few['ess'].min():.0f} effective draws of "
            f"{listed(few.index)}, which is too few for intervals. Raise draws=."
        )
    if diverging is not None and diverging.mean() > 0.005:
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
    piled, unmoved = [], []
    for name, prior, draws in zip(problem.names, problem.priors, values.T, strict=True):
        ranks = prior.scipy_distribution.cdf(draws)  # uniform, if the data say nothing
        if ranks.std() > 0.8 / math.sqrt(12) and abs(ranks.mean() - 0.5) < 0.15:
            unmoved.append(name)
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
    if unmoved:
        notes.append(
            f"The data do not determine {listed(unmoved, 40)}: the posterior is nearly the prior. Report such a value "
            "as assumed, not as estimated."
        )
    return notes
