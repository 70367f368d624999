import pytest
import sympy

from compartments import load
from compartments.errors import ModelError
from tests.analysis.r0_models import MODELS, example
from tests.support import evaluate, reference, reference_model

DOGS = "beta_3*beta_4*K_2*K_3/(mu_v*(mu_r + delta_2))"
HUMANS = "beta_1*beta_2*K_1*K_2*omega/(mu_v*(mu_h + omega)*(mu_h + delta_1 + gamma))"


def test_kashgar_formula_5_is_right():
    assert load("vl_kashgar").r0().check(f"sqrt({DOGS} + {HUMANS})").verdict == "equal"


def test_a_slip_in_a_negligible_route_is_found():
    model = load("vl_kashgar")
    found = model.r0().check(f"sqrt({DOGS} + {HUMANS.replace('K_1', 'K_3')})")
    assert found.verdict == "different"
    assert evaluate(found.formula, found.values) != pytest.approx(model.with_values(found.values).r0().value, rel=0.01)


def test_dengue_section_4_shares_the_threshold():
    found = load("dengue_gedaref").r0().check("beta_h*beta_v*b^2*N_v/(mu_v*N_h*(mu_h + gamma_d + gamma_r))")
    assert found.verdict == "same_threshold"
    assert "R0 to the power 2" in " ".join(str(found).split())


def test_south_sudan_formula_16_lacks_a_factor():
    model = load("vl_south_sudan")
    found = model.r0().check("sqrt(a*b_1*a*b_2*S_1*S_2/(mu_2*(sigma + mu_1)*N_H^2))")
    assert found.verdict == "different"
    assert found.factor == sympy.sqrt(model["sigma"] / (model["gamma"] + model["rho"] + model["mu_1"]))
    assert "R0 is 0.000139 and the formula gives 0.0003081" in " ".join(str(found).split())
    assert model.with_values(found.values).r0().value < 1


@pytest.mark.parametrize("name", ["rabies_logistic_host", "west_nile_larval", "multistrain_superinfection"])
def test_each_verdict(name):
    r0, right = reference_model(name).r0(), reference(name)["r0_formula"]
    verdicts = [r0.check(text).verdict for text in (right, f"(1 + {right})/2", f"1.0001*({right})", f"1/({right})")]
    assert verdicts == ["equal", "same_threshold", "different", "different"]


def test_another_decomposition_shares_the_threshold():
    r0 = reference_model("siwr_waterborne").r0()
    direct, water = "N*b_I/(gamma + mu)", "N*b_W*alpha/(xi*(gamma + mu))"
    assert r0.check(f"({direct} + sqrt(({direct})^2 + 4*{water}))/2").verdict == "same_threshold"


def test_a_formula_that_fits_only_this_population_size_is_different():
    r0 = reference_model("sidarthe").r0()
    assert r0.check(r0.expr.subs("N", 1)).verdict == "different"


def test_expressions_numbers_and_models_without_values():
    model = load("sir")
    assert model.r0().check(model["beta"] / model["gamma"]).verdict == "equal"
    assert model.r0().check(3).verdict == "different"
    assert model.r0().check("2*β/γ").factor == sympy.S.Half
    assert example("relapse", numbers=False).r0().check(MODELS["relapse"][3]).verdict == "equal"
    assert example("births that happen to equal deaths").r0().check("beta*N/(g + d)").verdict == "equal"


@pytest.mark.parametrize(
    ("text", "message"),
    [("beta/gama", "Did you mean 'gamma'"), ("__import__('os')", "cannot be read"), (None, "must be")],
)
def test_bad_formulas(text, message):
    with pytest.raises(ModelError, match=message):
        load("sir").r0().check(text)


@pytest.mark.parametrize("side", ["R0 = ", "R_0=", " R₀ = "])
def test_a_formula_may_be_copied_with_its_left_side(side):
    assert load("sir").r0().check(f"{side}beta/gamma").verdict == "equal"


def test_a_formula_that_overflows_is_different():
    assert load("sir").r0().check("exp(exp(exp(exp(9 + beta))))").verdict == "different"
