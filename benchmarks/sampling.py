"""Effective samples per CPU second, beside Stan and beside emcee over a hand-written likelihood.

All sides have the same model, priors and tolerance. Times include warm-up; ours also include building the Fitter,
compiling the model, the search for the mode, R0 and the diagnostics. Imports and compiling that is done only once are
left out, and so is all of Stan's compiling. The effective sample size is the least among the estimated values.
Run it from the project's folder, as python -m benchmarks.sampling [school] [walk]. stan_peer.py says what Stan needs.
"""

import os
import sys
import warnings

import emcee
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.integrate import solve_ivp
from scipy.special import gammaln

from benchmarks import stan_peer
from compartments import CompartmentsWarning, load_cases
from tests.fitting import studies

SEEDS = (1, 2, 3)
CASES = load_cases("boarding_school")
IN_BED, DAYS = CASES.to_numpy(), np.arange(1, 15)


def log_posterior(values):
    beta, gamma, k = values
    if min(values) <= 0:
        return -np.inf

    def change(t, y):
        infections = beta * y[0] * y[1] / 763
        return [-infections, infections - gamma * y[1], gamma * y[1]]

    mean, size = solve_ivp(change, (0, 14), [762, 1, 0], "LSODA", DAYS, rtol=1e-6, atol=1e-6).y[1], 1 / k
    terms = gammaln(IN_BED + size) - gammaln(size) + IN_BED * np.log(mean / (mean + size)) - size * np.log1p(mean * k)
    return terms.sum() - (beta - 2) ** 2 / 2 - (gamma - 0.4) ** 2 / 0.5 - 5 * k


def by_hand(seed, walkers=16, warmup=100, draws=500):
    """The least effective sample size, with emcee's default move and a start at the known answer."""
    starts = [1.73, 0.54, 0.12] * (1 + 0.02 * np.random.default_rng(seed).standard_normal((walkers, 3)))
    sampler = emcee.EnsembleSampler(walkers, 3, log_posterior)
    sampler.run_mcmc(emcee.State(starts, random_state=np.random.RandomState(seed).get_state()), warmup + draws)
    return array_stats.ess(sampler.get_chain(discard=warmup), chain_axis=1, draw_axis=0).min()


def cpu_seconds():
    """Of this process, and of those that it has waited for, as it does for Stan's chains."""
    return sum(os.times()[:4])


def rate(label, sample, seeds, stan=None, target=None):
    """Print and give the effective samples a second, over all the seeds."""
    began = cpu_seconds()
    ess = np.mean([sample(seed) for seed in seeds])
    seconds = (cpu_seconds() - began) / len(seeds)
    ratio = f"{ess / seconds / stan:8.1f} times Stan's" if stan else ""
    print(f"{label:24}{ess:8.0f}{seconds:9.2f}{ess / seconds:9.0f}{ratio}{f' (target {target})' if target else ''}")
    return ess / seconds


def compare(make_fitter, stans, stans_names, targets, seeds, reference=None):
    def theirs(seed):
        draws = stans(seed)
        return min(array_stats.ess(draws[name], chain_axis=0, draw_axis=1) for name in stans_names)

    print(f"{'':24}{'ESS':>8}{'seconds':>9}{'ESS/s':>9}")
    stan = rate("Stan", theirs, seeds)
    for method, target in targets.items():
        tables = []

        def ours(seed, method=method, tables=tables):
            tables.append(make_fitter().sample(method, seed=seed, progress=False).summary().drop("R0"))
            return tables[-1]["ess"].min()

        make_fitter().sample(method, draws=10, warmup=10, progress=False)
        rate(f'sample("{method}")', ours, seeds, stan, target)
        for table in tables if reference is not None else ():
            errors, ratios = (table["mean"] - reference["mean"]) / reference["std"], table["sd"] / reference["std"]
            print(
                f"    means within {errors.abs().max():.2f} sd of Stan's, sds {ratios.min():.2f} to {ratios.max():.2f} "
                f"times its, R-hat up to {table['rhat'].max():.3f}"
            )


def school():
    targets = {"emcee": 8, "metropolis": None, "nuts": 4}
    compare(studies.school, stan_peer.school(IN_BED.astype(int)), ["beta", "gamma", "k"], targets, SEEDS)
    rate("emcee over solve_ivp", by_hand, SEEDS[:1])


def walk():
    cases = pd.read_csv(studies.REFERENCE / "random_walk.csv")["cases"].to_numpy()
    names = ["sd", "k", *(f"beta[{week}]" for week in range(1, 21))]
    targets = {"nuts": 3, "emcee": None, "metropolis": None}
    compare(studies.weekly_walk, stan_peer.walk(cases), names, targets, SEEDS[:1], studies.stans_weekly_walk())


if __name__ == "__main__":
    warnings.simplefilter("ignore", CompartmentsWarning)
    for case in sys.argv[1:] or ["school", "walk"]:
        print(case)
        {"school": school, "walk": walk}[case]()
