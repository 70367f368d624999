"""How often 90% posterior intervals cover a reporting delay, a change point and a pooled mean, on synthetic data.

Each truth is drawn from the priors, so a correct sampler covers it 90% of the time (Cook, Gelman and Rubin 2006).
The data come from SciPy and NumPy, and share no code with the fit. Last, PSIS-LOO is set beside refitting.

Name some of the parts to run only those: python benchmarks/surveillance_coverage.py delay loo
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint

import compartments as cm

STUDIES, LOW, HIGH = 100, 83, 97
PEOPLE, SEEDED, GAMMA = 10_000, 10, 0.2
DAYS, TOWNS = np.arange(0, 57, 4), ["a", "b", "c", "d"]
SIR = cm.load("sir").with_values(S=PEOPLE - SEEDED, I=SEEDED, gamma=GAMMA)
CASES, BETA = cm.Incidence("cases"), cm.LogNormal(np.log(0.45), 0.15)


def infected_by(times, beta, change=np.inf, later=0.0):
    """The running total of infections. From the time `change` on, `later` takes the place of `beta`."""

    def rates(y, t):
        infections = (beta if t < change else later) * y[0] * y[1] / PEOPLE
        return [-infections, infections - GAMMA * y[1]]

    susceptible = odeint(rates, [PEOPLE - SEEDED, SEEDED], times, rtol=1e-10, atol=1e-10, mxstep=10_000)[:, 0]
    return susceptible[0] - susceptible


def counts(totals, rng):
    return pd.Series(rng.poisson(np.diff(totals)), index=DAYS[1:])


def draw(prior, rng):
    return prior.scipy_distribution.rvs(random_state=rng)


def delay(rng):
    priors = {"beta": BETA, "mean": cm.LogNormal(np.log(7), 0.3), "shape": cm.LogNormal(np.log(4), 0.3)}
    beta, mean, shape = (draw(prior, rng) for prior in priors.values())
    fine = np.linspace(0, DAYS[-1], 5601)
    arrived = stats.gamma(shape, scale=mean / shape).cdf(DAYS[:, None] - (fine[1:] + fine[:-1]) / 2)
    reports = counts(arrived @ np.diff(infected_by(fine, beta)), rng)
    observation = cm.Observation(CASES, reports, delay=cm.Gamma("shape", "shape / mean"))
    return cm.Fitter(SIR, [observation], priors), "mean", mean


def change_point(rng):
    priors = {"before": BETA, "day": cm.Uniform(10, 22), "after": cm.LogNormal(np.log(0.18), 0.15)}
    before, day, after = (draw(prior, rng) for prior in priors.values())
    model = SIR.with_values(beta=cm.Steps({0: cm.Parameter("before"), cm.Parameter("day"): cm.Parameter("after")}))
    observation = cm.Observation(CASES, counts(infected_by(DAYS, before, day, after), rng))
    return cm.Fitter(model, [observation], priors), "day", day


def pooled_mean(rng):
    priors = {"mu": cm.Normal(np.log(0.45), 0.2), "tau": cm.LogNormal(np.log(0.15), 0.4)}
    mu, tau = (draw(prior, rng) for prior in priors.values())
    values = {"S": [PEOPLE - SEEDED] * len(TOWNS), "I": [SEEDED] * len(TOWNS)}
    model = SIR.stratify("town", TOWNS, mixing="within", values=values)
    observations = [
        cm.Observation(cm.Incidence(f"cases_{town}"), counts(0.05 * infected_by(DAYS, beta), rng), reporting=0.05)
        for town, beta in zip(TOWNS, rng.lognormal(mu, tau, len(TOWNS)), strict=True)
    ]
    return cm.Fitter(model, observations, priors | {"beta": cm.LogNormal("mu", "tau")}), "mu", mu


def coverage(study):
    rng, covered, unconverged = np.random.default_rng(1), 0, 0
    for seed in range(STUDIES):
        fitter, name, truth = study(rng)
        posterior = fitter.sample("emcee", warmup=200, draws=600, seed=seed, progress=False)
        low, high = posterior.draws[name].quantile([0.05, 0.95])
        covered += low <= truth <= high
        unconverged += posterior.summary().loc[name, "rhat"] > 1.05
    verdict = "met" if LOW <= covered <= HIGH else "MISSED"
    print(f"{study.__name__}: covered {covered} of {STUDIES} times (target {LOW} to {HIGH}: {verdict})")
    print(f"  {unconverged} of these short runs had an R-hat above 1.05 for {name}", flush=True)


def loo_beside_refitting():
    """The boarding school's 14 days, each left out in turn."""
    model, cases = cm.load("sir").with_values(S=762, I=1), cm.load_cases("boarding_school")
    priors = {"beta": cm.Normal(2, 1, low=0), "gamma": cm.Normal(0.4, 0.5, low=0), "k": cm.Exponential(5)}

    def posterior(data):
        observation = cm.Observation("I", data, noise=cm.NegativeBinomial("k"))
        return cm.Fitter(model, [observation], priors, start="1978-01-21").sample(seed=1, progress=False)

    table = posterior(cases).loo().pointwise
    table["refitted"] = [
        posterior(cases.where(cases.index != day)).predictive().score(cases)["log_score"] for day in cases.index
    ]
    print(table.round(2))
    print(f"elpd: {table['elpd'].sum():.2f} by PSIS-LOO, and {table['refitted'].sum():.2f} by refitting")


def main():
    warnings.simplefilter("ignore", cm.CompartmentsWarning)
    studies = {study.__name__: study for study in (delay, change_point, pooled_mean)}
    for part in sys.argv[1:] or [*studies, "loo"]:
        if part == "loo":
            loo_beside_refitting()
        else:
            coverage(studies[part])


if __name__ == "__main__":
    main()
