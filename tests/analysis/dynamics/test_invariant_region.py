import pytest
import sympy

from compartments import load
from tests.analysis.examples import build, deaths, numbers_of
from tests.support import REFERENCES, evaluate, random_model, reference, reference_model


@pytest.mark.parametrize("name", REFERENCES)
def test_equations_add_up_and_trajectories_respect_the_bounds(name):
    model = reference_model(name)
    result, values = model.invariants(), numbers_of(model)
    assert result.positive
    state = {c.name: 1 + 0.3 * i for i, c in enumerate(model.compartments)}
    state |= {p.total.name: sum(state[c.name] for c in p) for p in model.populations}
    for p in model.populations:
        terms = [evaluate(model.equations()[c], values | state) for c in p]
        assert evaluate(result.equations[p.name], values | state) == pytest.approx(sum(terms), abs=1e-9)
        if (name, p.name) != ("west_nile_larval", "mosquito"):
            living = sum(reference(name)["dfe"][c.name] for c in p)
            assert living <= evaluate(result.bounds[p.name], values) * (1 + 1e-9)


def test_the_papers_regions():
    kashgar, sudan, dengue = map(load, ("vl_kashgar", "vl_south_sudan", "dengue_gedaref"))
    assert list(kashgar.invariants().bounds.values()) == [kashgar[name] for name in ("K_1", "K_2", "K_3")]
    assert list(sudan.invariants().bounds.values()) == [sudan[f"beta_{i}"] / sudan[f"mu_{i}"] for i in (1, 2)]
    assert list(dengue.invariants().bounds.values()) == [dengue["N_h"], dengue["N_v"]]
    assert "nothing depends on it: D_h" in str(dengue.invariants())


@pytest.mark.parametrize("seed", range(4))
def test_random_populations_are_bounded_by_their_disease_free_size(seed):
    model = random_model(seed)
    bounds, free = model.invariants().bounds, model.disease_free_equilibrium().values
    for p in model.populations:
        assert evaluate(bounds[p.name], numbers_of(model)) == pytest.approx(sum(free[c] for c in p))


def test_the_slowest_death_sets_the_bound():
    model = build({"N": "S=9 I*=1"}, ">S: L; S>I!: S*I; S>: a*S; I>: b*I", L=2, a=0.5, b=0.1)
    assert model.invariants().bounds["group N"].doit() == sympy.Max(model["L"] / model["a"], model["L"] / model["b"])


def test_patches_are_bounded_together_and_growth_is_not():
    flows = ">S: L; S>I!: S*I; X>Y!: X*Y; S>X: c*S; X>S: c*X; " + deaths("S I X Y")
    model = build({"N": "S=9 I*=1", "M": "X=9 Y*"}, flows, c=1, L=2, mu=0.1)
    assert "M + N ≤ L/μ = 20" in str(model.invariants())
    growing = build({"N": "S=9 I*=1"}, ">S: b*N; S>I!: S*I; " + deaths("S I"), b=0.2, mu=0.1)
    assert growing.invariants().bounds == {"group N": None}
    assert "This takes μ - b ≥ 0" in str(growing.with_values(b=0.05).invariants())


def test_a_weighted_sum_is_reported():
    assert "L_M + 1.28571·S_M" in str(reference_model("west_nile_larval").invariants())


def test_a_constant_loss_breaks_positivity():
    result = build({"N": "S=99 I*=1"}, "S>I!: b*S*I/N; I>S: c", b=0.3, c=1).invariants()
    assert result.positive is False
    assert "I can become negative" in str(result)
