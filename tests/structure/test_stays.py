"""Declaring fixed stays: their equations, R0, diagrams, and what composing does to them."""

import pickle

import numpy as np
import pytest
import sympy

import compartments as cm
from compartments import Death, Flow, Infection, Model, Parameter, Seasonal
from compartments.model import model_of, system_of
from compartments.structure.model_record import model_record, system_from_record
from tests.delay_models import REFERENCES, malaria, people, reference, sirs


@pytest.mark.parametrize("name", REFERENCES)
def test_r0_of_the_references(name):
    r0 = REFERENCES[name]().r0()
    assert r0.value == pytest.approx(reference(name)["r0"], rel=1e-10)
    assert r0.check(reference(name)["r0_formula"])


def test_the_shipped_model_prints_macdonalds_formula():
    assert "a²·b·c·exp(-g·τ)·N_v / (g·r·N_h)" in str(malaria().type_reproduction_number("humans"))
    r0 = malaria().r0()
    assert r0.elasticities()[["tau", "g"]].tolist() == pytest.approx([-0.5, -1])
    assert r0.threshold("tau") == pytest.approx(10 * np.log(22.5))
    assert malaria().with_values(tau=0).r0().value == pytest.approx(np.sqrt(22.5))


@pytest.mark.parametrize("mu", [0, 1e-12, 0.0099, 0.0101, 3])
def test_r0_of_a_fixed_infectious_period_keeps_its_digits_as_deaths_vanish(mu):
    flows = [Infection("S", "I", rate="0.4 * I / N"), Flow("I", "R", after=5), Death("I", rate=Parameter("mu", mu))]
    r0 = Model("m", people(S=999, I=1, R=0), flows).r0()
    assert r0.value == pytest.approx(-0.4 * np.expm1(-5 * mu) / mu if mu else 2, rel=1e-12)
    assert "= 0\n" not in str(r0)


def test_the_periodic_r0_is_the_factor_that_makes_a_small_infection_repeat_each_year():
    model = malaria().with_values(a=Seasonal(0.3, 0.6, 60), g=Seasonal(0.1, 0.4, 60, peak=20))
    r0 = model.r0().value
    small = model.with_values(b=0.5 / r0, c=0.5 / r0, S_h=1000, I_h=1e-7)
    [(before, after)] = small.simulate_many({"r": [0.02]}, [600, 660], outputs=["I_h"])["I_h"]
    assert after / before == pytest.approx(1, abs=1e-6)
    assert abs(r0 / model.r0().at_mean.value - 1) > 0.01


def test_the_periodic_r0_is_refused_where_an_uninfected_stay_follows_the_seasons():
    model = sirs().extend(flows=[Flow("S", "R", rate=Parameter("nu", Seasonal(0.01, 0.5, 365)))])
    with pytest.raises(cm.CompartmentsError, match=r"fixed stays.*Flow\(R, S"):
        float(model.r0())
    assert model.r0().at_mean.value == pytest.approx(2 / 1.6)


def test_the_equations_have_the_delayed_term_and_its_survival():
    equations = malaria().equations()
    assert "dI_v/dt = a·c·exp(-g·τ)·I_h(t - τ)·S_v(t - τ)/N_h(t - τ) - g·I_v" in str(equations)
    assert r"e^{-g \tau} I_{h}(t - \tau)" in equations.latex()
    leaky = sirs().extend(flows=[Infection("R", "I", rate="beta * I / 9000")])
    assert "γ·exp(-∫[t - τ, t] (β·I(s)/9000) ds)·I(t - τ)" in str(leaky.equations())


def test_the_flux_from_one_stay_into_another_is_named():
    circle = Model("m", people(A=1, B=0), [Flow("A", "B", after=2), Flow("B", "A", after=3)])
    assert "out_A = out_B(t - 2)" in str(circle.equations())


def test_the_diagram_says_after():
    diagram = malaria().diagram()
    assert diagram.graph.edges["E_v", "I_v", 0]["after"] == malaria()["tau"]
    assert any("after" in text.get_text() for text in diagram.plot().texts)


def test_survival_follows_the_flows_that_are_added_and_removed():
    sprayed = malaria().extend(flows=[Death("E_v", rate=0.05, name="spray")])
    assert sprayed.r0().value == pytest.approx(malaria().r0().value * np.exp(-0.25))
    assert sprayed.without("spray").r0().expr == malaria().r0().expr
    assert sirs().without("waning").jacobian().shape == (3, 3)


def test_stratifying_gives_each_level_its_stay():
    patches = malaria().stratify("patch", ["a", "b"], mixing="within", values={"tau": [8, 12]})
    run = patches.simulate([30])
    for level, tau in (("a", 8), ("b", 12)):
        alone = malaria().with_values(tau=tau).simulate([30])
        assert run[f"I_v_{level}"].item() == pytest.approx(alone["I_v"].item() / 2, rel=1e-7)


def test_stages_before_and_after_a_stay():
    assert malaria().in_stages("I_v", 3).in_stages("I_h", 2).r0().value == pytest.approx(malaria().r0().value)


def test_a_saved_model_keeps_its_stay():
    system = system_from_record(model_record(system_of(malaria().with_values(tau=8))))
    assert model_of(system).r0().value == malaria().with_values(tau=8).r0().value


def test_a_flow_pickled_without_after_has_none():
    flow = Flow("I", "R", rate=0.1)
    assert "after" not in flow.__dict__
    assert pickle.loads(pickle.dumps(flow)).after is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Flow("E", "I", after=2, rate=1), "both after= and rate="),
        (lambda: Flow("E", "I", after=-2), "negative"),
        (lambda: sirs().with_values(tau="gamma - 1"), "tau"),
        (lambda: sirs().with_values(tau=Seasonal(60, 0.1, 365)), "changes with time"),
        (lambda: sirs().extend(flows=[Flow("I", "S", after="R / 10")]), "uses R"),
        (lambda: sirs().extend(flows=[Flow("R", "I", after=3)]), "both end a fixed stay in R"),
        (lambda: sirs().extend(flows=[Death("R", flux=sympy.Min(2, sirs()["R"]))]), "not proportional to R"),
        (lambda: sirs().in_stages("R", 3), "stay in R is fixed"),
        (lambda: sirs().in_stages("I", 2).extend(flows=[Flow("I", "S", after=3)]), "each stage"),
        (lambda: sirs().stratify("age", 2, moves=[0.1]), "start the fixed stay in R_1 afresh"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        make()
