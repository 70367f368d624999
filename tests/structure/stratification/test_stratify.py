import pickle

import numpy as np
import pandas as pd
import pytest
import sympy

from compartments import (
    Birth,
    Bites,
    Compartment,
    CompartmentsError,
    CompartmentsWarning,
    Cumulative,
    Death,
    Derived,
    Flow,
    Infection,
    Model,
    Parameter,
    Population,
    Pulse,
    Steps,
    load,
)
from compartments.structure.stratification.dimensional_analysis import is_size
from tests.support import REFERENCES, random_model, reference, reference_model, shared_data

SIR, ROSS = load("sir"), load("ross_macdonald")
S, I, R, N, beta, gamma = (SIR[name] for name in ("S", "I", "R", "N", "beta", "gamma"))
AB = ["a", "b"]
C = np.array([[2.0, 0.5], [1.5, 1.0]])
START = {"S_a": 300, "S_b": 500, "I_a": 20, "I_b": 5, "R_a": 80, "R_b": 95}
s, i, n = np.array([300, 500]), np.array([20, 5]), np.array([400, 600])


def at_start(model, *quantities):
    """The value at time 0 of each quantity, which may be an expression."""
    system = model._system
    state = dict(zip(system.structure.compartments, map(sympy.Float, system.initial_state()), strict=True))
    written = (system.structure.expand(system.structure.own(quantity, "")) for quantity in quantities)
    return np.array([system.number(sympy.S(formula.xreplace(state)), "") for formula in written])


def slopes(model, *compartments):
    return at_start(model, *(model.equations()[name] for name in compartments))


def sir(*flows):
    return Model("m", SIR.populations, [*flows, Flow(I, R, rate=gamma)])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("seed", range(6))
