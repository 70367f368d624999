import pickle
import random
import re
import subprocess
import sys

import numpy as np
import pytest
import sympy

from compartments import Model, Parameter, Population, Pulse, Steps, load
from compartments.errors import ModelError
from tests.analysis.r0_models import MODELS, SIR, build, example
from tests.support import PAPERS, REFERENCES, ROOT, evaluate, formula, random_model, reference, reference_model


def numbers_of(model):
    """The parameters' values, and each total without infection."""
    state = model.disease_free_equilibrium().values
    return model._system.values | {p.total.name: sum(state[c.name] for c in p) for p in model.populations}


@pytest.mark.parametrize("name", REFERENCES)
def test_references(name):
    spec = reference(name)
    model = load(name) if name in PAPERS else reference_model(name)
    r0 = model.r0()
    assert r0.value == pytest.approx(spec["r0"], rel=1e-10)
    assert dict(r0.elasticities()[list(spec.get("elasticities", ()))]) == pytest.approx(
        spec.get("elasticities", {}), abs=1e-10
    )
    assert max(map(len, str(r0).splitlines())) < 200
    if spec["r0_formula"] is None:
        assert r0.expr is None
        return
    expected, values, rng = formula(spec["r0_formula"]), numbers_of(model), random.Random(0)
    assert sympy.count_ops(r0.expr) <= 2 * sympy.count_ops(expected)
    assert r0.expr.free_symbols <= {*model.parameters, *(p.total for p in model.populations)}
    for _ in range(2):
        point = {key: value * rng.uniform(0.7, 1.2) for key, value in values.items()}
        assert evaluate(r0.expr, point) == pytest.approx(evaluate(expected, point), rel=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_other_kinds_of_model(name):
    model, expected = example(name), formula(MODELS[name][3])
    r0, values = model.r0(), numbers_of(model)
    assert r0.value == pytest.approx(evaluate(expected, values), rel=1e-10)
    assert sympy.count_ops(r0.expr) <= 2 * sympy.count_ops(expected)
    point = {key: value * (1 + 0.002 * i) for i, (key, value) in enumerate(values.items())}
    assert evaluate(r0.expr, point) == pytest.approx(evaluate(expected, point), rel=1e-10)
    assert str(r0).startswith("R0 = ")


@pytest.mark.parametrize(
    "name",
    ["eggs, larvae and pupae", "bacteria that multiply", "infected prey and a predator", "durations as parameters"],
)
def test_formulas_need_no_values(name):
    r0, values = example(name, numbers=False).r0(), numbers_of(example(name))
    assert evaluate(r0.expr, values) == pytest.approx(evaluate(formula(MODELS[name][3]), values), rel=1e-10)
    assert "Convention" in str(r0.explain())
    with pytest.raises(ModelError, match="The value of R0 needs a value for"):
        float(r0)


def test_a_parameter_that_r0_lacks_needs_no_value():
    model = build(SIR, "beta=1 g=1 w=1", "S => I: beta*I/N; I -> R: g; R -> S: w", numbers=False)
    assert model.with_values(beta=0.4, g=0.1).r0().value == pytest.approx(4)
    assert model.r0().values_over({"beta": np.array([1, 2]), "g": np.array([4, 4])}) == pytest.approx([0.25, 0.5])


@pytest.mark.parametrize("seed", range(4))
def test_r0_exceeds_1_exactly_when_the_infected_grow(seed):
    model = random_model(seed)
    state = model.disease_free_equilibrium().values
    structure = model._system.structure
    infected = structure.infected
    slopes = sympy.Matrix([structure.expand(structure.rates_of_change[c]) for c in infected]).jacobian(infected)
    bites = [p.name for p in model.parameters if p.name[:2] in ("b_", "c_", "d_")]
    r0 = model.r0()
    # Several hosts, one of which also infects its own kind, make a cubic.
    if len(model.populations) == 2 or not any(name.startswith("d_") for name in bites):
        assert evaluate(r0.expr, numbers_of(model)) == pytest.approx(r0.value, rel=1e-10)
    for target in (0.99, 1.01):
        scaled = model.with_values({name: model[name].value * target / r0.value for name in bites})
        values = scaled._system.values | dict(state)
        jacobian = np.array([[evaluate(entry, values) for entry in row] for row in slopes.tolist()])
        assert scaled.r0().value == pytest.approx(target)
        assert (np.linalg.eigvals(jacobian).real.max() > 0) == (target > 1)


@pytest.mark.parametrize("seed", range(3))
def test_reordering_changes_nothing(seed):
    model, rng = random_model(seed), random.Random(seed)

    def shuffled(items):
        return rng.sample(list(items), len(list(items)))

    populations = [Population(p.name, shuffled(p), total=p.total) for p in shuffled(model.populations)]
    r0, other = model.r0(), Model("other", populations, shuffled(model.flows)).r0()
    assert other.value == pytest.approx(r0.value, rel=1e-12)
    assert (other.expr is None) == (r0.expr is None)
    assert [route.share for route in other.routes] == pytest.approx([route.share for route in r0.routes])


@pytest.mark.parametrize("name", ["transovarial", "two dengue serotypes", "logistic host with vaccination"])
def test_renaming_changes_nothing(name):
    swaps = {"S": "I", "I": "S", "S_h": "I_v", "I_v": "S_h", "N": "E", "N_h": "lambda", "g": "pi", "a": "R_humans"}
    swaps |= {"m": "k_1", "beta": "R0"}
    renamed = [re.sub(r"\w+", lambda word: swaps.get(word[0], word[0]), part) for part in MODELS[name]]
    model = build(*renamed[:3])
    r0 = model.r0()
    assert r0.value == pytest.approx(example(name).r0().value, rel=1e-12)
    assert evaluate(r0.expr, numbers_of(model)) == pytest.approx(r0.value)
    assert not {route.name for route in r0.routes} & {p.name for p in model.parameters}


def test_kashgar_prints_as_an_author_would_write_it():
    r0 = load("vl_kashgar").r0()
    assert str(r0).splitlines()[:4] == [
        "R0 = sqrt(R_dogs + R_humans) = 1.777",
        "where",
        "  R_dogs = β₃·K₂/(δ₂ + μ_r) · β₄·K₃/μ_v = 3.159",
        "  R_humans = ω/(μ_h + ω) · β₂·K₂/(δ₁ + γ + μ_h) · β₁·K₁/μ_v = 1.483e-13",
    ]
    dogs, humans = r0.routes
    assert (dogs.path, humans.path) == (("I_r", "I_v", "I_r"), ("E_h", "I_h", "I_v", "E_h"))
    assert dogs.value + humans.value == pytest.approx(r0.value**2)
    assert evaluate(humans.formula, reference("vl_kashgar")["parameters"]) == pytest.approx(humans.value, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "printed"),
    [("vl_kashgar", "1.7773"), ("dengue_gedaref", "1.2444"), ("vl_gedaref", "6.869"), ("vl_south_sudan", "0.0001390")],
)
def test_the_computed_figures_of_the_papers(name, printed):
    assert f"{load(name).r0().value:.{len(printed.split('.')[1])}f}" == printed


