import math

import pytest

from compartments import CompartmentsWarning, load
from compartments.errors import AnalysisError, ModelError
from tests.analysis.r0_models import SEIR, SIR, build, example
from tests.support import evaluate, random_model, reference, reference_model


def test_kashgar_thresholds():
    model = load("vl_kashgar")
    assert f"{model.r0().threshold('beta_3'):.4e}" == "1.1128e-05"
    assert f"{model.r0().threshold(model['beta_4']):.4e}" == "3.8940e-06"
    for published in ({"beta_3": 6.8549e-6}, {"beta_4": 2.3987e-6}):
        assert round(model.with_values(published).r0().value, 3) == 0.785


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("malaria_chitnis", "mu_1v"),
        ("sirs_vaccination", "psi"),
        ("vl_south_sudan", "beta_2"),
        ("vl_gedaref", "alpha_v"),
    ],
)
def test_a_threshold_brings_r0_to_1(name, parameter):
    model = reference_model(name)
    assert model.with_values({parameter: model.r0().threshold(parameter)}).r0().value == pytest.approx(1, rel=1e-10)


def test_thresholds_from_zero_through_initial_values_and_beside_an_edge():
    assert load("sir").with_values(beta=0).r0().threshold("beta") == pytest.approx(0.1)
    assert example("vaccinated from the start").with_values(e=1).r0().threshold("p") == pytest.approx(0.8)
    flows = "S => I: (1 - p)*b*I/N; S => E: p*b*I/N; E -> R: g; I -> R: g"
    assert build(SEIR, "p=0.5 b=100 g=0.1", flows).r0().threshold("p") == pytest.approx(0.999)


def test_a_parameter_that_cannot_do_it_alone():
    r0 = load("vl_kashgar").r0()
    with pytest.raises(AnalysisError, match="beta_1 alone cannot bring R0 to 1: .* stays from 1.777"):
        r0.threshold("beta_1")
    with pytest.raises(AnalysisError, match="it is 1.777 whatever r_1 is"):
        r0.threshold("r_1")
    with pytest.raises(AnalysisError, match="for alpha_h from 0 to 1 it stays"):
        load("vl_gedaref").r0().threshold("alpha_h")
    with pytest.raises(ModelError, match="Did you mean 'beta_"):
        r0.threshold("beta3")


def test_two_thresholds_are_both_said():
    r0 = build(SIR, "v=2 g=1", "S => I: 3*v*I/N; I -> R: g + v^2").r0()
    with pytest.warns(CompartmentsWarning, match="0.382 and 2.618"):
        assert r0.threshold("v") == pytest.approx((3 + 5**0.5) / 2)


def test_round_off_far_away_is_no_threshold():
    with pytest.raises(AnalysisError, match="it is 0.9829 whatever m_0 is"):
        reference_model("hospital_beds_saturating").r0().threshold("m_0")
    with pytest.raises(AnalysisError, match="stays from"):
        build(SIR, "x=1", "S => I: (3 + x)*I/N; I -> R: 1 + x").r0().threshold("x")


def test_a_crossing_where_there_is_no_single_state_is_said_to_be_so():
    with pytest.raises(AnalysisError, match="where it would pass 1 it has no value"):
        reference_model("sterile_males_none_released").r0().threshold("Lambda")


def test_a_threshold_beyond_the_loss_of_a_predator():
    flows = "-> S: S*(1 - N/300); S => I: 0.02*I; I ->: 1; S I ->: 0.02*P; P ->: 0.4; -> P: 0.004*N*P; S ->: h"
    r0 = build("prey N: S=50 I*=1; predators Q: P=5", "h=0.1", flows).r0()
    assert r0.threshold("h") == pytest.approx(5 / 6)


def test_chitnis_printed_values():
    published, r0 = reference("malaria_chitnis")["published"], reference_model("malaria_chitnis").r0()
    assert f"{r0.value:.1f}" == published["r0"]
    found = r0.elasticities()
    assert len(published["elasticities"]) == len(found) == 17
    for name, printed in published["elasticities"].items():
        assert f"{found[name]:.{len(printed.split('.')[1])}f}" == printed


@pytest.mark.parametrize("name", ["vl_kashgar", "sirs_vaccination", "multistrain_superinfection"])
def test_symbolic_elasticities(name):
    spec, found = reference(name), reference_model(name).r0().elasticities(symbolic=True)
    for parameter, expected in spec["elasticities"].items():
        assert evaluate(found[parameter], spec["parameters"]) == pytest.approx(expected, abs=1e-10)


def test_elasticities_that_do_not_exist():
    with pytest.raises(AnalysisError, match="no closed form"):
        reference_model("multigroup_3_vaccination").r0().elasticities(symbolic=True)
    with pytest.raises(AnalysisError, match="R0 is 0"):
        load("sir").with_values(beta=0).r0().elasticities()


def test_type_numbers_of_kashgar():
    model = load("vl_kashgar")
    dogs = model.type_reproduction_number("dogs")
    assert dogs.value == pytest.approx(model.r0().value ** 2)
    assert dogs.herd_immunity == pytest.approx(1 - 1 / dogs.value)
    assert dogs.maintained_by == (("sandflies", "dogs"),)
    assert "T_dogs = R_dogs / (1 - R_humans)" in str(dogs)
    assert "Protecting 68.3% of dogs" in str(dogs)
    humans = model.type_reproduction_number(model["humans"])
    assert (humans.value, humans.expr) == (math.inf, None)
    assert "protecting them cannot end it" in str(humans)
    with pytest.raises(AnalysisError, match="No fraction is enough"):
        _ = humans.herd_immunity


def test_type_number_with_a_second_host():
    model = reference_model("two_hosts_one_vector")
    other, human = (route.value for route in model.r0().routes)
    found = model.type_reproduction_number("other_host")
    assert found.value == pytest.approx(other / (1 - human))
    assert evaluate(found.expr, model._system.values | {"N": 300}) == pytest.approx(found.value)
    protected = model.with_values(b_o=0.5 * (1 - found.herd_immunity))
    assert protected.r0().value == pytest.approx(1)
    assert model.type_reproduction_number(["human", "other_host"]).value == pytest.approx(other + human)


@pytest.mark.parametrize("seed", range(2))
def test_a_type_number_passes_1_with_r0(seed):
    model = random_model(seed)
    for population in model.populations:
        assert (model.type_reproduction_number(population).value > 1) == (model.r0().value > 1)


def test_type_numbers_need_new_infections():
    with pytest.raises(AnalysisError, match="No Infection leads into water.*Choose from human"):
        reference_model("siwr_waterborne").type_reproduction_number("water")
    with pytest.raises(ModelError, match="Did you mean 'dogs'"):
        load("vl_kashgar").type_reproduction_number("dog")


def test_herd_immunity():
    assert load("sir").r0().herd_immunity == pytest.approx(2 / 3)
    assert load("sir").with_values(beta=0.05).r0().herd_immunity == 0
    with pytest.raises(AnalysisError, match="type_reproduction_number"):
        _ = load("ross_macdonald").r0().herd_immunity
    model = example("vertical transmission")
    assert model.with_values(beta=0.5 * (1 - model.r0().herd_immunity)).r0().value == pytest.approx(1)
