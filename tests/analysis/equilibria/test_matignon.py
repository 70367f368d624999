"""Stability and Hopf points under Caputo derivatives."""

import numpy as np
import pytest

import compartments as cm
from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population


def squared_incidence(beta, omega=0.05):
    S, I, R = Compartment("S", 210), Compartment("I", 160, infected=True), Compartment("R", 630)
    people = Population("people", [S, I, R], total="N")
    infection = Infection(S, I, rate=Parameter("beta", beta) * I**2 / people.total**2)
    return Model("squared", [people], [infection, Flow(I, R, rate=0.2), Flow(R, S, rate=omega)])


def upper_state(beta, omega=0.05):
    """The larger endemic state as shares, and its eigenvalue with positive imaginary part, by hand."""
    ratio = 1 + 0.2 / omega
    i = (1 + np.sqrt(1 - 4 * ratio * 0.2 / beta)) / (2 * ratio)
    jacobian = [[-beta * i**2 - omega, -0.4 - omega], [beta * i**2, 0.2]]
    return np.array([1 - ratio * i, i, (ratio - 1) * i]), max(np.linalg.eigvals(jacobian), key=np.imag)


def edge_order(beta, omega=0.05):
    return 2 * np.angle(upper_state(beta, omega)[1]) / np.pi


def test_memory_steadies_an_unstable_focus():
    for shift, stable in [(-0.01, True), (0.01, False)]:
        model = squared_incidence(5.5).fractional(edge_order(5.5) + shift)
        state = max(model.endemic_equilibria(), key=lambda state: state.values["I"])
        assert state.stable is stable
        assert not state.routh_hurwitz().holds
        assert " ".join(str(state.routh_hurwitz()).split()).endswith("is stable." if stable else "is unstable.")


def test_hopf_points_in_a_rate_and_in_the_order():
    order = edge_order(5.5)
    model, period = squared_incidence(5.5).fractional(order), 2 * np.pi / abs(upper_state(5.5)[1]) ** (1 / order)
    by_rate = model.bifurcation("beta", span=(4.5, 8))
    [point], [by_order] = by_rate.hopf, model.with_values(alpha=0.8).bifurcation("alpha").hopf
    assert [point.value, point.period, by_order.value, by_order.period] == pytest.approx([5.5, period, order, period])
    upper = by_rate.branches.query("I > 110 and abs(beta - 5.5) > 1e-3")
    assert (upper["stable"] == (upper["beta"] > 5.5)).all()


def test_the_disease_free_search_accepts_what_memory_steadies():
    """Prey and predators that would cycle at order 1 (Rosenzweig and MacArthur 1963). Their eigenvalues are at 84°."""
    S, I, P = Compartment("S", 1), Compartment("I", 0.01, infected=True), Compartment("P", 1)
    eaten = S * P / (1 + S)
    flows = [Birth(S, flux=S), Death(S, flux=S**2 / 4 + eaten), Birth(P, flux=eaten), Death(P, rate=0.5)]
    flows += [Infection(S, I, rate=0.6 * I), Death(I, rate=0.3)]
    model = Model("prey", [Population("prey", [S, I]), Population("predators", [P])], flows)
    assert model.fractional(0.8).r0().value == pytest.approx(2)
    with pytest.raises(cm.CompartmentsError, match="stable"):
        model.fractional(0.99).r0()
