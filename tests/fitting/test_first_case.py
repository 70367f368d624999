"""Althaus (2014), PLoS Currents Outbreaks: Ebola in West Africa, with the date of the first case estimated."""

import pandas as pd
import pytest
import sympy

import compartments as cm
from compartments import Compartment, Cumulative, Death, Flow, Observation, Parameter
from tests.support import shared_data

beta, k, t0 = Parameter("beta", 0.3), Parameter("k", 0), Parameter("t0", 0)
sigma, gamma, f = Parameter("sigma", 1 / 5.3), Parameter("gamma", 1 / 5.61), Parameter("f", 0.5, bounds=(0, 1))
S, R = Compartment("S", 10**6 - 1), Compartment("R")
E, I = Compartment("E", infected=True), Compartment("I", infected=True)
people = cm.Population("people", [S, E, I, R])
EBOLA = cm.Model(
    "ebola",
    [people],
    [
        cm.Pulse(None, I, number=1, times=t0, name="first"),
        cm.Infection(S, E, rate=beta * sympy.exp(-k * sympy.Max(cm.time - t0, 0)) * I / people.total),
        Flow(E, I, rate=sigma, name="onsets"),
        Flow(I, R, rate=(1 - f) * gamma),
        Death(I, rate=f * gamma, name="deaths"),
    ],
)


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")  # running totals are not independent
@pytest.mark.parametrize(
    ("country", "unknown", "r0"),
    [
        ("Guinea", {k: (0, 0.1)}, 1.51),
        ("SierraLeone", {k: (0, 0.1), t0: (1, 170)}, 2.53),
        ("Liberia", {t0: (1, 170)}, 1.59),
    ],
)
def test_the_published_reproduction_numbers(country, unknown, r0):
    table = pd.read_csv(shared_data("ebola_west_africa_2014.csv"), index_col="Date")
    table.index = pd.to_datetime(table.index, format="%d %b %Y")
    observations = [
        Observation(Cumulative(["first", "onsets"]), table[f"{country}_Cases"]),
        Observation(Cumulative("deaths"), table[f"{country}_Death"]),
    ]
    best = cm.Fitter(EBOLA, observations, {beta: (0.1, 1), f: (0, 1), **unknown}, start="2013-12-02").optimize()
    assert best.summary().loc["R0", "estimate"] == pytest.approx(r0, abs=0.005)
