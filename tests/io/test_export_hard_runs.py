"""Runs that a plain call to a solver gets wrong. An export gives the right answer, or raises."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.special import i0e

from compartments import (
    Birth,
    Compartment,
    Death,
    Flow,
    Interpolated,
    Model,
    Parameter,
    Population,
    Pulse,
    Seasonal,
    Steps,
    load,
    time,
    to_sbml,
)
from tests.support import exported_script

SIR = load("sir")


def by_script(model, name, times):
    return exported_script(model)["simulate"](times)[name]


def by_roadrunner(model, name, times):
    pytest.importorskip("libsbml")
    runner = pytest.importorskip("roadrunner").RoadRunner(to_sbml(model))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.timeCourseSelections = [name]
    return runner.simulate(times=[float(t) for t in times])[:, 0]


def when(condition):
    return sympy.Piecewise((0.01, condition), (0, True))


AGE, SEASON = Compartment("age"), Parameter("T", Seasonal(20, 0.5, 365, peak=200))
RECORDED = Parameter("T", Interpolated({0: 10, 300: 40, 730: 40}))
DAY = sympy.Mod(time, 365)
# Each rate, with its integral over two years.
WINDOWS = {
    "temperature": (0.002 * sympy.Max(0, (SEASON - 24) * (28 - SEASON)), -2 * np.log(0.72944)),
    "multiplied out": (0.002 * sympy.Max(0, 52 * SEASON - SEASON**2 - 672), -2 * np.log(0.72944)),
    "recorded temperature": (sympy.Max(0, 52 * RECORDED - RECORDED**2 - 675.75), 10 / 6),
    "crest": (when(SEASON > 29.999), 0.01 * 2 * 365 / np.pi * np.arccos(0.9999)),
    "near a level": (when(abs(SEASON - 20) < 0.1), 0.01 * 4 * 365 / np.pi * np.arcsin(0.01)),
    "campaign": (when(sympy.Mod(time, 90) < 1), 0.09),
    "late in the year": (when((DAY > 200) & (DAY < 201)), 0.02),
    "by floor": (when(time - 90 * sympy.floor(time / 90) > 89), 0.08),
    "parabola": (sympy.Max(0, 1 - (time - 400) ** 2), 4 / 3),
    "bell": (0.1 * sympy.exp(-((time - 400) ** 2)), 0.1 * np.sqrt(np.pi)),
    "smooth spell": (0.01 * (sympy.tanh(time - 400) - sympy.tanh(time - 405)), 0.1),
    "bell in temperature": (sympy.exp(-100 * (RECORDED - 26) ** 2), np.sqrt(np.pi)),
    "birth pulse": (0.01 * sympy.exp(-130 * sympy.cos(sympy.pi * time / 365) ** 2), 7.3 * i0e(65)),
    "of the state": (when((AGE > 500) & (AGE < 501)), 0.01),
    "of the state, multiplied out": (sympy.Max(0, 1000 * AGE - AGE**2 - 249_999), 4 / 3),
}


@pytest.mark.parametrize("solve", [by_script, by_roadrunner])
@pytest.mark.parametrize("name", WINDOWS)
def test_no_window_is_stepped_over(name, solve):
    rate, integral = WINDOWS[name]
    places = [Population("flies", [Compartment("eggs", 1000), Compartment("adults")]), Population("clock", [AGE])]
    model = Model("eggs", places, [Flow("eggs", "adults", rate=rate), Birth(AGE, flux=1)])
    assert solve(model, "adults", [0, 730])[-1] == pytest.approx(1000 * -np.expm1(-integral), rel=1e-4)


@pytest.mark.parametrize("solve", [by_script, by_roadrunner])
def test_a_repeating_campaign_during_an_epidemic(solve):
    model = SIR.extend(flows=[Flow("S", "R", rate=10 * when(sympy.Mod(time, 90) < 1))])
    assert solve(model, "S", [0, 33, 100, 400])[-1] == pytest.approx(50.31, rel=1e-3)


@pytest.mark.parametrize("solve", [by_script, by_roadrunner])
def test_times_that_differ_by_round_off_are_one_time(solve):
    months = [k / 12 for k in range(24)]
    pulses = [Pulse("S", "R", fraction=0.1, times=times) for times in (np.arange(0, 2, 1 / 12), months)]
    model = SIR.with_values(I=0, beta=Steps({t: 0.3 + t / 100 for t in months})).extend(flows=pulses)
    assert solve(model, "S", [0, 2])[-1] == pytest.approx(999 * 0.9**48)


@pytest.mark.parametrize("reopening", [300, 3000])
def test_script_follows_a_trough(reopening):
    def in_logarithms(t, y, beta):
        return [-beta * y[0] * np.exp(y[1]) / 1000, beta * y[0] / 1000 - 0.1]

    end, y = 1.2 * reopening, [999, 0]
    for beta, span in [(0.3, (0, 10)), (0, (10, reopening)), (0.6, (reopening, end))]:
        y = solve_ivp(in_logarithms, span, y, args=(beta,), rtol=1e-11, atol=1e-11).y[:, -1]
    model = SIR.with_values(beta=Steps({0: 0.3, 10: 0, reopening: 0.6}))
    assert by_script(model, "I", [0, end])[-1] == pytest.approx(np.exp(y[1]), rel=1e-4)


def test_script_does_not_stall_between_the_waves_of_measles():
    seir, mu = load("seir").with_values(S=3e5, R=7e5, I=10, beta=2, gamma=0.2), 1 / 70 / 365
    names = exported_script(seir.extend(flows=[Birth("S", flux=mu * seir["N"]), Death("people", rate=mu)]))
    derivatives, calls = names["derivatives"], iter(range(300_000))
    names["derivatives"] = lambda t, y: (next(calls), derivatives(t, y))[1]
    assert names["simulate"](np.arange(0, 365 * 15, 30))["I"][100:].max() == pytest.approx(10097.8, rel=1e-2)


def test_script_empties_a_compartment_and_stops():
    doses = Flow("S", "R", flux=sympy.Piecewise((20, SIR["S"] > 0), (0, True)))
    assert by_script(SIR.with_values(I=0).extend(flows=[doses]), "R", [100, 10]) == pytest.approx([999, 200])
    leak = Flow("S", "R", flux=sympy.sqrt(SIR["S"]))
    assert by_script(SIR.with_values(I=0).extend(flows=[leak]), "R", [100]) == pytest.approx([999])


def test_script_seeds_no_epidemic_from_round_off():
    fast = [Flow("S", "R", rate=1e4), Flow("R", "S", rate=3e4)]
    assert by_script(SIR.with_values(I=0, beta=1e5).extend(flows=fast), "I", [1000]) == [0]


def test_script_takes_up_infection_that_is_imported_after_it_was_lost():
    model = SIR.with_values(beta=0).extend(flows=[Birth("I", flux=Parameter("imports", Steps({0: 0, 8000: 1})))])
    assert by_script(model, "I", [9000]) == pytest.approx([10])


@pytest.mark.parametrize(
    ("model", "end", "message"),
    [
        (SIR.extend(flows=[Flow("S", "R", flux=20)]), 100, "S is below zero"),
        (SIR.with_values(beta=Steps({0: 0, 8000: 0.6})), 12_000, "too low to follow"),
        (SIR.extend(flows=[Birth("S", flux=SIR["S"] ** 2)]), 100, "cannot get past"),
        (SIR.extend(flows=[Flow("I", "R", rate=100 * when(SIR["I"] > 50))]), 100, "without end"),
        (SIR, -1, "from 0 on"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_script_raises_where_it_has_no_answer(model, end, message):
    with pytest.raises((RuntimeError, ValueError), match=message):
        by_script(model, "S", [0, end])
