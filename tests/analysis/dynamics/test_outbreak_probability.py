import pytest
import sympy

from compartments import Flow, load
from compartments.errors import ModelError
from tests.analysis.examples import build, sir
from tests.support import random_model, reference_model


@pytest.mark.parametrize("r0", [0, 0.5, 1, 1.0001, 3, 500])
def test_sir_follows_whittle(r0):
    model, dies = sir(0.1 * r0), 1 / max(r0, 1)
    assert model.outbreak_probability("I") == pytest.approx(1 - dies, rel=1e-9, abs=0)
    assert model.outbreak_probability({model["I"]: 4}) == pytest.approx(1 - dies**4, rel=1e-9, abs=0)


def test_ross_macdonald_follows_bartlett():
    model = reference_model("ross_macdonald").with_values(b=0.8)
    a, b, c, r, g = (model[name].value for name in "abcrg")
    from_host, from_vector = a * c * 2 / r, a * b / g
    host = (1 + from_vector) / (from_vector * (1 + from_host))
    vector = (1 + from_host) / (from_host * (1 + from_vector))
    assert model.outbreak_probability("I_h") == pytest.approx(1 - host)
    assert model.outbreak_probability({"I_h": 1, "I_v": 2}) == pytest.approx(1 - host * vector**2)


def test_death_while_latent_and_a_dead_end():
    flows = "S>E!: b*S*I/N; E>I: s*E; E>C: d*E; I>R: g*I"
    model = build({"N": "S=100 E* I*=1 C* R"}, flows, b=1, s=0.3, d=0.1, g=0.25)
    assert model.outbreak_probability("I") == pytest.approx(1 - 1 / 3)
    assert model.outbreak_probability("E") == pytest.approx(0.75 * (1 - 1 / 3))
    assert model.outbreak_probability("C") == 0


def test_shedding_adds_a_unit_and_leaves_the_shedder():
    flows = "S>I!: b*S*W/N; I>R: g*I; >W: e*I; W>: x*W"
    model = build({"N": "S=100 I*=1 R", "T": "W*"}, flows, b=0.5, g=0.2, e=2, x=1)
    assert model.outbreak_probability("I") == pytest.approx(1 - 1.5 / (0.5 * 11))


def test_at_chooses_the_state_that_is_invaded():
    assert sir().outbreak_probability("I", at={"S": 500, "R": 500}) == pytest.approx(1 - 1 / 1.5)


@pytest.mark.parametrize("seed", range(5))
def test_an_outbreak_is_possible_exactly_above_the_threshold(seed):
    model = random_model(seed)
    assert (model.outbreak_probability("I_v") > 0) == (model.r0().value > 1)


@pytest.mark.parametrize(
    ("introduced", "message"),
    [("S", "not an infected compartment"), ({"I": 0.5}, "whole number"), ({"I": -1}, "whole"), ("i", "Did you mean")],
)
def test_bad_introductions_are_refused(introduced, message):
    with pytest.raises(ModelError, match=message):
        sir().outbreak_probability(introduced)


@pytest.mark.parametrize(
    "flux",
    [lambda I: sympy.Piecewise((I / 2, I > 0), (0, True)), lambda I: sympy.Max(I / 2, 0), lambda I: abs(I) / 2],
)
def test_a_loss_with_a_kink_at_zero_acts_on_the_first_case(flux):
    model = load("sir")
    treated = model.extend(flows=[Flow("I", "R", flux=flux(model["I"]))])
    assert treated.outbreak_probability("I") == 0
    assert treated.with_values(beta=1.2).outbreak_probability("I") == pytest.approx(1 - 0.6 / 1.2)
