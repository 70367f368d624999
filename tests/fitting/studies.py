"""Fitting problems that several tests and the benchmarks share."""

import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from compartments import (
    Birth,
    Compartment,
    CompartmentsWarning,
    Death,
    Exponential,
    Fitter,
    Gaussian,
    Incidence,
    LogGaussian,
    LogNormal,
    Model,
    NegativeBinomial,
    Normal,
    Observation,
    Parameter,
    Population,
    RandomWalk,
    load,
    load_cases,
)
from tests.support import shared_data

SCHOOL_START = "1978-01-21"
REFERENCE = Path(__file__).parents[1] / "reference" / "fitting"


@contextmanager
def quietly():
    """For a test that reads a result's notes, or is not about them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompartmentsWarning)
        yield


def said(result, words):
    return any(words in note for note in result.notes)


def school_model():
    return load("sir").with_values(S=762, I=1)


def school_least_squares():
    observation = Observation("I", load_cases("boarding_school"), noise=Gaussian())
    return Fitter(school_model(), [observation], estimate={"beta": (0, 5), "gamma": (0, 2)}, start=SCHOOL_START)


def school():
    """The Stan case study of Grinsztajn, Semenova, Margossian and Riou (2021)."""
    observation = Observation("I", load_cases("boarding_school"), noise=NegativeBinomial(Parameter("k", 0.1)))
    priors = {"beta": Normal(2, 1, low=0), "gamma": Normal(0.4, 0.5, low=0), "k": Exponential(rate=5)}
    return Fitter(school_model(), [observation], estimate=priors, start=SCHOOL_START)


@cache
def school_posterior(method):
    return school().sample(method, seed=1, **({"chains": 2, "warmup": 300} if method == "nuts" else {}))


def lynx_hare():
    """posteriordb's hudson_lynx_hare-lotka_volterra."""
    table = pd.read_csv(shared_data("lynx_hare.csv"), index_col="year")
    alpha, beta, gamma, delta = (Parameter(name) for name in ("alpha", "beta", "gamma", "delta"))
    hare, lynx = Compartment("hare", 10), Compartment("lynx", 10)
    flows = [
        Birth(hare, flux=alpha * hare),
        Death(hare, rate=beta * lynx),
        Birth(lynx, flux=delta * hare * lynx),
        Death(lynx, rate=gamma),
    ]
    model = Model("lynx and hare", [Population("hares", [hare]), Population("lynxes", [lynx])], flows, time_unit="year")
    priors = dict.fromkeys(["alpha", "gamma"], Normal(1, 0.5, low=0))
    priors |= dict.fromkeys(["beta", "delta"], Normal(0.05, 0.05, low=0))
    priors |= dict.fromkeys(["hare", "lynx"], LogNormal(np.log(10), 1))
    priors |= dict.fromkeys(["sigma_hare", "sigma_lynx"], LogNormal(-1, 1))
    observations = [Observation(name, table[name], noise=LogGaussian(f"sigma_{name}")) for name in ("hare", "lynx")]
    return Fitter(model, observations, estimate=priors, start=1900)


def weekly_walk():
    """See tests/reference/fitting/README.md."""
    cases = pd.read_csv(REFERENCE / "random_walk.csv", index_col="day")["cases"]
    walk = RandomWalk(Parameter("first", 0.3), Parameter("sd", 0.1), every=7)
    model = load("sir").with_values(S=999_900, I=100, gamma=0.2, beta=walk)
    priors = {"first": LogNormal(-1.2, 0.5), "sd": Normal(0, 0.3, low=0), "k": Exponential(5)}
    return Fitter(model, Observation(Incidence("cases"), cases, noise=NegativeBinomial("k")), priors)


def stans_weekly_walk():
    """Stan's means and sds, under this package's names."""
    names = {"b[1]": "first"} | {f"b[{step + 1}]": f"beta_step_{step}" for step in range(1, 20)}
    return pd.read_csv(REFERENCE / "random_walk_posterior.csv", index_col=0).rename(names)


def inflow(flux=None, time_unit="day"):
    """X' = a from X = 0, so that every count is a times a length of time."""
    X = Compartment("X")
    birth = Birth(X, flux=Parameter("a", 10) if flux is None else flux, name="cases")
    return Model("inflow", [Population("all", [X])], [birth], time_unit=time_unit)


def xinjiang_years():
    monthly = pd.read_csv(shared_data("vl_xinjiang_monthly.csv"))
    yearly = monthly["cases"].fillna(0).groupby(pd.PeriodIndex(monthly["month"], freq="M").asfreq("Y")).sum()
    return yearly.iloc[:13]
