import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.special import lambertw

from compartments.errors import AnalysisError
from tests.analysis.examples import build, right_hand_side, sir, sir_with_births, sis
from tests.support import reference_model


@pytest.mark.parametrize(("r0", "first"), [(0.5, 1), (1, 1), (1.01, 1), (3, 1), (3, 1e-9), (12, 1)])
def test_sir_follows_lamberts_w(r0, first):
    size = 999 + first
    left = -size / r0 * lambertw(-r0 * 999 / size * np.exp(-r0)).real
    result = sir(0.1 * r0).with_values(I=first).final_size()
    assert result.infections == {"group N": pytest.approx(999 - left, rel=1e-7)}
    assert result.attack_rate["group N"] == pytest.approx((999 - left) / size, rel=1e-7)
    assert result.state == pytest.approx({"S": left, "I": 0, "R": size - left}, rel=1e-6, abs=0)
    assert "final-size relation" in str(result)
    assert ("herd-immunity" in str(result)) == (r0 > 1)


def test_vectors_may_be_replaced():
    model = reference_model("zika_sexual_and_vector")
    rates, _ = right_hand_side(model)
    end = odeint(lambda x, _: rates(x), [c.initial for c in model.compartments], [0, 5000], mxstep=10**5)[-1]
    result = model.final_size()
    assert result.infections["human"] == pytest.approx(model["S_h"].initial - end[0], rel=1e-5)
    assert "relation" not in str(result)


def test_a_slow_stage_is_waited_for_and_no_one_need_recover():
    slow = build({"N": "S=999 E*=1 I* R"}, "S>E!: b*S*I/N; E>I: s*E; I>R: g*I", b=30, s=1e-4, g=10)
    assert slow.final_size().infections == pytest.approx(sir().final_size().infections)
    assert build({"N": "S=99 I*=1"}, "S>I!: b*S*I/N", b=0.3).final_size().infections == {"group N": pytest.approx(99)}


@pytest.mark.parametrize(
    ("model", "message"),
    [(sis(), "need not end"), (sir_with_births(), "need not end"), (sir().with_values(I=0), "No epidemic starts")],
)
def test_refusals(model, message):
    with pytest.raises(AnalysisError, match=message):
        model.final_size()
