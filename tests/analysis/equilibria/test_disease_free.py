import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from compartments import CompartmentsWarning, load
from compartments.errors import AnalysisError, ModelError
from tests.analysis.r0_models import BITES, SIR, build, example
from tests.support import PAPERS, REFERENCES, evaluate, reference, reference_model

ALLEE = ("hosts N: S=90 I*=1", "r=1 A=20 K=300 beta=0.01 d=1", "-> S: r*S*(N/A - 1)*(1 - N/K); S => I: beta*I; I ->: d")
GROWING = (SIR, "b=0.02 d=0.01 beta=0.5 g=0.1", "-> S: b*N; S => I: beta*I/N; I -> R: g; S I R ->: d")


@pytest.mark.parametrize("name", REFERENCES)
def test_references_in_numbers_and_in_formulas(name):
    spec = reference(name)
    found = (load(name) if name in PAPERS else reference_model(name)).disease_free_equilibrium()
    totals = {p["total"]: sum(spec["initial"][c] for c in p["compartments"]) for p in spec["populations"]}
    assert dict(found.values) == pytest.approx(spec["dfe"], rel=1e-10)
    for c, expected in spec["dfe"].items():
        assert not found.exprs[c].atoms(sympy.Float)
        assert evaluate(found.exprs[c], spec["parameters"] | totals) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "name",
    ["eggs, larvae and pupae", "infected prey and a predator", "maternal immunity and two doses", "two sexes"],
)
def test_it_is_where_a_run_without_infection_ends(name):
    model = example(name)
    structure, found = model._system.structure, model.disease_free_equilibrium().values
    numbers = {p: p.value for p in model.parameters} | dict.fromkeys(structure.infected, sympy.S.Zero)
    healthy = [c for c in structure.compartments if not c.infected]
    rates = sympy.lambdify(
        [healthy], [structure.expand(structure.rates_of_change[c]).xreplace(numbers) for c in healthy]
    )
    expected = np.array([found[c.name] for c in healthy])
    start = np.array([found[c.name] if c.name == "S_h" else 0.8 * found[c.name] for c in healthy])  # S_h is closed
    if name == "two sexes":
        start = np.full(2, expected.mean())
    end = solve_ivp(lambda t, x: rates(x), (0, 5000), start, "LSODA", rtol=1e-8).y[:, -1]
    np.testing.assert_allclose(end, expected, rtol=1e-5, atol=1e-6)


def test_a_closed_population_keeps_its_total_and_has_no_recovered():
    model = load("sir").with_values(S=690, I=10, R=300)
    found = model.disease_free_equilibrium()
    assert dict(found.exprs) == {"S": model["N"], "I": 0, "R": 0}
    assert found.values["S"] == 1000


@pytest.mark.parametrize(
    ("at", "S", "R"),
    [
        ({"S": 600}, 600, 400),
        ({"R": 400}, 600, 400),
        ({"S": 600, "R": 100, "I": 0}, 600, 100),
        ({"S": 2000}, 2000, 0),
        ({"S": "N/4"}, 250, 750),
        ({"N": 50}, 50, 0),
    ],
)
def test_at_fixes_what_a_closed_population_leaves_open(at, S, R):
    model = load("sir")
    assert dict(model.disease_free_equilibrium(at).values) == {"S": S, "I": 0, "R": R}
    r0 = model.r0(at)
    assert r0.value == pytest.approx(3 * S / (S + R))
    assert evaluate(r0.expr, {"beta": 0.3, "gamma": 0.1, "N": S + R}) == pytest.approx(r0.value)


def test_at_takes_an_equilibrium_and_picks_a_point_on_a_line():
    model = reference_model("west_nile_larval")
    assert model.r0(model.disease_free_equilibrium()).value == pytest.approx(model.r0().value)
    assert model.disease_free_equilibrium({"S_M": 100}).values["L_M"] == pytest.approx(40)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"I": 1}, "it is infected"),
        ({"S": -1}, "cannot be negative"),
        ({"SS": 1}, "Did you mean 'S'"),
        (5, "takes a mapping"),
    ],
)
def test_bad_at(at, message):
    with pytest.raises(ModelError, match=message):
        load("sir").r0(at)