def test_identical_levels_change_nothing(seed):
    model, rng = random_model(seed), np.random.default_rng(seed)
    shares = rng.dirichlet([5] * (2 + seed % 2))
    arguments = [{}, {"mixing": [shares] * len(shares)}, {"populations": model.populations[1:]}][seed % 3]
    split = model.stratify("group", len(shares), shares=shares, **arguments)
    if seed < 2:
        split = split.stratify("patch", AB, mixing="within")
    assert split.r0().value == pytest.approx(model.r0().value, rel=1e-8)
    before, after = model.simulate([0, 30, 90]), split.simulate([0, 30, 90])
    for quantity in (*model.compartments, *model.populations, Cumulative("cases"), Cumulative(model.flows[-1])):
        np.testing.assert_allclose(after[quantity], before[quantity], rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*is mass action")
@pytest.mark.parametrize("name", REFERENCES)
def test_proportionate_mixing_as_a_matrix_keeps_every_reference(name):
    spec = reference(name)
    split = reference_model(name).stratify("group", AB, shares=[0.3, 0.7], mixing=[[0.3, 0.7]] * 2)
    run = split.simulate([0, spec["trajectory"]["t"][1]])
    for compartment, values in spec["trajectory"]["y"].items():
        assert run[compartment].iloc[-1] == pytest.approx(values[1], rel=1e-5, abs=1e-9)


def test_polymod_gives_the_spectral_radius():
    data = pd.read_csv(shared_data("polymod_uk.csv"), index_col=0)
    contacts = data.filter(like="contacts")
    base = SIR.with_values(beta=0.02, S=data["population"].sum())
    model = base.stratify("age", data.index, shares=data["population"], mixing=contacts.iloc[::-1])
    assert model.r0().value == pytest.approx(0.02 / 0.1 * radius(contacts.to_numpy()), rel=1e-9)
    assert model["S_40_plus"].initial == pytest.approx(data["population"]["40_plus"])


force = Derived("force", beta * I / N)
prevalence = Derived("prevalence", I / N)


@pytest.mark.parametrize(
    "flows",
    [
        [Infection(S, I, rate=beta * I / N)],
        [Infection(S, I, flux=beta * S * I / N)],
        [Infection(S, I, rate=beta * I / (S + I + R))],
        [Infection(S, I, rate=force)],
        [Infection(S, I, flux=force * S)],
        [Infection(S, I, rate=force / 4), Infection(S, I, rate=3 * force / 4)],
        [Infection(S, I, rate=beta * prevalence)],
        [Infection(S, I, flux=Derived("incidence", force * S))],
        [Infection(S, I, rate=Derived("twice", 2 * force) / 2)],
        [Infection(S, I, rate=sympy.Piecewise((beta * I / N, Parameter("on", 1) > 0), (0, True)))],
        [Flow(S, I, rate=beta * I / N)],
        [Death(S, flux=beta * S * I / N), Infection(None, I, flux=beta * S * I / N)],
    ],
)
def test_rows_are_those_at_risk_however_the_force_is_written(flows):
    model = sir(*flows).stratify("age", AB, mixing=C, values={"beta": [0.2, 0.5]}).with_values(START)
    infections = s * [0.2, 0.5] * (C @ (i / n))
    np.testing.assert_allclose(slopes(model, "S_a", "S_b"), -infections)
    np.testing.assert_allclose(slopes(model, "I_a", "I_b"), infections - 0.1 * i)
    if "incidence" in model:
        np.testing.assert_allclose(at_start(model, "incidence", "incidence_b"), [infections.sum(), infections[1]])
    if "prevalence" in model:
        np.testing.assert_allclose(at_start(model, "prevalence", "prevalence_a"), [0.025, 0.05])
    if "force" in model:
        forces = infections / s
        np.testing.assert_allclose(at_start(model, "force", "force_a"), [forces @ n / 1000, forces[0]])
    proportionate = sir(*flows).stratify("age", AB, values={"beta": [0.2, 0.5]}).with_values(START)
    np.testing.assert_allclose(slopes(proportionate, "S_a", "S_b"), -s * [0.2, 0.5] * 0.025)


def test_mass_action_says_how_it_reads_the_matrix():
    base = sir(Infection(S, I, rate=beta * I))
    with pytest.warns(CompartmentsWarning, match="mass action.*multiply each column"):
        model = base.stratify("age", AB, shares=[0.4, 0.6], mixing=C * [0.4, 0.6]).with_values(START)
    np.testing.assert_allclose(slopes(model, "S_a", "S_b"), -0.3 * s * (C @ i))


@pytest.mark.parametrize("values", [None, {"size": [400, 600]}])
def test_a_constant_population_size_acts_as_the_total(values):
    base = sir(Infection(S, I, rate=beta * I / Parameter("size", 1000)))
    model = base.stratify("age", AB, shares=[0.4, 0.6], mixing=C, values=values).with_values(START)
    np.testing.assert_allclose(slopes(model, "S_a", "S_b"), -0.3 * s * (C @ (i / n)))


@pytest.mark.parametrize("mixing", [None, C])
def test_relative_infectiousness_belongs_to_the_infectious(mixing):
    A, kappa = Compartment("A", infected=True), Parameter("kappa", 1)
    people = Population("people", [S, I, A], total="N")
    base = Model("m", [people], [Infection(S, I, rate=beta * (I + kappa * A) / N)])
    model = base.stratify("age", AB, mixing=mixing, values={kappa: [0.1, 0.7], beta: [0.2, 0.5]})
    model = model.with_values({name.replace("R", "A"): value for name, value in START.items()})
    matrix = np.array([n / 1000] * 2) if mixing is None else C
    np.testing.assert_allclose(slopes(model, "S_a", "S_b"), -s * [0.2, 0.5] * (matrix @ ((i + [8, 66.5]) / n)))


def test_a_force_that_saturates_is_met_in_each_level():
    base = sir(Infection(S, I, rate=1 - sympy.exp(-beta * I / N)))
    model = base.stratify("age", AB, mixing=C, values={"beta": [2, 5]}).with_values(START)
    np.testing.assert_allclose(slopes(model, "S_a", "S_b"), -s * (C * (1 - np.exp(-np.outer([2, 5], i / n)))).sum(1))


def test_hosts_alone_with_uneven_biting():
    model = ROSS.stratify("risk", AB, populations="humans", shares=[0.2, 0.8], values={"a": [1.5, 0.25]})
    assert "S_v" in [c.name for c in model.compartments]
    # Dye and Hasibeder (1986): the mean of a² takes the place of the square of the mean.
    assert model.r0().value ** 2 == pytest.approx((0.2 * 1.5**2 + 0.8 * 0.25**2) * 0.25 * 2 / (0.05 * 0.25))


def test_preferences_by_level_still_share_out_every_bite():
    dogs = Population("dogs", [Compartment("D", 500)])
    bites = Bites(
        ROSS["mosquitoes"], [ROSS["humans"], dogs], rate=1, to_host=1, to_vector=1, preference=[Parameter("p", 1), 2]
    )
    base = Model("m", [*ROSS.populations, dogs], bites).with_values(S_h=900, I_h=100, S_v=1500, I_v=500)
    model = base.stratify("risk", AB, populations="humans", values={"p": [3, 1]})
    share = np.array([1500, 500]) / 3000
    np.testing.assert_allclose(slopes(model, "I_h_a", "I_h_b", "I_v"), [*(500 * share * 0.9), 1500 * share.sum() * 0.1])


def test_patches_of_hosts_and_vectors():
    hosts, vectors, matrix = np.array([0.25, 0.75]), np.array([0.6, 0.4]), np.array([[0.7, 0.3], [0.1, 0.9]])
    model = ROSS.stratify("patch", AB, shares={"humans": hosts, "mosquitoes": vectors}, mixing=matrix)
    to_hosts, to_vectors = ((size[:, None] * matrix / (1000 * hosts)) * 0.25 for size in (1000 * hosts, 2000 * vectors))
    assert model.r0().value ** 2 == pytest.approx(radius(to_hosts @ to_vectors) / (0.05 * 0.25))
    with pytest.warns(CompartmentsWarning, match="not reciprocal"):
        ROSS.stratify("patch", AB, mixing=matrix)
    with pytest.warns(CompartmentsWarning, match="takes a from the level of the one at risk"):
        ROSS.stratify("patch", AB, values={"a": [1, 2]})


def test_capacity_is_shared_out_unless_it_is_given_by_level():
    kashgar = load("vl_kashgar")
    with pytest.warns(CompartmentsWarning, match="mass action"):
        model = kashgar.stratify("patch", AB, shares=[0.25, 0.75], mixing="within", values={"K_3": [5e4, 2e4]})
    rest = model.disease_free_equilibrium().values
    assert [rest["S_h_a"], rest["S_r_a"], rest["S_r_b"]] == pytest.approx([1.25e6, 5e4, 2e4])
    assert model.r0().value == pytest.approx(kashgar.with_values(K_3=2e5).r0().value)
    assert model.with_values(K_3=7000)["K_3_a"].value == pytest.approx(5000)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("dengue_gedaref", {"N_h", "N_v"}),
        ("vl_kashgar", {"K_1", "K_2", "K_3"}),
        ("malaria_chitnis", {"Lambda_h"}),
        ("multigroup_3_vaccination", {"b_1", "b_2", "b_3"}),
        ("two_hosts_one_vector", {"Lambda_o", "Lambda_v"}),
        ("west_nile_larval", set()),
    ],
)
def test_counts_are_told_from_rates(name, sizes):
    structure = reference_model(name)._system.structure
    assert {p.name for p in structure.parameters if is_size(structure, p)} == sizes


