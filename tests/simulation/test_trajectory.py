import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from compartments import (
    Compartment,
    CompartmentsError,
    Cumulative,
    Death,
    Incidence,
    Model,
    Parameter,
    Peak,
    PeakTime,
    Population,
    Steps,
    load,
)
from compartments.simulation.solvers.numpy_program import numpy_program
from tests.support import random_model


@pytest.fixture(scope="module")
def run():
    return load("sir").simulate(100)


def test_series_tables_and_text(run):
    frame = run.to_frame()
    assert list(frame.columns) == ["S", "I", "R"] and list(frame.index) == list(range(101))
    assert list(frame.iloc[0]) == [999, 1, 0]
    pd.testing.assert_series_equal(run["I"], frame["I"])
    np.testing.assert_allclose(run["people"], 1000)
    np.testing.assert_allclose(run[Cumulative("cases")], 999 - frame["S"], rtol=1e-7)
    assert list(run[["I/N", Incidence("cases")]].columns) == ["I/N", "Incidence(cases)"]
    assert "Run of 'sir' at 101 times" in repr(run)
    assert pickle.loads(pickle.dumps(run))[Peak("I")] == run[Peak("I")]


@pytest.mark.parametrize(
    ("times", "start", "wanted"),
    [(2.5, 0, [0, 1, 2, 2.5]), (1, -2, [-2, -1, 0, 1]), (range(2, 4), 0, [2, 3]), (0.5, 0, np.linspace(0, 0.5, 101))],
)
def test_times(times, start, wanted):
    np.testing.assert_allclose(load("sir").simulate(times, start=start).times, wanted)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": 0}, "not after the start"),
        ({"times": [3, 2]}, "2 comes after 3"),
        ({"times": [1, 2], "start": 2}, "Give start=1"),
        ({"times": []}, "must be an end time"),
        ({"times": np.nan}, "all finite"),
        ({"times": "365"}, "must be an end time"),
        ({"times": pd.date_range("2020-01-01", periods=3)}, "For dates"),
        ({"times": 1e15}, "GB"),
        ({"times": 5, "start": "2020-01-01"}, "start must be a number"),
        ({"times": 5, "rtol": 0}, "rtol must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(CompartmentsError, match=message):
        load("sir").simulate(**arguments)


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        ("i", "Did you mean 'I'"),
        ("cases", "Incidence"),
        ([Peak("I")], "one number"),
        ("sqrt(I - 5)", "no value at time 0"),
    ],
)
def test_bad_quantities(run, quantity, message):
    with pytest.raises(CompartmentsError, match=message):
        run[quantity]


def test_a_missing_value_is_named():
    X = Compartment("X", 1)
    model = Model("bare", [Population("all", [X])], [Death(X, rate=Parameter("mu"))])
    for attempt in (lambda: model.simulate(1), lambda: model.simulate_many({"X": [1]}, 1)):
        with pytest.raises(CompartmentsError, match="needs a value for mu"):
            attempt()
    assert model.simulate_many({"mu": [1]}, [1])["mu*X"][0, 0] == pytest.approx(np.exp(-1))


def test_the_jacobian_is_the_symbolic_one():
    model = random_model(4)
    system, equations = model._system, numpy_program(model._system.structure)
    numbers = {symbol: system.values[symbol.name] + 1 for symbol in (*model.parameters, *model.compartments)}
    values = np.array([system.values[name] + 1 for name in equations.program.names])
    rates = [system.structure.expand(rate) for rate in system.structure.rates_of_change.values()]
    wanted = [[float(rate.diff(c).xreplace(numbers)) for c in model.compartments] for rate in rates]
    found = equations.jacobian(values, 0, 0, np.array(system.initial_state()) + 1)
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


def test_the_effective_reproduction_number():
    model = load("sir").with_values(beta=Steps({30: 0.2}))
    run, number = model.simulate(60), load("sir").r0()
    wanted = np.where(run.times < 30, 3, 2) * run["S"] / 1000
    np.testing.assert_allclose(run[number], wanted, rtol=1e-8)
    assert (run[Peak(number)], run[PeakTime(number)]) == pytest.approx((2.997, 0), abs=1e-6)
    runs = model.simulate_many({"gamma": [0.1, 0.2]}, 60, outputs=[number, "S"])
    np.testing.assert_allclose(runs[number], np.where(run.times < 30, 3, 2) * runs["S"] / [[1000], [2000]], rtol=1e-8)
    assert model.simulate_many({"gamma": [0.2]}, 60)[Peak(number)] == pytest.approx([2.997 / 2])


def test_r0_by_name_is_the_effective_number():
    model = load("sir")
    run, runs = model.simulate(60), model.simulate_many({"gamma": [0.2]}, 60)
    np.testing.assert_allclose(run["R0"], 3 * run["S"] / 1000, rtol=1e-8)
    assert run["Peak(R0)"] == pytest.approx(2.997)
    np.testing.assert_allclose(runs["R0"], 1.5 * runs["S"] / 1000, rtol=1e-7)
    by_chance = model.simulate_stochastic(5, runs=2, seed=1, outputs=["R0", "S"])
    np.testing.assert_allclose(by_chance["R0"], 3 * by_chance["S"] / 1000)


def test_plots_by_population():
    run = load("vl_kashgar").simulate(13)
    axes = run.plot()
    assert [axis.get_title() for axis in axes[:4]] == ["humans", "sandflies", "dogs", "humans, infected"]
    assert [len(axis.lines) for axis in axes[:4]] == [4, 2, 2, 2] and axes[0].get_xlabel() == "Time (years)"
    assert axes[3].lines[1].get_ydata().max() == pytest.approx(run[Peak("I_h")], rel=1e-3)
    _, mine = plt.subplots(1, 3)
    assert list(run.plot(ax=mine)) == list(mine)
    _, one = plt.subplots()
    assert run.plot(ax=one, log=True) is one and len(one.lines) == 8 and one.get_yscale() == "log"


def test_plots_of_quantities(run):
    curve, dot = run.plot(Peak("I")).lines
    assert (*dot.get_xydata()[0],) == (run[PeakTime("I")], run[Peak("I")])
    np.testing.assert_array_equal(run.plot(Incidence("cases")).lines[0].get_ydata(), run[Incidence("cases")].iloc[1:])
    X = Compartment("X", 1)
    odd = Model("m", [Population(r"$\oops$", [X])], [Death(X, rate=1, name=r"$\no$")]).simulate(2)
    for axis in (odd.plot(), odd.plot(Cumulative(r"$\no$"))):
        axis.figure.canvas.draw()
