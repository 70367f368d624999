import numpy as np
import pytest
from scipy.optimize import brentq

import compartments as cm
from compartments import Parameter, Seasonal, Steps, load
from compartments.errors import AnalysisError, ModelError

SIR, R0 = load("sir"), Parameter("R0", 2.5)
CONTACTS = np.random.default_rng(1).uniform(0.2, 2, (6, 6))


def test_r0_stays_as_set_when_other_values_change():
    model = SIR.with_r0(2.5, by="beta").with_values(gamma=0.4, I=50)
    assert model.r0().values_over({"gamma": [0.1, 1]}) == pytest.approx(2.5)
    expected = SIR.with_values(beta=0.5, gamma=0.2, I=50).simulate([20])["I"].iloc[-1]
    assert model.simulate_many({"gamma": [0.2]}, [20])["I"][0, -1] == pytest.approx(expected, rel=1e-6)


def test_a_parameter_that_r0_is_not_proportional_to():
    model = SIR.extend(flows=[cm.Death("I", rate=Parameter("alpha", 0.02))]).with_r0("target", by="gamma")
    assert model["gamma"].value.equals(model["beta"] / model["target"] - model["alpha"])
    assert model["target"].value == pytest.approx(2.5)
    with pytest.raises(AnalysisError, match="No value was found for gamma"):
        model.with_r0(20, by="gamma")


def test_a_later_change_of_contact_is_kept():
    beta = Parameter("b", 0.3)
    model = SIR.with_values(beta=Steps({0: beta, 10: beta / 2})).with_r0(4, by=beta)
    expected = SIR.with_values(beta=Steps({0: 0.4, 10: 0.2})).simulate(30)["I"]
    assert list(model.simulate(30)["I"]) == pytest.approx(list(expected))
    with pytest.raises(ModelError, match="beta changes with time"):
        SIR.with_values(beta=Steps({10: 0.1})).with_r0(4, by="beta")


def test_sizes_that_r0_depends_on_are_followed_or_refused():
    malaria = load("ross_macdonald")
    model = malaria.with_r0(R0, by="a")
    for vary in (
        lambda: model.with_values(S_v=1),
        lambda: model.simulate_many({"S_v": [1]}, 10),
        lambda: model.r0().threshold("S_v"),
        lambda: cm.Sensitivity(model, {"S_v": "10%"}),
        lambda: cm.Fitter(model, cm.Observation("I_h", {1: 3}), {"S_v": (0, 9)}),
    ):
        with pytest.raises(ModelError, match="S_v cannot be changed or varied, since with_r0"):
            vary()
    assert model.with_values(a=0.3).with_values(S_v=1)["S_v"].initial == 1
    sized = malaria.with_values(S_v=Parameter("flies", 900)).with_r0(R0, by="a")
    assert sized.with_values(flies=50_000, g=0.3).r0().value == pytest.approx(2.5)


def test_without_a_closed_form():
    ages = SIR.stratify("age", 6, mixing=CONTACTS)
    model = ages.with_r0(R0, by="beta")
    radius = max(abs(np.linalg.eigvals(CONTACTS)))
    expected = ages.with_values(beta=0.1 * 4 / radius).simulate([30])["I"].iloc[-1]
    assert model.simulate_many({"R0": [4]}, [30], outputs=["I"])["I"][0, -1] == pytest.approx(expected, rel=1e-6)
    try:
        assert model.with_values(gamma=0.3).r0().value == pytest.approx(2.5)
    except ModelError as error:
        assert "with_r0" in str(error)


def test_the_periodic_r0_is_set():
    model = load("seir").with_values(beta=Seasonal(Parameter("b", 0.3), 0.9, 30)).with_r0(R0, by="b")
    assert model.r0().value == pytest.approx(2.5) != model.r0().at_mean.value
    assert model.with_values(R0=4, I=7).r0().value == pytest.approx(4)
    with pytest.raises(ModelError, match="sigma cannot be changed"):
        model.with_values(sigma=1)


def test_r0_has_one_profile_whether_it_is_estimated_or_computed():
    cases = cm.Observation.synthetic(SIR, "I", range(5, 60, 5), seed=1)
    direct = cm.Fitter(SIR.with_r0(R0, by="beta"), cases, {"R0": (1, 9), "gamma": (0, 1)}).optimize(search=False)
    computed = cm.Fitter(SIR, cases, {"beta": (0, 1), "gamma": (0, 1)}).optimize(search=False)
    assert tuple(computed.profile("R0")) == pytest.approx(tuple(direct.profile("R0")), rel=1e-4)


def test_growth_rates():
    assert SIR.r0().doubling_time == pytest.approx(np.log(2) / 0.2)
    falling = SIR.with_values(beta=0.04).r0()
    assert (falling.growth_rate, falling.doubling_time) == (pytest.approx(-0.06), np.inf)
    assert SIR.with_values(beta=Seasonal(0.3, 0.8, 50)).r0().growth_rate == pytest.approx(0.2)
    rate = load("seir").with_values(beta=0.9, sigma=0.25, gamma=0.2).r0().growth_rate
    assert (1 + rate / 0.25) * (1 + rate / 0.2) == pytest.approx(4.5)  # Wallinga and Lipsitch (2007)


@pytest.mark.parametrize("beta", [0.02, 0.3, 5])
def test_the_growth_rate_under_a_fixed_stay_solves_the_euler_lotka_equation(beta):
    model = SIR.without("recoveries").extend(flows=[cm.Flow("I", "R", after=8)]).with_values(beta=beta)
    expected = brentq(lambda r: beta * -np.expm1(-8 * r) / r - 1, -2, 9)
    assert model.r0().growth_rate == pytest.approx(expected)


def test_the_profile_of_r0_keeps_within_the_ranges():
    cases = cm.Observation.synthetic(SIR, "I", range(2, 12, 2), seed=1)
    with pytest.warns(cm.CompartmentsWarning) as caught:
        best = cm.Fitter(SIR, cases, {"beta": (0.29, 0.31), "gamma": (0.09, 0.11)}).optimize(search=False)
        assert best.profile("R0").high == pytest.approx(0.31 / 0.09)
    assert any("no upper limit on R0" in str(warning.message) for warning in caught)
