"""Equilibria of models with fixed stays, and their stability, against characteristic equations derived by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, newton
from scipy.special import lambertw

import compartments as cm
from compartments import Birth, Death, Flow, Infection, Model
from compartments.analysis.dynamics.hopf import _terms_with_delays
from compartments.analysis.equilibria.characteristic_roots import DelayedSystem
from compartments.equations.right_hand_side import RightHandSide
from compartments.model import system_of
from tests.delay_models import REFERENCES, malaria, people, reference, sirs


def leading(equilibrium):
    return next(root for root in equilibrium.eigenvalues if root != 0)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_endemic_states_of_the_references(name):
    [state] = REFERENCES[name]().endemic_equilibria()
    assert dict(state.values) == pytest.approx(reference(name)["endemic_state"], rel=1e-9)
    assert state.stable == reference(name).get("endemic_stable", True)


def test_the_leading_roots_of_the_references():
    growth = leading(malaria().disease_free_equilibrium())
    assert growth == pytest.approx(reference("delay_ross_macdonald")["growth_rate"], rel=1e-9)
    root = leading(sirs().endemic_equilibria()[0])
    assert [root.real, root.imag] == pytest.approx(reference("delay_sirs_fixed_immunity")["leading_root"], rel=1e-8)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("tau", [0.3, 5, 150])
def test_the_roots_of_a_fixed_latency_are_lamberts(tau, unit):
    """λ + γ = β·exp(-λτ), in any unit of time. A long latency has many unstable roots, and none may be missed."""
    flows = [Infection("S", "E", rate=f"{0.5 * unit} * I / N"), Flow("E", "I", after=tau / unit)]
    model = Model("m", people("EI", S=999, E=0, I=1, R=0), [*flows, Flow("I", "R", rate=0.2 * unit)])
    found = model.disease_free_equilibrium().eigenvalues / unit
    exact = lambertw(0.5 * tau * np.exp(0.2 * tau), np.arange(-60, 61)) / tau - 0.2
    assert (found.real > 0).sum() == (exact.real > 0).sum()
    assert max(np.abs(exact - root).min() / abs(root) for root in found[found != 0]) < 1e-7


def test_a_fixed_infectious_period_has_no_false_root():
    """The differentiated equation has a root at 0, or at minus the death rate, which the model does not."""
    flows = [Infection("S", "I", rate="0.1 * I / N"), Flow("I", "S", after=5)]
    state = Model("m", people(S=999, I=1), flows).disease_free_equilibrium()
    assert state.stable
    assert leading(state) == pytest.approx(brentq(lambda z: 0.1 * (1 - np.exp(-5 * z)) / z - 1, -2, -0.01))


def test_two_stays_in_a_chain():
    flows = [Infection("S", "E", rate="0.6 * I / N"), Flow("E", "I", after=3), Flow("I", "S", after=4)]
    model = Model("m", people("EI", S=999, E=0, I=1), [*flows, Death("E", rate=0.05)])
    growth = brentq(lambda z: 0.6 * np.exp(-3 * (z + 0.05)) * (1 - np.exp(-4 * z)) / z - 1, 0.01, 1)
    assert leading(model.disease_free_equilibrium()) == pytest.approx(growth)


def test_a_hazard_that_depends_on_the_state():
    """Adults, A, eat larvae, which take 6 days to mature."""
    flows = [Birth("L", flux="2 * A"), Flow("L", "A", after=6), Death("L", rate="A / 1000"), Death("A", rate=0.3)]
    model = Model("m", people(L=10, A=100, I=0), [*flows, Infection("A", "I", rate="I / 1e6"), Death("I", rate=1)])
    state = model.disease_free_equilibrium()
    exposure = np.log(2 / 0.3)
    assert state.values["A"] == pytest.approx(1000 * exposure / 6)

    def characteristic(z):
        return z + 0.3 - 0.3 * np.exp(-6 * z) + 0.3 * exposure / 6 * (1 - np.exp(-6 * z)) / z

    assert leading(state) == pytest.approx(newton(characteristic, leading(state) + 0.001), rel=1e-8)


@pytest.mark.parametrize("tau", [0, 1e-10])
def test_a_stay_of_no_length_is_the_model_without_it(tau):
    [plain] = cm.load("ross_macdonald").with_values(a=0.3, r=0.02, g=0.1).endemic_equilibria()
    [state] = malaria().with_values(tau=tau).endemic_equilibria()
    assert state.values["I_h"] == pytest.approx(plain.values["I_h"])
    assert_allclose(state.eigenvalues, plain.eigenvalues, rtol=1e-7)
    assert sirs().with_values(tau=tau).endemic_equilibria()[0].values["S"] == pytest.approx(500)


def test_a_run_from_an_equilibrium_stays_there():
    [state] = malaria().endemic_equilibria()
    assert_allclose(malaria().with_values(state.values).simulate([3, 25]).to_frame(), [[*state.values.values()]] * 2)


def test_there_is_no_characteristic_polynomial():
    with pytest.raises(cm.CompartmentsError, match="fixed stays.*no polynomial"):
        malaria().disease_free_equilibrium().routh_hurwitz()


def test_the_hopf_point_of_the_reference():
    [point], [expected] = sirs().bifurcation("tau").hopf, reference("delay_sirs_fixed_immunity")["hopf"]
    assert [point.value, point.period] == pytest.approx([expected["value"], expected["period"]], rel=1e-8)
    assert point.kind == "supercritical"


def test_b_is_the_slope_of_the_growth_rate():
    """(λ + r)·(λ + g) = K·exp(-(g + λ)·τ), whose right side is r·g at the threshold."""
    found = malaria().bifurcation("tau")
    assert found.direction == "forward"
    assert found.b == pytest.approx(-0.1 * 0.002 / (0.12 + 0.002 * found.threshold), rel=1e-5)


def test_the_cycle_past_a_hopf_point_has_the_size_that_its_lyapunov_coefficient_gives():
    """With a hazard that depends on the state. On the centre manifold, the radius is sqrt(-Re λ / Re c₁)."""
    model = sirs().extend(flows=[Infection("R", "I", rate="0.02 * beta * I / N")]).with_values(beta=0.6)
    [point] = model.bifurcation("tau", span=(20, 40)).hopf
    rhs = RightHandSide(system_of(model.with_values(tau=point.value)), "")
    state, frequency = np.array([*point.state.values()]), 2 * np.pi / point.period
    system = DelayedSystem(rhs, state)
    mode = 1000 * np.linalg.svd(system.jacobian - 1j * frequency * np.diag(system.mass))[2][-1]
    growth = leading(model.with_values(tau=1.01 * point.value).endemic_equilibria()[0]).real
    radius = np.sqrt(-2 * growth / _terms_with_delays(rhs, state, frequency).sum().real)

    times = np.linspace(30_000, 30_000 + 2 * point.period, 200)
    [cycle] = model.with_values(point.state).simulate_many({"tau": [1.01 * point.value]}, times, outputs=["S"])["S"]
    assert point.kind == "supercritical"
    assert np.ptp(cycle) / 2 == pytest.approx(2 * abs(mode[0]) * radius, rel=0.02)
