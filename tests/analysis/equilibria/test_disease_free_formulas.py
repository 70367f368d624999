import pytest

from tests.analysis.r0_models import SIR, build
from tests.support import evaluate, formula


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
