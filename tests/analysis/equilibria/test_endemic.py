import pickle

import numpy as np
import pytest
from scipy.integrate import odeint

from compartments import CompartmentsWarning, load
from compartments.analysis.equilibria import persistence as faces
from compartments.analysis.equilibria.endemic import endemic_equilibria
from compartments.errors import UnknownNameError
from tests.analysis import examples
from tests.analysis.examples import build, numbers_of, right_hand_side, sir_with_births
from tests.support import REFERENCES, evaluate, random_model, reference, reference_model

NO_SHORT_FORMULA = {"malaria_chitnis", "tb_treatment"}


@pytest.mark.parametrize("name", [name for name in REFERENCES if "endemic" in reference(name)])
def test_reference_states(name):
    model = reference_model(name)
    first = model.compartments[0].name
    found = sorted(model.endemic_equilibria(), key=lambda each: each.values[first])
    for state, expected in zip(found, sorted(reference(name)["endemic"], key=lambda e: e[first]), strict=True):
        assert {**state.values, "stable": state.stable} == pytest.approx(expected, rel=1e-9, abs=0)
        assert {k: evaluate(e, numbers_of(model)) for k, e in state.exprs.items()} == pytest.approx(state.values)
        assert bool(state.exprs[first].free_symbols) == (name not in NO_SHORT_FORMULA)
        assert any("numerical result" in note for note in state.notes) == (name in NO_SHORT_FORMULA)


@pytest.mark.parametrize("name", ["sir_closed", "sidarthe", "west_nile_larval", "zika_sexual_and_vector"])
def test_an_epidemic_that_ends_has_none(name):
    found = reference_model(name).endemic_equilibria()
    assert found == []
    assert "cannot last" in str(found)


def test_none_at_or_below_the_threshold_and_one_just_above():
    assert sir_with_births(0.1).endemic_equilibria() == sir_with_births(0.11).endemic_equilibria() == []
    (state,) = sir_with_births(0.11 * (1 + 1e-6)).endemic_equilibria()
    assert state.values["I"] == pytest.approx(1000 / 11 * (1 - 1 / (1 + 1e-6)), rel=1e-6)


def test_an_absorbing_class_is_left_out():
    (state,) = load("dengue_gedaref").endemic_equilibria()
    assert list(state.values) == ["S_h", "I_h", "R_h", "S_v", "I_v"]
    assert state.stable
    assert "D_h" in state.notes[0]
    with pytest.raises(UnknownNameError, match="D_h only accumulates"):
        state.values["D_h"]


def test_a_reservoir_keeps_the_infection_without_people():
    everyone, no_people = load("vl_kashgar").endemic_equilibria()
    assert (everyone.stable, no_people.stable) == (True, False)
    assert no_people.values["S_h"] == 0 < no_people.values["I_r"]
    assert "no one is left in 'humans'" in str(no_people)


@pytest.mark.parametrize(
    ("make", "stable"),
    [
        (examples.saturated_treatment, [True, False]),
        (examples.limited_treatment, [True, True, False]),
        (examples.squared_incidence, [True, False]),
        (examples.deadly_vector_borne, [True, False]),
        (examples.two_serotypes, [True, False, False]),
        (examples.immune_response, [True, False]),
        (examples.cholera, [True]),
    ],
)
def test_several_states_are_all_found(make, stable):
    model = make()
    found = endemic_equilibria(model._system, formulas=False)
    rates, jacobian = right_hand_side(model)
    assert [state.stable for state in found] == stable
    for state in found:
        x = np.array(list(state.values.values()))
        assert (np.abs(rates(x)) <= 1e-10 * np.abs(jacobian(x)) @ x).all()
        assert (np.linalg.eigvals(jacobian(x)).real.max() < 1e-9) == state.stable


@pytest.mark.parametrize("seed", range(4))
def test_random_models_settle_where_the_search_says(seed):
    model = random_model(seed)
    rates, _ = right_hand_side(model)
    end = odeint(lambda x, _: rates(x), [c.initial for c in model.compartments], [0, 1e6], mxstep=10**5)[-1]
    stable = [list(e.values.values()) for e in endemic_equilibria(model._system, formulas=False) if e.stable]
    persists = sum(x for x, c in zip(end, model.compartments, strict=True) if c.infected) > 1e-4
    assert stable == [pytest.approx(end, rel=1e-4)] * int(persists)


def test_formulas_need_no_values():
    (state,) = sir_with_births(None, None, None).endemic_equilibria()
    assert evaluate(state.exprs["I"], {"beta": 3, "gamma": 1, "mu": 0.5, "N": 60}) == pytest.approx(10)
    assert state.values == {}


def test_a_root_is_written_once():
    flows = ">S: L; >I!: e; S>I!: b*S*I/N; I>S: g*I; S>: m*S; I>: m*I"
    model = build({"N": "S=99 I*=1"}, flows, b=0.03, g=0.1, L=1, e=0.01, m=0.01)
    (state,) = model.endemic_equilibria()
    assert str(state.exprs["S"]).count("sqrt") == 1
    other = model.with_values(b=0.5)
    assert evaluate(state.exprs["S"], numbers_of(other)) == pytest.approx(other.endemic_equilibria()[0].values["S"])


def test_a_balance_that_holds_only_by_value_gives_no_formula():
    flows = ">S: L*N; S>I!: b*S*I/N; I>R: g*I; " + examples.deaths("S I R")
    model = build({"N": "S=99 I*=1 R"}, flows, b=0.3, g=0.1, L=0.01, mu=0.01)
    (state,) = model.endemic_equilibria()
    assert float(state.exprs["S"]) == pytest.approx(100 * 0.11 / 0.3)
    assert model.with_values(L=0.02).endemic_equilibria() == []


def test_a_continuum_is_named_and_everyone_may_be_infected():
    flows = "S>A!: b*S*A/N; S>B!: b*S*B/N; A>S: g*A; B>S: g*B"
    found = build({"N": "S=98 A*=1 B*=1"}, flows, b=0.4, g=0.1).endemic_equilibria()
    assert [state.values["S"] for state in found] == pytest.approx([25] * 3)
    assert "continuum" in found[0].notes[0]
    found = pickle.loads(pickle.dumps(build({"N": "S=99 I*=1"}, "S>I!: b*S*I/N", b=0.3).endemic_equilibria()))
    assert [state.values for state in found] == [pytest.approx({"S": 0, "I": 100})]


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(faces, "_MOST_FACES", 2)
    with pytest.warns(CompartmentsWarning, match="there may be others"):
        found = reference_model("multistrain_superinfection").endemic_equilibria()
    assert found[0].stable


@pytest.mark.parametrize("beds", [0.022, 0.005, 0.001])
def test_an_unstable_state_close_to_no_infection_is_found(beds):
    # Recovery limited by hospital beds, after Shan and Zhu (2014). R0 is just under 1.
    flows = "S>I!: beta*S*I/N; I>R: (10 + 0.45*b/(I + b))*I; I>: I; >S: 20; " + examples.deaths("S I R")
    model = build({"N": "S=100 I*=20 R"}, flows, beta=11.5, b=beds, mu=0.1)
    ill = np.geomspace(1e-7, 1, 100_001)
    recovery, total = 10 + 0.45 * beds / (ill + beds), (20 - ill) / 0.1
    growth = 11.5 * (total - ill - recovery * ill / 0.1) / total - (recovery + 1.1)
    expected = ill[np.flatnonzero(np.diff(np.sign(growth)))]
    assert len(expected) == 2
    assert sorted(each.values["I"] for each in model.endemic_equilibria()) == pytest.approx(expected, rel=1e-3)
