import numpy as np
import pytest
from scipy.integrate import solve_ivp

from compartments import Parameter, Seasonal, load
from compartments.errors import AnalysisError
from tests.analysis.r0_models import BITES, HOST_VECTOR, build
from tests.support import reference_model

LOGISTIC = f"{BITES}; -> S_v: 2*m*N_v; S_v I_v ->: m + m*N_v/K"


def multiplier(matrix, period):
    """The dominant Floquet multiplier, by SciPy."""
    run = solve_ivp(
        lambda t, x: (matrix(t) @ x.reshape(2, 2)).ravel(),
        (0, period),
        np.eye(2).ravel(),
        "DOP853",
        rtol=1e-10,
        atol=1e-30,
    )
    return abs(np.linalg.eigvals(run.y[:, -1].reshape(2, 2))).max()


def test_at_zero_amplitude_it_is_the_ordinary_one():
    model = load("vl_kashgar")
    r0 = model.with_values(K_2=Seasonal(7e6, 0, 1), beta_3=Seasonal(3.515e-5, 0, 1)).r0()
    assert r0.value == pytest.approx(model.r0().value, rel=1e-9)
    assert r0.expr is not None
    assert "the same as the value at the mean" in " ".join(str(r0).split())


def test_with_one_infected_class_it_is_the_ratio_of_the_means():
    model = load("sir").with_values(beta=Seasonal(0.3, 0.9, 365), gamma=Seasonal(0.1, 0.5, 182.5, 40))
    assert model.r0().value == pytest.approx(3, rel=1e-8)


def test_it_crosses_1_where_the_floquet_multiplier_does():
    model = load("seir").with_values(beta=Seasonal(Parameter("mean", 0.3), 0.8, 100, 20))
    sigma, gamma, r0 = model["sigma"].value, model["gamma"].value, model.r0()
    mean = r0.threshold("mean")

    def matrix(t):
        return np.array([[-sigma, mean * (1 + 0.8 * np.cos(2 * np.pi * (t - 20) / 100))], [sigma, -gamma]])

    assert multiplier(matrix, 100) == pytest.approx(1, abs=1e-6)
    assert r0.expr is None
    assert r0.at_mean.expr == model["mean"] / model["gamma"]
    assert r0.elasticities()["mean"] == pytest.approx(1, abs=1e-5)
    assert f"{100 * (1 - r0.value / r0.at_mean.value):.3g}% below the value at the mean" in " ".join(str(r0).split())


def test_a_seasonal_parameter_stands_for_its_mean():
    model = load("seir")
    mean = model.with_values(beta=Seasonal(0.3, 0.8, 100)).r0().threshold("beta")
    assert model.with_values(beta=Seasonal(mean, 0.8, 100)).r0().value == pytest.approx(1, abs=1e-7)


def test_the_disease_free_state_follows_the_seasons():
    model = build(HOST_VECTOR, "a=0.3 b=0.5 c=0.4 g=0.1 m=0.1 K=4000", LOGISTIC).with_values(K=Seasonal(4000, 0.8, 60))
    value = model.r0().value

    def logistic(t, n):
        return 0.1 * n * (1 - n / (4000 * (1 + 0.8 * np.cos(2 * np.pi * t / 60))))

    N = solve_ivp(logistic, (-300, 60), [4000], "DOP853", rtol=1e-11, dense_output=True).sol

    def matrix(t):
        n = N(t)[0]
        death = 0.2 - logistic(t, n) / n
        return np.array([[-0.1, 0.15 / value], [0.12 * n / 1000 / value, -death]])

    assert multiplier(matrix, 60) == pytest.approx(1, abs=1e-6)
    assert model.type_reproduction_number("humans").value == pytest.approx(value**2, rel=1e-7)
    assert model.r0().maintained_by == (("humans", "mosquitoes"),)


def test_seasonal_births_in_a_population_that_balances_over_a_year():
    flows = "-> S: b*N; S => I: beta*I; I -> R: g; S I R ->: d"
    model = build("people N: S=990 I*=10 R", "b=0.5 d=0.5 beta=0.003 g=1", flows).with_values(b=Seasonal(0.5, 0.6, 10))
    mean_size = 1000 * np.i0(0.3 * 10 / (2 * np.pi))
    assert model.r0().value == pytest.approx(0.003 * mean_size / 1.5, rel=1e-7)


def test_a_vector_that_almost_vanishes_each_year():
    flows = "-> S: b*N*(1 - N/235); S I ->: 0.12; S => I: 0.003*I"
    model = build("host N: S=50 I*=1", "b=0.2", flows).with_values(b=Seasonal(0.2, 0.9, 365))

    def rates(t, y):
        births = 0.2 * (1 + 0.9 * np.cos(2 * np.pi * t / 365))
        return [births * (1 - np.exp(y[0]) / 235) - 0.12, np.exp(y[0]) / 365]

    run = solve_ivp(rates, (0, 1095), [4, 0], "DOP853", [730, 1095], rtol=1e-11, atol=1e-11)
    assert model.r0().value == pytest.approx(0.003 * np.diff(run.y[1])[0] / 0.12, rel=1e-7)
    cassava = reference_model("cassava_mosaic_roguing").with_values(b=Seasonal(0.2, 0.9, 365))
    assert cassava.r0().value == pytest.approx(1.0489, abs=5e-5)


def test_periods_must_be_commensurate():
    model = load("sir").with_values(beta=Seasonal(0.3, 0.5, 365), gamma=Seasonal(0.1, 0.5, 100 * np.pi))
    with pytest.raises(AnalysisError, match="no short common multiple"):
        float(model.r0())