def test_shares_and_contacts_may_be_parameters():
    p = Parameter("p", 0.3, bounds=(0, 1))
    model = SIR.stratify("age", AB, shares=[p, 1 - p], mixing=[[p, 1 - p], ["p", "1 - p"]]).with_values(p=0.1)
    assert at_start(model, "S_a") == pytest.approx([99.9])
    assert model.r0().value == pytest.approx(3)


def test_ageing_with_births_into_the_youngest():
    mu = Parameter("mu", 0.01)
    base = SIR.extend(flows=[Birth(S, flux=mu * N), Death("people", rate=mu)])
    model = base.stratify("age", AB, moves=[0.04], births="a", mixing=C)
    rest = model.disease_free_equilibrium().values
    assert [rest["S_a"], rest["S_b"]] == pytest.approx([200, 800])
    F, V = 0.3 * np.outer([200, 800], [1 / 200, 1 / 800]) * C, [[0.15, 0], [-0.04, 0.11]]
    assert model.r0().value == pytest.approx(radius(F @ np.linalg.inv(V)))
    with pytest.warns(CompartmentsWarning, match='give births="a"'):
        base.stratify("age", AB, moves=[0.04])


@pytest.mark.parametrize(
    ("flux", "arguments", "expected"),
    [
        ("b*N", {"values": {"b": [0, 0.5]}, "births": "a"}, [300, 0]),
        ("b*N", {"values": {"b": [0.1, 0.5]}}, [40, 300]),
        ("L", {"shares": [0.1, 0.9]}, [1, 9]),
        ("L", {"values": {"L": [3, 4]}}, [3, 4]),
        ("L", {"births": {"people": {"a": 0.75, "b": 0.25}}}, [7.5, 2.5]),
        ("(1 - b)*L", {"values": {"b": [0.2, 0.6]}}, [4, 2]),
        ("b*S*(1 - N/L)", {"values": {"L": [800, 800]}}, [15, 12.5]),
        ("b*S*(1 - N/(200*L))", {"births": "a", "values": {"b": [0.1, 0.2]}}, [65, 0]),
    ],
)
def test_births(flux, arguments, expected):
    both = Flow(I, R, rate=Parameter("b", 0.1) * sympy.Min(1, Parameter("L", 10) / N))
    model = Model("m", SIR.populations, [both, Birth(S, flux=flux)]).stratify("age", AB, **arguments)
    np.testing.assert_allclose(slopes(model.with_values(START), "S_a", "S_b"), expected)


