import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartments as cm
from compartments import Flow, Incidence, Parameter, Steps, load
from compartments.errors import AnalysisError, ModelError

SIRS = load("sir").extend(flows=[Flow("R", "S", rate=Parameter("omega", 0.02))])


def test_the_start_and_its_gradients_follow_the_values():
    model = SIRS.with_values(S=Parameter("size", 1000) - 1).at_equilibrium()
    beta, size = np.array([0.11, 0.5, 9]), np.array([10, 1e3, 1e8])
    runs = model.simulate_many({"beta": beta, "size": size}, [0, 40], outputs=["S"], gradients=True)
    assert_allclose(runs["S"].T, [size * 0.1 / beta] * 2, rtol=1e-6)
    assert_allclose(runs.gradient("S", "beta").T, [-size * 0.1 / beta**2] * 2, rtol=1e-5)
    assert_allclose(runs.gradient("S", "size").T, [0.1 / beta] * 2, rtol=1e-5)
    model = pickle.loads(pickle.dumps(model))
    assert model.with_values(size=60).simulate(9)["S"].to_numpy() == pytest.approx(20)


@pytest.mark.parametrize("name", ["ross_macdonald", "vl_kashgar", "vl_gedaref"])
def test_a_batch_starts_where_the_wide_search_does(name):
    model, rng = load(name).at_equilibrium(), np.random.default_rng(1)
    raising = model.r0().elasticities().loc[lambda elasticity: elasticity > 0].index
    table = {p: np.clip(model[p].value * rng.uniform(1, 4, 3), *model[p].bounds) for p in raising}
    runs = model.simulate_many(table, [0, 1e-3])
    for row in range(3):
        for compartment in model.with_values({p: column[row] for p, column in table.items()}).compartments:
            assert runs[compartment][row, 0] == pytest.approx(compartment.initial, rel=1e-7)


def test_a_compartment_that_fills_only_at_other_values():
    doses = [Flow("S", "V", rate=Parameter("nu", 0)), Flow("V", "S", rate=0.01)]
    model = SIRS.extend([cm.Population("people", [cm.Compartment("V")])], doses).at_equilibrium()
    assert_allclose(model.simulate_many({"nu": [0, 0.005, 0.01]}, [0, 1])["V"][:, 0], [0, 1000 / 6, 1000 / 3])


def test_values_without_an_endemic_state_fail():
    with pytest.warns(cm.CompartmentsWarning, match="No stable endemic state"):
        runs = SIRS.at_equilibrium().simulate_many({"beta": [0.05, 0.3]}, 5, gradients=True)
    assert list(runs.failed) == [0] and np.isnan(runs["I"][0]).all()
    with pytest.raises(AnalysisError, match="no stable endemic state"):
        SIRS.at_equilibrium().with_values(beta=0.05)


def test_what_would_leave_the_start_out_of_date_is_refused():
    model = SIRS.at_equilibrium()
    for change in (
        lambda: model.with_values(I=3),
        lambda: model.simulate_many({"I": [3]}, 5),
        lambda: model.stratify("age", 2),
        lambda: model.with_r0(2, by="beta"),
        lambda: model.with_values(beta=Steps({9: 0.2})).simulate(30, start=10),
    ):
        with pytest.raises(ModelError, match="at equilibrium"):
            change()
    with pytest.warns(cm.CompartmentsWarning, match="equilibrium as numbers"):
        cm.to_python(model)


def test_a_fit_of_a_campaign_against_an_endemic_infection(tmp_path):
    beta, cut = Parameter("b", 0.3), Parameter("cut", 0.3)
    campaign = SIRS.with_values(beta=Steps({0: beta, 40: beta * (1 - cut)})).with_r0(Parameter("R0", 2), by=beta)
    settled = SIRS.with_values(beta=Steps({-5000: 0.35, 40: 0.245})).simulate(range(0, 101, 5), start=-5000)[
        Incidence("cases")
    ]
    cases = cm.Observation(Incidence("cases"), settled.iloc[1:], noise=cm.Gaussian(1))
    best = cm.Fitter(campaign.at_equilibrium(), cases, {"R0": (1.5, 8), cut: (0, 0.9)}).optimize(search=False)
    assert best.values == pytest.approx({"R0": 3.5, "cut": 0.3}, rel=1e-4)
    assert cm.load(best.save(tmp_path / "fit.zip")).model["S"].initial == pytest.approx(1000 / 3.5, rel=1e-4)
