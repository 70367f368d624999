"""The disease-free state of models on which a guess from the flow graph, or Newton's method alone, goes wrong."""

import numpy as np
import pytest

from compartments import CompartmentsWarning
from compartments.errors import AnalysisError
from tests.analysis.r0_models import SIR, build
from tests.analysis.random_ecologies import compare, declare, random_ecology
from tests.support import HARD_REFERENCES, evaluate, reference, reference_model

HOST = "host N: S=50 I*=1"
PREDATOR = (
    f"{HOST}; predators Q: P=5",
    "m=0.4",
    "-> S: S*(1 - N/300); S => I: 0.02*I; I ->: 1; S I ->: 0.02*P; P ->: m; -> P: 0.004*S*P; -> P: 0.004*I*P",
)
BEDS = "S => I: 0.3*I/N; I -> S: 0.1; I -> H: 0.002*B; H -> S: 0.1; "
CULL = (HOST, "L=10", "-> S: L; S I ->: 0.01; S ->: @0.17*max(0, S - 100); S => I: 0.001*I; I ->: 0.09")


def ward(flows, stock="B=200"):
    return build(f"{HOST}; ward W: H*=20; beds X: {stock}", "k=1", BEDS + flows)


@pytest.mark.parametrize("name", HARD_REFERENCES)
def test_hard_references(name):
    spec, model = reference(name), reference_model(name)
    if spec.get("expect") == "refusal":
        with pytest.raises(AnalysisError, match=r"\(A[45]\)|several stable states"):
            float(model.r0())
        return
    r0 = model.r0()
    assert r0.value == pytest.approx(spec["r0"], rel=1e-9)
    assert r0._solution.dfe.state.levels == pytest.approx({model[c]: x for c, x in spec["dfe"].items()}, rel=1e-9)
    assert max(map(len, str(r0).splitlines())) < 140
    if r0.expr is not None:
        totals = {p["total"]: sum(spec["dfe"][c] for c in p["compartments"]) for p in spec["populations"]}
        assert evaluate(r0.expr, spec["parameters"] | totals) == pytest.approx(spec["r0"], rel=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_random_models_agree_with_plain_scipy(seed):
    assert compare(seed) in ("right", "rightly refused")


def test_spelling_does_not_change_the_answer():
    values = [declare(random_ecology(3), spelling).r0().value for spelling in range(3)]
    assert values == pytest.approx([values[0]] * 3, rel=1e-9)


@pytest.mark.parametrize(
    ("declaration", "expected"),
    [
        (PREDATOR, 1.2),
        (("people N: S=50 I*=1 A=49", "k=1", "S => I: 0.3*I/N; I -> A: 0.2; S -> A: 0.5*A/N; A -> S: 0.1"), 0.3),
        (CULL, 1.5),
        ((HOST, "k=1", "-> S: 10*S/(S + 0.3*I); S I ->: 0.01; S => I: 0.001*I; I ->: 0.09"), 10),
        (("h N: S=5000 I*=1", "b=0.05", "-> S: max(0, b*N*(1 - N/1000)); S I ->: 0.01; S => I: I/1000; I ->: 0.09"), 8),
        (("h N: S=2.4e13 I*=1", "K=2.5e13", "-> S: S*(1 - N/K); S => I: 8e-14*I; I ->: 1"), 2),
        ((HOST, "k=1", "S ->: @max(0, S - 100); S => I: 0.01*I; I -> S: 0.1"), 5.1),
        ((SIR, "k=1", "S ->: @0.001*S*I; => I: 0.001*S*I; I ->: 0.5; -> S: 0.5*I"), 2),
        ((SIR, "k=1", "-> S: S*(1 - N/300); -> R: R*(1 - N/300); S => I: 0.01*I; I -> R: 1"), 3),
    ],
    ids=["predator", "aware", "cull", "0/0", "above capacity", "huge", "below a cull", "split", "breed true"],
)
def test_the_state_is_that_of_the_whole_model(declaration, expected):
    assert build(*declaration).r0().value == pytest.approx(expected, rel=1e-9)


def test_a_flow_in_a_narrow_window_is_put_back():
    flows = "-> S: 10; S I ->: 0.01; S ->: @max(0, 0.1 - (S - 1000)^2/1000); S => I: 0.001*I; I ->: 0.09"
    assert build(HOST, "k=1", flows).r0().value == pytest.approx((1005 - 125**0.5) / 100, rel=1e-9)


def test_a_class_that_invades_only_in_a_narrow_window_is_put_back():
    flows = PREDATOR[2].replace("0.004*S*P", "max(0, 0.8 - abs(S - 300)/10)*P")
    assert build(*PREDATOR[:2], flows).r0().value == pytest.approx(0.02 * 296 / (2 - 296 / 300))


def test_the_flows_find_what_newtons_method_misses():
    flows = "-> J: 0.12*S; J -> S: 0.03*exp(-0.004*S); J ->: 0.01; S I ->: 0.013; S => I: 1e-4*I"
    adults = np.log(0.03 * (0.12 - 0.013) / (0.013 * 0.01)) / 0.004
    assert build("young Y: J; host N: S=1000 I*=1", "k=1", flows).r0().value == pytest.approx(1e-4 * adults / 0.013)


def test_a_start_beside_the_capacity_is_not_taken_for_a_closed_population():
    model = build("h N: S=24999999999999 I*=1", "K=2.5e13", "-> S: S*(1 - N/K); S => I: 8e-14*I; I ->: 1")
    assert model.r0().elasticities()["K"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("flows", "stock"),
    [
        ("B ->: 0.002*I; -> B: 0.1*H", "B=200"),
        ("-> B: 0.1*H - 0.002*I*B", "B=200"),
        ("B -> O: 0.002*I; O -> B: @0.1*H", "B=200 O=20"),
    ],
)
def test_a_borrowed_stock_gets_back_what_is_on_loan(flows, stock):
    assert ward(flows, stock).r0().value == pytest.approx(0.3 / (0.1 + 0.002 * 220))


def test_a_class_that_grows_for_ever_is_refused_if_r0_depends_on_it():
    model = build(HOST, "k=1", "-> S: 10; S => I: 0.001*I; I ->: 0.1")
    with pytest.raises(AnalysisError, match="S would grow without limit, and R0 depends on it"):
        model.r0()
    with pytest.warns(CompartmentsWarning, match="not steady"):
        assert model.r0({"S": 200}).value == pytest.approx(2)
    assert build(HOST, "k=1", "-> S: 10; S => I: 0.3*I/N; I ->: 0.1").r0().value == pytest.approx(3)


def test_a_count_of_cases_that_starts_above_zero_and_acts_on_r0_needs_at():
    model = build(f"{HOST}; news X: C=10", "k=0.1", "S => I: 0.3*I/N/(1 + k*C); I -> S: 0.1; -> C: I")
    with pytest.raises(AnalysisError, match='at={"C": 0} for a first outbreak, or at={"C": 10}'):
        model.r0()
    assert [model.r0({"C": level}).value for level in (0, 10)] == pytest.approx([3, 1.5])
    rows = model.with_values(C=0).r0().values_over({"C": [0, 10]})
    np.testing.assert_allclose(rows, [3, np.nan])


def test_a_population_that_starts_empty_stays_so_and_says_so():
    r0 = build(*PREDATOR).with_values(P=0).r0()
    assert r0.value == pytest.approx(6)
    assert "P starts empty" in r0.notes[0]
    flows = "S => I: 0.05*I/N; I -> S: 0.1; -> X: X*(1 - M/100); X => Y: 0.05*Y + 0.01*I; Y ->: 1"
    r0 = build(f"{HOST}; wild M: X Y*", "k=1", flows).r0()
    assert r0.value == pytest.approx(0.5)
    assert "X starts empty, so nobody there is infected" in r0.notes[0]


@pytest.mark.parametrize(
    ("populations", "flows", "level"),
    [
        (HOST, "-> S: max(0, k*S*(1 - N/300))", 300),
        (f"{HOST}; rivals M: X=102", "-> S: k*S*(1 - (N + M)/300); -> X: k*X*(1 - (N + M)/300)", 100),
        (f"{HOST} V; doses Q: D=20", "S -> V: 0.001*k*D; D ->: 0.001*k*S", 31),
    ],
)
def test_where_it_could_rest_in_many_places_the_run_decides(populations, flows, level):
    r0 = build(populations, "k=1", f"{flows}; S => I: 0.01*I; I ->: 1").r0()
    assert r0.value == pytest.approx(0.01 * level, rel=1e-7)
    assert r0.values_over({"k": [2]}) == pytest.approx([r0.value], rel=1e-7)
    assert "where a run from the initial values ends" in " ".join(r0.notes)


def test_a_stable_state_that_the_run_leaves_for_ever_is_not_taken():
    with pytest.raises(AnalysisError, match="grow without limit from the initial values"):
        build(HOST, "k=1", "-> S: S*N/(10 + N); S ->: 0.5; S => I: 0.01*I; I ->: 1").r0()


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (lambda: build(*PREDATOR), {"m": [0.4, 0.9, 2, 0.4, 2], "P": [5, 5, 5, 0, 0]}),
        (lambda: build(*PREDATOR).with_values(m=2), {"m": [2, 0.4]}),
        (lambda: build(*PREDATOR).with_values(P=0), {"P": [0, 1]}),
        (lambda: build(*CULL).with_values(L=0.5), {"L": [0.5, 10]}),
        (lambda: ward("B ->: 0.002*k*I; -> B: 0.1*k*H"), {"k": [1, 2], "B": [100, 200]}),
        (lambda: reference_model("sterile_males_none_released"), {"Lambda": [0, 200, 1e6]}),
        (lambda: reference_model("eco_epi_holling_stable"), {"K": [10, 60, 120]}),
    ],
)
def test_each_row_gets_what_its_own_model_gets(model, changes):
    def alone(row):
        try:
            return model.with_values(dict(zip(changes, row, strict=True))).r0().value
        except AnalysisError:
            return np.nan

    model = model()
    expected = [alone(row) for row in zip(*changes.values(), strict=True)]
    np.testing.assert_allclose(model.r0().values_over(changes), expected, rtol=1e-9)
    assert len(set(expected)) > 1
