"""Runs of fractional models, by both solvers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import compartments as cm
from compartments import Cumulative, Incidence, Parameter, Steps, load
from tests.caputo import mittag_leffler_decay, product_integration
from tests.support import reference, reference_model

SIR = load("sir")
TIMES = np.arange(0.0, 61, 10)


def sir_rates(beta):
    return lambda t, y: np.array([-1, 1, 0]) * beta(t, y) * y[0] * y[1] / 1000 + np.array([0, -0.1, 0.1]) * y[1]


@pytest.mark.parametrize("name", ["caputo_decay", "caputo_seir"])
def test_references(name):
    model, cases = reference_model(name).fractional("alpha"), reference(name)["orders"]
    times = cases[0]["trajectory"]["t"]
    runs = model.simulate_many({"alpha": [case["order"] for case in cases]}, times)
    for row, case in enumerate(cases):
        run = model.with_values(alpha=case["order"]).simulate(times)
        for compartment, expected in case["trajectory"]["y"].items():
            assert_allclose([run[compartment], runs[compartment][row]], [expected] * 2, atol=1e-6 * max(expected))
        if "r0" in case:
            assert model.with_values(alpha=case["order"]).r0().value == pytest.approx(case["r0"], rel=1e-9)


def test_decay_over_eight_decades_at_any_order():
    model = reference_model("caputo_decay").fractional("alpha")
    orders, times = [0.1, 0.3, 0.6, 0.99], np.geomspace(1e-3, 1e5, 9)
    expected = np.array([[100 * mittag_leffler_decay(order, 0.2 * time) for time in times] for order in orders])
    assert_allclose(model.simulate_many({"alpha": orders}, times, outputs=["I"])["I"], expected, rtol=1e-6)
    assert_allclose(model.with_values(alpha=0.3).simulate(times)["I"], expected[1], rtol=1e-6)


def test_order_one_is_the_ordinary_model_down_to_its_troughs():
    model, ordinary = SIR.fractional(1), SIR.simulate([50, 1000])["I"]
    assert ordinary.iloc[-1] < 1e-30
    assert_allclose(model.simulate([50, 1000])["I"], ordinary, rtol=1e-12)
    assert_allclose(model.simulate_many({"alpha": [1]}, [50, 1000], outputs=["I"])["I"][0], ordinary, rtol=1e-5)


def test_gradients_by_the_order_up_to_one():
    runs = SIR.fractional(0.9).simulate_many({"alpha": [0.7, 1]}, TIMES, outputs=["I"], gradients=True, rtol=1e-6)

    def infectious(order):
        return product_integration(sir_rates(lambda t, y: 0.3), [999, 1, 0], order, TIMES, steps=20)[:, 1]

    for order, found in zip([0.7, 1], runs.gradient("I", "alpha"), strict=True):
        expected = (infectious(order + 1e-4) - infectious(order - 1e-4)) / 2e-4
        assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_a_step_after_a_late_start_with_its_counts_and_peak():
    model = SIR.with_values(beta=Steps({0: 0.5, 130: 0.05})).fractional(0.9)
    expected = product_integration(sir_rates(lambda t, y: 0.5 if t < 30 else 0.05), [999, 1, 0], 0.9, TIMES)
    outputs = ["I", Cumulative("recoveries"), Incidence("cases"), cm.Peak("I")]
    runs = model.simulate_many({"gamma": [0.1]}, 100 + TIMES, start=100, outputs=outputs)
    run = pickle.loads(pickle.dumps(model.simulate(100 + TIMES, start=100)))
    assert_allclose([run["I"], runs["I"][0]], [expected[:, 1]] * 2, rtol=1e-5)
    assert run[cm.Peak("I")] == pytest.approx(runs[cm.Peak("I")][0], rel=1e-6)
    assert_allclose([run[outputs[1]], runs[outputs[1]][0]], [expected[:, 2]] * 2, rtol=1e-5)
    with pytest.warns(cm.CompartmentsWarning, match="falls after time 130"):
        incidence = run[outputs[2]]
    assert_allclose([incidence, runs[outputs[2]][0]], [-np.diff(expected[:, 0], prepend=999)] * 2, atol=2e-3)


def test_a_trigger_acts_as_a_step_at_the_time_that_it_fires():
    triggered = SIR.with_values(beta=cm.Triggered(0.4, 0.2, on="R > 50")).fractional(0.9)
    run = triggered.simulate(TIMES)
    [began] = run.measures["began"]
    stepped = SIR.with_values(beta=Steps({0: 0.4, Parameter("day", began): 0.2})).fractional(0.9)
    same = stepped.simulate_many({"day": [began]}, sorted([began, *TIMES]), outputs=["R"])["R"][0]
    assert_allclose(same, sorted([50, *run["R"]]), rtol=1e-6)
    assert_allclose(triggered.simulate_many({"gamma": [0.1]}, TIMES, outputs=["R"])["R"][0], run["R"], rtol=1e-6)


def test_an_order_out_of_range_fails_its_own_run():
    with pytest.warns(cm.CompartmentsWarning, match="at most 1"):
        runs = SIR.fractional(Parameter("q", 0.9)).simulate_many({"q": [0.9, 1.1, 0]}, TIMES, outputs=["I"])
    assert np.isnan(runs["I"][:, -1]).tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
def test_a_fit_recovers_the_order_and_says_when_its_incidence_is_negative():
    model = SIR.with_values(beta=0.8).fractional(0.9)
    counts = model.simulate_many({"alpha": [0.8]}, np.arange(5, 81, 5), outputs=[Incidence("cases")])[
        Incidence("cases")
    ]
    data = pd.Series(np.maximum(counts[0], 0).round(), np.arange(5, 81, 5))
    fit = cm.Fitter(model, cm.Observation(Incidence("cases"), data, noise=cm.Poisson()), {"alpha": (0.6, 1)}).optimize(
        seed=1
    )
    assert fit.values["alpha"] == pytest.approx(0.8, abs=0.005)
    assert any("is negative in" in note for note in fit.notes)
