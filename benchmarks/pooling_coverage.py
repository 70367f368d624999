"""How often 90% intervals cover the mean and the sd of partly pooled transmission rates, in 100 synthetic studies.

Each truth is drawn from the priors, as in interval_coverage.py, and the outbreaks come from SciPy and NumPy.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import compartments as cm

STUDIES, LOW, HIGH = 100, 83, 97
TOWNS, PEOPLE, GAMMA, DAYS = 4, 1000, 0.1, np.arange(0, 29, 7)
PRIORS = {"beta": cm.LogNormal("mu", "tau"), "mu": cm.Normal(-1.5, 0.3), "tau": cm.Normal(0, 0.2, low=0)}


def weekly_cases(beta, rng):
    def change(y, t):
        infections = beta * y[0] * y[1] / PEOPLE
        return [-infections, infections - GAMMA * y[1]]

    susceptible = odeint(change, [PEOPLE - 1, 1], DAYS, rtol=1e-11, atol=1e-11)[:, 0]
    return pd.Series(rng.poisson(-np.diff(susceptible)), index=DAYS[1:])


def main():
    warnings.simplefilter("ignore", cm.CompartmentsWarning)
    whole = cm.load("sir").with_values(S=TOWNS * (PEOPLE - 1), I=TOWNS, gamma=GAMMA)
    model = whole.stratify("town", TOWNS, mixing="within", values={"beta": [0.2] * TOWNS})
    rng, covered = np.random.default_rng(1), []
    for seed in range(STUDIES):
        truth = {"mu": rng.normal(-1.5, 0.3), "tau": abs(rng.normal(0, 0.2))}
        observations = [
            cm.Observation(cm.Incidence(f"cases_{town}"), weekly_cases(beta, rng))
            for town, beta in enumerate(rng.lognormal(truth["mu"], truth["tau"], TOWNS), 1)
        ]
        fitter = cm.Fitter(model, observations, PRIORS)
        limits = fitter.sample("nuts", warmup=150, chains=1, seed=seed, progress=False).draws.quantile([0.05, 0.95])
        covered.append({name: limits[name].iloc[0] <= value <= limits[name].iloc[1] for name, value in truth.items()})
    for name, count in pd.DataFrame(covered).sum().items():
        verdict = "met" if LOW <= count <= HIGH else "MISSED"
        print(f"{name:4} covered {count} of {STUDIES} times (target {LOW} to {HIGH}: {verdict})")


if __name__ == "__main__":
    main()