def test_shares():
    assert load("vl_gedaref").r0().routes[0].populations == ("reservoir", "sandflies")
    assert load("vl_gedaref").r0().routes[0].share > 0.999
    water, direct = (r0 := reference_model("siwr_waterborne").r0()).routes
    assert (water.path, direct.path) == (("I", "W", "I"), ("I", "I"))
    assert water.share == pytest.approx(water.value / r0.value)
    vector, sexual = (r0 := reference_model("zika_sexual_and_vector").r0()).routes
    assert (vector.share, sexual.share) == pytest.approx((vector.value / r0.value**2, sexual.value / r0.value))
    assert [route.share for route in reference_model("multistrain_superinfection").r0().routes] == [1, 0]


def test_without_a_closed_form_the_polynomial_is_given():
    r0, values = reference_model("multigroup_3_vaccination").r0(), reference("multigroup_3_vaccination")["parameters"]
    assert evaluate(r0.polynomial, values | {"lambda": r0.value}) == pytest.approx(0, abs=1e-9)
    for words in ("No usable closed form", "characteristic equation", "K₁₂ = "):
        assert words in str(r0)


def test_a_formula_too_long_to_read_is_not_printed():
    ages = range(8)
    values = " ".join(f"a_{i}=0.0{i + 1} m_{i}=0.00{i + 1} g_{i}=0.{i + 1}" for i in ages)
    flows = [f"S_{i} => I_{i}: f; I_{i} ->: g_{i}; S_{i} I_{i} ->: m_{i}" for i in ages]
    flows += [f"{c}_{i} -> {c}_{i + 1}: a_{i}" for i in ages[:-1] for c in "SI"]
    model = build(
        "people N: " + " ".join(f"S_{i}=100 I_{i}*" for i in ages),
        f"b=0.003 L=3 {values} f:=b*({'+'.join(f'I_{i}' for i in ages)})",
        ";".join(["-> S_0: L", *flows]),
    )
    r0 = model.r0()
    assert len(str(r0)) < 2500
    assert evaluate(r0.expr, model._system.values) == pytest.approx(r0.value)