@pytest.mark.parametrize(
    "moves",
    [
        [0.1],
        {("a", "b"): 0.1},
        {"a": {"b": Parameter("m", 0.1)}},
        [("a", "b", 0.1)],
        np.array([[0, 0.1], [0, 0]]),
        pd.DataFrame([[0, 0], [0.1, 0]], index=["b", "a"], columns=["b", "a"]),
        {"people": [0.5], "S": [0.1]},
    ],
)
def test_moves_in_each_form(moves):
    model = SIR.with_values(beta=0).stratify("patch", AB, moves=moves).with_values(START)
    np.testing.assert_allclose(slopes(model, "S_a", "S_b"), [-30, 30])


@pytest.mark.parametrize(
    "values",
    [
        {"gamma": [0.1, 0.4]},
        {gamma: np.array([0.1, 0.4])},
        {"gamma": {"b": 0.4}},
        {"gamma": {"b": "4*gamma"}},
        {"b": {"gamma": 0.4}},
        {"gamma": [Parameter("gamma_a", 0.1), Steps({0: 0.4, 9: 1})]},
        {"gamma": pd.Series([0.4, 0.1], index=["b", "a"])},
        pd.DataFrame({"gamma": [0.1, 0.4]}, index=AB),
    ],
)
def test_values_in_each_form(values):
    model = SIR.stratify("age", AB, values=values).with_values(START)
    np.testing.assert_allclose(slopes(model, "R_a", "R_b"), [2, 2])


def test_old_names_keep_their_meaning():
    base = SIR.with_values(I=Parameter("I_0", 8), beta=Parameter("R_0", 3) * gamma).with_values(I_0=10, S=990)
    model = base.stratify("age", ["0-19", "20+"], shares={"people": [1, 3], I: "20+"}, values={"gamma": [0.1, 0.2]})
    model = pickle.loads(pickle.dumps(model.stratify("patch", AB)))
    np.testing.assert_allclose(
        at_start(model, "I", "I_20_plus", "S_0_19_a", "S_b", "N", "N_a"), [10, 10, 123.75, 495, 1000, 500]
    )
    assert model["I_20_plus_a"].infected
    np.testing.assert_allclose(at_start(model, "beta_0_19", "beta_20_plus"), [0.3, 0.6])
    changed = model.with_values(gamma="2*gamma", S=100, I="3*I + 2")
    np.testing.assert_allclose(at_start(changed, "beta_20_plus", "S_0_19", "I_20_plus"), [1.2, 25, 32])
    assert changed._system.unstratified.values["gamma"] == 0.2
    assert changed._system.strata == (("age", ("0-19", "20+")), ("patch", ("a", "b")))
    run = model.simulate(20)
    parts = [run[Cumulative(f"cases_{level}")] for level in ("a", "0_19_b", "20_plus_b")]
    np.testing.assert_allclose(sum(parts), run[Cumulative("cases")])
    with pytest.raises(CompartmentsError, match="N_a is a total"):
        model.with_values(N_a=3)


