"""A name that was split into levels or stages serves wherever it did before, and means what with_values means."""

import numpy as np
import pandas as pd
import pytest

from compartments import CompartmentsError, Fitter, Flow, Observation, Scenarios, Sensitivity, Steps, load

SIR = load("sir")
AGED = SIR.stratify("age", ["young", "old"], shares=[0.3, 0.7], values={"gamma": [0.2, 0.1]})
STAGED = SIR.in_stages("I", 2)


def test_a_scenario_changes_every_level():
    aged = SIR.stratify("age", ["young", "old"], values={"gamma": [0.2, 0.1]})
    table = Scenarios(aged, {"faster": {"gamma": "2*gamma"}}).simulate(300).table
    assert table["R0"].to_list() == pytest.approx([2.25, 1.125])
    assert Scenarios.sweep(aged, "gamma", factors=[2]).simulate(300).table["R0"].iloc[1] == pytest.approx(1.125)


@pytest.mark.parametrize("drawn", [["gamma"], ["gamma_young", "gamma_old"]])
@pytest.mark.parametrize("change", [{"gamma": "2*gamma"}, {"gamma_young": "2*gamma_young", "gamma_old": "2*gamma_old"}])
def test_a_scenario_changes_each_draw(drawn, change):
    draws = pd.DataFrame(dict.fromkeys(drawn, (0.05, 0.1, 0.15)))
    table = Scenarios(AGED, {"faster": change}, posterior=draws).simulate(10).table
    assert table["R0"].to_list() == pytest.approx([3, 1.5])
    ends = table.filter(like="R0").to_numpy()
    assert ends[1] == pytest.approx(ends[0] / 2)


@pytest.mark.parametrize("model", [AGED, STAGED, AGED.in_stages("I", 2)])
def test_a_column_sets_the_parts(model):
    runs = model.simulate_many({"I": [5], "gamma": [0.15]}, [0, 20])
    run = model.with_values(I=5, gamma=0.15).simulate([0, 20])
    for compartment in model.compartments:
        assert runs[compartment][0] == pytest.approx(run[compartment].to_numpy(), rel=1e-6)


def test_r0_takes_old_names():
    alike = SIR.stratify("age", ["young", "old"])
    assert alike.r0(at={"R": 400}).value == pytest.approx(1.8)
    assert alike.r0(at={"R": "0.4 * N"}).value == pytest.approx(1.8)
    assert AGED.r0().values_over({"gamma": [0.1, 0.3]}) == pytest.approx([3, 1])
    assert STAGED.type_reproduction_number("I").value == pytest.approx(3)
    assert Sensitivity(AGED, {"gamma": (0.1, 0.2)}).elasticities().table["elasticity"].item() == pytest.approx(-1)


def test_thresholds_and_dynamics_take_old_names():
    assert AGED.r0().threshold("gamma") == pytest.approx(0.3)
    sirs = SIR.extend(flows=[Flow("R", "S", rate=0.01)]).stratify("age", 2, values={"gamma": [0.2, 0.1]})
    assert sirs.bifurcation("gamma").threshold == pytest.approx(0.3)
    x, y = AGED.r0().plot("gamma", x_range=(0.1, 1)).lines[0].get_data()
    assert x * y == pytest.approx(0.3)
    assert STAGED.outbreak_probability("I") == STAGED.outbreak_probability("I_1")
    assert STAGED.jacobian({"S": 1000, "I": 0, "R": 0})[1, 2] == SIR["beta"]


def test_a_fit_estimates_an_old_name():
    data = SIR.with_values(gamma=0.15, I=40).simulate(np.arange(5, 60, 5))["I"].round()
    best = Fitter(AGED, [Observation("I", data)], {"gamma": (0.05, 0.5), "I": (1, 100)}).optimize()
    assert best.values == pytest.approx({"gamma": 0.15, "I": 40}, rel=0.02)
    assert best.model["gamma_old"].value == best.values["gamma"]
    assert best.summary().loc["R0", "estimate"] == pytest.approx(0.3 / best.values["gamma"])


def test_what_is_unclear_is_refused():
    with pytest.raises(CompartmentsError, match="gamma and gamma_old both give gamma_old a value"):
        AGED.simulate_many({"gamma": [0.1], "gamma_old": [0.2]}, 10)
    with pytest.raises(CompartmentsError, match="gamma stands for gamma_old, whose change with time"):
        AGED.with_values(gamma_old=Steps({5: 0.3})).simulate_many({"gamma": [0.1]}, 10)
    with pytest.raises(CompartmentsError, match="gamma has no single value"):
        Sensitivity(AGED, {"gamma": "10%"})
