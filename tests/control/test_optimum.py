"""The optimum, against collocation, closed forms and searches by SciPy."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import compartments as cm
from compartments import CompartmentsError, Cumulative, Flow, OptimalControl, Parameter, load
from tests.support import CONTROL_PROBLEMS, reference, reference_plan

SIR = load("sir").extend(flows=[Flow("S", "R", rate=Parameter("v", 0), name="doses")])


@cache
def solved(name):
    return reference_plan(name).solve()


def at(best, name, times):
    return np.interp(times, best.controls.index, best.controls[name])


def tank(level=1):
    """dX/dt = u - 1."""
    stock = cm.Compartment("X", level)
    flows = [cm.Birth(stock, flux=Parameter("u", 0)), cm.Death(stock, flux=1)]
    return cm.Model("tank", [cm.Population("all", [stock])], flows)


@pytest.mark.parametrize("name", CONTROL_PROBLEMS)
def test_the_references(name):
    spec, best = reference(name), solved(name)
    assert best.cost == pytest.approx(spec["cost"], rel=1e-4 if "switch_times" in spec else 2e-5)
    assert best.cost_without_control == pytest.approx(spec["cost_without_control"], rel=1e-7)
    for control, levels in spec["control"]["u"].items():
        assert_allclose(at(best, control, spec["control"]["t"]), levels, atol=0.02)
    if "pontryagin" in spec:
        expected = spec["pontryagin"]["adjoint_at_start"]
        assert best.adjoints.iloc[0].to_dict() == pytest.approx(expected, rel=5e-3, abs=1e-4)
    final = best.model.simulate(spec["horizon"]).to_frame().iloc[-1].to_dict()
    assert final == pytest.approx(spec["final_state"], rel=5e-3, abs=2e-5 * sum(final.values()))


def test_shadow_prices():
    stock = solved("seir_vaccine_stock").restrictions.loc["u*S"]
    assert stock.tolist() == pytest.approx([2500, 2500, *reference("seir_vaccine_stock")["budget_price"]], rel=1e-3)

    def least_cost(cap):
        """Wait for the cap, and hold I on it until S is 1/2."""
        start = brentq(lambda s: 1 - s + 0.5 * np.log(s / 0.99) - cap, 0.5, 0.99)
        return (start - 0.5 - 0.5 * np.log(2 * start)) / (0.25 * cap)

    price = (least_cost(0.0999) - least_cost(0.1001)) / 0.0002
    assert solved("sir_cap_on_infected").restrictions.loc["I", "price"] == pytest.approx(price, rel=5e-3)


def test_a_linear_cost_switches_once():
    [switch] = reference("sir_bang_bang")["switch_times"]
    assert at(solved("sir_bang_bang"), "u", [switch - 0.1, switch + 0.1]).tolist() == [0.05, 0]


def test_a_final_cost_and_a_cost_below_zero():
    """The best u is constant, and u + 4·(u - 3) = 0."""
    best = OptimalControl(tank(), {"u": (0, 5)}, cost="u**2 - 20", final_cost="4*(X - 3)**2", horizon=1).solve()
    assert_allclose(best.controls["u"], 2.4, rtol=1e-4)
    assert best.cost == pytest.approx(2.4**2 + 4 * 0.6**2 - 20)


def test_a_singular_arc():
    """X falls to 1 as fast as it can, and u = 1 then holds it there."""
    best = OptimalControl(tank(2), {"u": (0, 2)}, cost="(X - 1)**2", horizon=3.1).solve()
    assert best.cost == pytest.approx(1 / 3, rel=2e-5)
    assert_allclose(at(best, "u", [0.5, 2]), [0, 1], atol=0.02)


def test_a_limit_that_holds_a_control():
    best = OptimalControl(SIR, {"v": (0, 0.5)}, cost="I + 100*v**2", horizon=60, limits={"v*S": 20}).solve()
    assert best.model.simulate(60)[cm.Peak("v*S")] == pytest.approx(20, rel=1e-4)


def test_a_limit_on_beds_by_lowering_contact():
    plan = OptimalControl(SIR, {"beta": (0.05, 0.3)}, cost="(0.3 - beta)**2", horizon=100, limits={"I/N": 0.2})
    best = plan.solve()
    assert best.model.simulate(100)[cm.Peak("I")] == pytest.approx(200, rel=1e-4)
    assert at(best, "beta", 90) == pytest.approx(0.3, abs=1e-3)


def test_an_impossible_limit_gives_the_least_that_can_be_reached():
    least = 1 - (1 + np.log(0.99 * 1.6)) / 1.6  # the peak with R0 = 1.6
    spec = reference("sir_cap_on_infected")
    plan = OptimalControl(solved(spec["name"]).model, {"u": (0, 0.2)}, cost="u", horizon=60, limits={"I": 0.05})
    with pytest.raises(CompartmentsError, match="least that can be reached") as raised:
        plan.solve()
    assert float(str(raised.value).split("reached is ")[1][:7]) == pytest.approx(least, rel=2e-4)


def test_an_impossible_budget():
    with pytest.raises(CompartmentsError, match="integral of u .* least that can be reached is 3. Raise the budget"):
        OptimalControl(tank(), {"u": (1.5, 2)}, cost="X", horizon=2, budgets={"u": 1}).solve()


def test_a_cost_with_no_minimum_says_so():
    """Switching ever faster between 0 and 2 holds X at 1 for nothing."""
    plan = OptimalControl(tank(), {"u": (0, 2)}, cost="1 + 1e6*(X - 1)**2 + u*(2 - u)", horizon=1)
    with pytest.warns(cm.CompartmentsWarning):
        best = plan.solve()
    assert any("Pontryagin" in note for note in best.notes)
    assert "conditions hold" not in repr(best)


def test_a_budget_may_be_a_count_and_an_unused_contact_rate_is_the_usual_one():
    plan = OptimalControl(
        SIR,
        {"v": (0, 0.05), "beta": (0.1, 0.4)},
        cost="I + 1e4*(0.3 - beta)**2 + 1e3*v**2",
        horizon=60,
        budgets={Cumulative("doses"): 200},
    )
    best = pickle.loads(pickle.dumps(plan)).solve()
    assert best.model.simulate(60)[Cumulative("doses")].iloc[-1] == pytest.approx(200, rel=1e-5)
    assert best.cost_without_control == pytest.approx(SIR.simulate(60)["R"].iloc[-1] / 0.1)


def test_the_plot_has_the_controls_and_both_runs():
    controls, infected = solved("sir_cap_on_infected").plot()
    assert [line.get_ydata().max() for line in infected.lines[:2]] == pytest.approx([0.158, 0.1], abs=1e-3)
    assert len(controls.lines) == 1
    plt.close("all")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controls": {}}, "no controls"),
        ({"controls": ["v"]}, "must be a dict"),
        ({"controls": {"w": (0, 1)}}, "no parameter called 'w'"),
        ({"controls": {"S": (0, 1)}}, "is a compartment"),
        ({"controls": {"v": (1, 0)}}, "least and then its greatest"),
        ({"controls": {"v": (-1, 1)}}, "bounds"),
        ({"cost": "A*I"}, "give its number in values="),
        ({"cost": cm.Peak("I")}, "held down by limits="),
        ({"final_cost": "v"}, "controls act over time"),
        ({"horizon": 0}, "positive number"),
        ({"limits": {"I": "beds"}}, "must be a number"),
        ({"cost": "sqrt(-1 - I)"}, "could not be run"),
        ({"model": SIR.extend(flows=[cm.Pulse("S", "R", fraction="v", times=3)])}, "must act on rates"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(CompartmentsError, match=words):
        OptimalControl(**{"model": SIR, "controls": {"v": (0, 1)}, "cost": "I", "horizon": 9} | changes).solve()