def test_a_value_takes_other_parameters_from_its_own_level():
    model = SIR.stratify("age", AB, values={"beta": ["2*gamma", "3*gamma"], "gamma": [1, 2], "I": ["I + gamma", 0]})
    np.testing.assert_allclose(at_start(model, "beta_a", "beta_b", "I_a"), [2, 6, 1.5])
    model = SIR.with_values(beta=3 * gamma).stratify("age", AB, values={"beta": {"b": "beta/2"}, "gamma": [1, 2]})
    np.testing.assert_allclose(at_start(model, "beta_a", "beta_b"), [3, 3])


def test_two_matrices_multiply():
    travel, betas = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.2, 0.5])
    model = SIR.stratify("age", AB, mixing=C).stratify("patch", [1, 2], mixing=travel, values={"beta": betas})
    assert model.r0().value == pytest.approx(radius(np.kron(C, betas[:, None] * travel)) / 0.1)


def test_flows_between_split_and_unsplit_populations():
    L = Compartment("L", 100)
    flows = [Flow(L, S, rate=0.1), Pulse(L, S, fraction=0.5, times=[1]), Flow(S, R, flux=sympy.Min(5, S))]
    base = SIR.extend([Population("young", [L])], [*flows, Birth(L, flux=0.01 * N), Death([L, R], rate=0.02)])
    run = base.stratify("patch", AB, populations=["people"], shares=[0.2, 0.8]).simulate(5)
    for name, share in (("L", 1), ("S_a", 0.2), ("R_b", 0.8)):
        np.testing.assert_allclose(run[name], share * base.simulate(5)[name[0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (SIR, {"levels": "ab"}, "must be a list"),
        (SIR, {"levels": ["a b", "a-b"]}, "duplicates"),
        (SIR, {"levels": range(700)}, "limit is 2,000"),
        (SIR, {"shares": [0.5, 0.6]}, "adds up to 1.1"),
        (SIR, {"shares": [-0.5, 1.5]}, "0 or more"),
        (SIR, {"shares": {"a": 0.5, "c": 0.5}}, "'c', which is no level"),
        (SIR, {"mixing": np.ones((3, 2))}, "3 rows of 2 entries"),
        (SIR, {"mixing": [[1, np.nan], [1, 1]]}, "finite number"),
        (SIR, {"mixing": pd.DataFrame(C, index=["a", "x"])}, "only partly matches"),
        (SIR, {"mixing": "assortative"}, '"within"'),
        (SIR, {"values": {"gama": [1, 2]}}, "Did you mean 'gamma'"),
        (SIR, {"values": {"gamma": [1]}}, "1 values, but 'age' has 2 levels"),
        (SIR, {"values": {"gamma": [1, -1]}}, "gamma_b = -1 is outside its bounds"),
        (SIR, {"moves": [[0.9, 0.1], [0.1, 0.9]]}, "diagonal must be 0"),
        (SIR, {"moves": [0.1, 0.1]}, "needs 1"),
        (SIR.stratify("age", ["x"]), {}, "already stratified by 'age'"),
        (SIR.in_stages("I", 2), {"levels": [1, 2], "name": "x", "values": {"gamma": 1}}, "value for each"),
        (sir(Infection(S, I, rate=Parameter("S_a", 1))), {}, "S_a, which the model already has"),
        (sir(Infection(S, I, flux=sympy.sqrt(S * I))), {"mixing": C}, "Write it with rate="),
        (
            sir(Birth(S, flux=Parameter("p", 1) * Parameter("L", 9))),
            {"values": {"p": [1, 2]}},
            "unclear whether p counts",
        ),
        (ROSS, {"populations": "humans", "mixing": C}, "would change nothing"),
        (ROSS, {"populations": "humans", "values": {"g": [1, 2]}}, "nothing that is split uses it"),
        (ROSS, {"populations": "humans", "values": {"S_v": [1, 2]}}, "not split"),
        (ROSS, {"populations": "humans", "shares": {"mosquitoes": [1, 2]}}, "not split"),
        (load("vl_kashgar"), {"shares": {"dogs": [1, 2]}, "mixing": "within"}, "different shares"),
        (load("vl_kashgar"), {"shares": [1, 0]}, "share of 0"),
        (load("vl_kashgar"), {"values": {"K_1": {"a": 5}}}, "must give it for every level"),
    ],
)
def test_stratify_says_what_is_wrong(model, arguments, words):
    with pytest.raises(CompartmentsError, match=words):
        model.stratify(**{"name": "age", "levels": AB} | arguments)
