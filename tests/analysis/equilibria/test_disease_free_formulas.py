import pytest

from tests.analysis.r0_models import PATCHES, SIR, build
from tests.support import evaluate, formula, reference_model


@pytest.mark.parametrize(
    ("births", "size"),
    [
        ("r*N*exp(-N/K)", "K*log(r/m)"),
        ("-r*N*log(N/K)", "K*exp(-m/r)"),
        ("r*N*(1 - (N/K)^1.5)", "K*(1 - m/r)^(2/3)"),
        ("r*K + r*N*(1 - N/K)", "K*(r - m + sqrt((r - m)^2 + 4*r^2))/(2*r)"),
    ],
)
def test_crowded_births_give_the_textbook_size_at_other_values_too(births, size):
    flows = f"-> S: {births}; S I R ->: m; S => I: beta*I; I -> R: g; S -> R: p"
    found = build(SIR, "r=0.5 K=1000 m=0.1 beta=0.001 g=0.1 p=0.02", flows).disease_free_equilibrium().exprs
    values = {"r": 0.9, "K": 70, "m": 0.2, "p": 0.3}
    assert evaluate(found["S"], values) == pytest.approx(evaluate(formula(f"({size})*m/(m + p)"), values))


def test_a_crowded_stage_is_written_as_gains_less_losses():
    assert "- f_l·K - μ_l)/k" in str(reference_model("lyme_tick_stages").r0())


def test_logarithms_are_positive_and_either_spelling_of_gompertz_births_has_a_formula():
    assert "log(m·(b - d)/(d·d_j))" in str(reference_model("leptospirosis_rats_water").r0())
    for births in ("r*N*log(K/N)", "-r*N*log(N/K)"):
        model = build(SIR, "r=1 K=100 b=0.1 g=1", f"-> S: {births}; S => I: b*I; I -> R: g")
        assert model.r0().expr == model["b"] * model["K"] / model["g"]


def test_the_root_of_a_square_is_taken():
    flows = "S_1 => I_1: b*I_2/N_2; S_2 => I_2: b*I_1/N_1; I_1 -> S_1: g; I_2 -> S_2: g"
    assert str(build(PATCHES, "b=0.3 g=1", flows).r0()) == "R0 = b/g = 0.3"


def test_the_table_has_the_routes_of_the_formula():
    r0 = reference_model("cholera_phage").r0()
    assert [route.share for route in r0.routes] == pytest.approx([route.value / r0.value for route in r0.routes])


def test_long_endemic_formulas_name_their_parts():
    shown = str(reference_model("cholera_phage").endemic_equilibria())
    assert "sqrt(Q₁)" in shown
    assert max(map(len, shown.splitlines())) < 120


def test_a_level_with_neither_formula_nor_value_says_so():
    flows = "-> S: L; S I R ->: m + k*N^2; S => I: beta*I; I -> R: g"
    assert "S* = (no closed form)" in str(build(SIR, "L=5 m=1 k=1 beta=1 g=1", flows, numbers=False).r0())
