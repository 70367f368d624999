import numpy as np
import pytest

from compartments import Parameter, Peak, Sensitivity, load
from tests.support import random_model

SIR = load("sir")


@pytest.mark.parametrize("seed", range(3))
def test_elasticities_of_r0_are_the_symbolic_ones(seed):
    model = random_model(seed)
    found = Sensitivity(model).elasticities().table["elasticity"]
    exact = model.r0().elasticities().reindex(found.index, fill_value=0)
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_elasticities_of_exponential_decay():
    study = Sensitivity(SIR.with_values(beta=0), {"gamma": "10%", "I": "10%"}, output="I", times=[0, 10, 30])
    found = study.elasticities().table["elasticity"].unstack()
    np.testing.assert_allclose(found["gamma"], [0, -1, -3], atol=1e-5)
    np.testing.assert_allclose(found["I"], 1, atol=1e-5)


def test_elasticity_of_a_peak():
    found = Sensitivity(SIR, output=Peak("I"), times=200).elasticities().table["elasticity"]
    exact = 1000 / 3 * np.log(0.999 * 3) / (1000 - 1000 / 3 * (1 + np.log(0.999 * 3)))
    assert found.to_dict() == pytest.approx({"beta": exact, "gamma": -exact}, abs=1e-4)


def test_a_value_on_its_bound_is_stepped_inwards():
    model = SIR.with_values(beta=0.3 * Parameter("p", 1, bounds=(0, 1)) ** 3)
    result = Sensitivity(model).elasticities()
    assert result.table.loc["p", "elasticity"] == pytest.approx(3)
    assert result.samples["p"].max() == 1


def test_an_output_of_zero_has_no_elasticity():
    result = Sensitivity(SIR, output="R", times=[0, 5]).elasticities()
    assert result.table.index.unique("time").tolist() == [5]
    assert "no elasticity of R at day 0, where it is 0" in result.notes[0]