def test_at_that_contradicts_the_model_is_refused():
    with pytest.raises(AnalysisError, match=r'S_h = 100, which is not a steady state.*"S_h": 5e\+06'):
        load("vl_kashgar").r0({"S_h": 100})
    with pytest.raises(AnalysisError, match="at= gives N_h = 100, but without infection it comes to 5,000,000"):
        load("vl_kashgar").r0({"N_h": 100})
    with pytest.raises(AnalysisError, match="leaves -1000 for S"):
        load("sir").r0({"R": 2000})


def test_several_stable_states_are_listed_and_at_chooses():
    model = build(*ALLEE)
    with pytest.raises(AnalysisError, match=r'several stable states.*at=\{"S": 300\} or at=\{"S": 0\}'):
        model.r0()
    for at in ({"S": 300}, {"S": "K"}, {"N": 300}):
        assert model.r0(at).expr == model["beta"] * model["K"] / model["d"]
    assert model.r0({"S": 0}).value == 0
    with pytest.warns(CompartmentsWarning, match=r"unstable.*\(A5\)"):
        assert model.r0({"S": 20}).value == pytest.approx(0.2)


def test_a_duration_of_zero_is_named_as_a_division_by_zero():
    with pytest.raises(AnalysisError, match="I/D, divides by zero"):
        build(SIR, "b=0.001 D=0", "S => I: b*I; I -> R: 1/D").disease_free_equilibrium()


def test_a_growing_population_needs_at():
    model = build(*GROWING)
    with pytest.raises(AnalysisError, match=r"\(A5\).*grow without limit"):
        model.r0()
    with pytest.warns(CompartmentsWarning, match="not steady"):
        assert model.r0({"S": 1000}).value == pytest.approx(0.5 / 0.11)


def test_a_population_that_dies_out_says_so():
    r0 = build(*GROWING).with_values(b=0.001).r0()
    assert r0.value == 0
    assert "S would end up empty" in str(r0)


def test_classes_that_could_rest_at_any_size_keep_their_own():
    model = build(
        "people N: S_1=600 S_2=390 I_1*=10 I_2* R",
        "beta=0.3 g=0.1",
        "S_1 => I_1: beta*(I_1 + I_2)/N; S_2 => I_2: 2*beta*(I_1 + I_2)/N; I_1 -> R: g; I_2 -> R: g",
    )
    assert model.r0().value == pytest.approx(3 * (610 + 2 * 390) / 1000)
    assert "any number in S_1 and S_2" in str(model.r0())


def test_the_susceptible_class_of_sis_stays_beside_a_vaccinated_one():
    flows = "S => I: beta*I/N; V => I: 0.5*beta*I/N; I -> S: g"
    model = build("people N: S=400 V=600 I*", "beta=0.3 g=0.1", flows)
    assert dict(model.disease_free_equilibrium().values) == {"S": 400, "V": 600, "I": 0}


def test_without_a_closed_form_numbers_come_with_a_note():
    model = build(SIR, "L=5 m=0.01 k=1e-8 beta=0.001 g=0.1", "-> S: L; S I R ->: m + k*N^2; S => I: beta*I; I -> R: g")
    S = max(np.roots([1e-8, 0, 0.01, -5]).real)
    found = model.disease_free_equilibrium()
    assert found.values["S"] == pytest.approx(S, rel=1e-12)
    assert "No short closed form" in str(found)
    r0 = model.r0()
    assert r0.expr is None
    assert r0.value == pytest.approx(0.001 * S / (0.11 + 1e-8 * S**2))
    assert "S* = 423.9" in str(r0)


def test_a_model_with_no_initial_values_has_formulas():
    assert load("sir").with_values(S=0, I=0).r0().value == pytest.approx(3)
    model = build("h N_h: S_h I_h*; m N_v: S_v I_v*", "a=0.3 b=0.5 c=0.4 g=0.1", BITES + "; I_v -> S_v: g")
    assert model.disease_free_equilibrium().exprs["S_v"] == model["N_v"]
    assert model.r0().expr.has(model["N_h"], model["N_v"])
    with pytest.raises(ModelError, match="size of a closed population.*S_h and S_v"):
        float(model.r0())


def test_starting_people_as_immune_is_pointed_out():
    vaccinated = load("sir").with_values(S=499, R=500)
    assert 'give at={"R": 500}' in vaccinated.r0().notes[0]
    kept = vaccinated.r0(at={"R": 500})
    assert (kept.value, kept.notes) == (pytest.approx(1.5), ())