def test_a_stratified_model_is_written_in_its_own_totals():
    model = load("sir").stratify("age", ["young", "old"], shares=[0.3, 0.7], mixing=[[2, 1], [1, 3]])
    assert model.r0().value == pytest.approx(3 * (5 + 5**0.5) / 2)
    assert model.disease_free_equilibrium().exprs["S_old"] == model["N_old"]


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (lambda: reference_model("malaria_chitnis"), {"Lambda_h": [1e-3, 0.04, 9], "mu_2v": [1e-7, 4e-5, 1e-2]}),
        (lambda: reference_model("multigroup_3_vaccination"), {"d_1": [1e-4, 0.01], "p_2": [0, 1]}),
        (lambda: reference_model("west_nile_larval"), {"S_M": [10, 1e5], "m": [0.01, 0.2]}),
        (lambda: example("aquatic stage with a capacity"), {"m": [0.01, 5, 0.1, 2, 1]}),
        (lambda: example("durations as parameters"), {"R0": [1, 3], "P": [10, 1e3]}),
        (lambda: example("controls that are switched off"), {"v": [0, 0.1, 0], "beta": [1, 2, 3]}),
        (lambda: example("an empty reservoir"), {"S_d": [0, 50]}),
        (lambda: load("vl_kashgar"), {"K_2": [1e2, 7e6, 1e11], "r_3": [1e-3, 1, 50]}),
    ],
)
def test_many_rows_at_once_equal_one_at_a_time(model, changes):
    model = model()
    rows = [dict(zip(changes, row, strict=True)) for row in zip(*changes.values(), strict=True)]
    found = model.r0().values_over({name: np.array(column, float) for name, column in changes.items()})
    assert found == pytest.approx([model.with_values(row).r0().value for row in rows], rel=1e-10)


def test_rows_without_an_answer_are_nan():
    r0 = example("controls that are switched off").r0()
    found = r0.values_over({"g": np.array([0.1, 0, np.nan, 0.1]), "imports": np.array([0, 0, 0, 1])})
    np.testing.assert_allclose(found, [5, np.nan, np.nan, np.nan])


def test_the_effective_number_along_a_run():
    model = load("sir").with_values(beta=Steps({0: 0.3, 30: 0.15}))
    run = model.simulate(80)
    beta = np.where(run["S"].index < 30, 0.3, 0.15)
    np.testing.assert_allclose(run[model.r0()], beta / 0.1 * run["S"] / 1000, rtol=1e-7)


@pytest.mark.parametrize("name", ["malaria_chitnis", "rabies_logistic_host", "leaky_vaccine_backward"])
def test_the_effective_number_is_1_at_an_endemic_state(name):
    model = reference_model(name)
    states = [[state[c.name] for c in model.compartments] for state in reference(name)["endemic"]]
    np.testing.assert_allclose(model.r0().values_along(np.array(states), np.zeros(len(states))), 1, rtol=1e-8)


def test_a_model_that_changes_with_time_says_where_it_was_taken():
    model = load("sir").with_values(beta=Steps({0: Parameter("before", 0.4), 9: 0.1}))
    assert "taken at time 0, when β = 0.4" in str(model.r0())
    assert model.r0().expr == model["before"] / model["gamma"]
    pulsed = load("sir").extend(flows=[Pulse("S", "R", fraction=0.5, times=[3])]).r0()
    assert pulsed.value == pytest.approx(3)
    assert "Pulses are left out (Pulse(S, R))" in str(pulsed)
    assert "declare what follows the seasons" in str(load("sir").with_values(beta="0.3 + 0.1*cos(t)").r0())


def test_it_compares_and_formats_as_its_value():
    r0 = load("sir").r0()
    assert 1 < r0 <= 3.5
    assert (f"{r0:.2f}", round(r0, 1), f"{r0}") == ("3.00", 3.0, str(r0))


def test_it_pickles_and_moves_to_another_model():
    model = load("sir")
    r0 = pickle.loads(pickle.dumps(model.r0({"R": 500})))
    assert r0.value == pytest.approx(1.5)
    assert r0.for_system(model.with_values(beta=0.6)._system).value == pytest.approx(3)


def test_pictures(tmp_path):
    r0 = load("vl_kashgar").r0()
    r0.diagram().save(tmp_path / "cycles.svg")
    assert (tmp_path / "cycles.svg").stat().st_size > 1000
    assert r0.plot("beta_3", "beta_4") is not None


def test_printing_imports_no_heavy_library():
    code = (
        "import sys, compartments; str(compartments.load('vl_kashgar').r0());"
        "print([m for m in ('pandas', 'scipy', 'networkx', 'matplotlib') if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=True)
    assert done.stdout.strip() == "[]"
