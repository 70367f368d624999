"""Hopf points against closed forms, and their kinds against long runs by SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population, load
from compartments.errors import AnalysisError, ModelError


def squared_incidence(omega=0.05, size=1000):
    """SIRS with the incidence of Liu, Levin and Iwasa (1986). R0 is 0."""
    S, I, R = Compartment("S", 0.2 * size), Compartment("I", 0.2 * size, infected=True), Compartment("R", 0.6 * size)
    people = Population("people", [S, I, R], total="N")
    infection = Infection(S, I, rate=Parameter("beta", 6) * (I / people.total) ** 2)
    return Model("squared", [people], [infection, Flow(I, R, rate=0.2), Flow(R, S, rate=omega)])


def squared_incidence_hopf(omega):
    """Where the trace of the Jacobian in (i, r) is 0: the value of beta, the period, and i."""
    ratio = 1 + 0.2 / omega
    i = (0.2 - omega) / (0.2 + (0.2 - omega) * ratio)
    beta = 0.2 / (i * (1 - ratio * i))
    return beta, 2 * math.pi / math.sqrt(0.2 * beta * i**2 - omega**2), i


@pytest.mark.parametrize("size", [1e-3, 1000, 1e12])
def test_a_branch_that_never_meets_the_disease_free_state(size):
    result = squared_incidence(size=size).bifurcation("beta", span=(4.0001, 12))
    (point,) = result.hopf
    assert (point.value, point.period) == pytest.approx((6.016666667, 37.889033), rel=1e-7)
    assert point.kind == "supercritical"
    assert point.state["I"] / size == pytest.approx(0.1578947368, rel=1e-7)
    assert result.threshold is result.direction is None
    upper = result.branches.query(f"I > {0.1 * size}")
    assert list(upper.stable) == list(upper.beta > point.value)


def test_the_default_span_holds_the_fold_and_the_diagram_marks_both():
    result = squared_incidence().bifurcation("beta")
    assert list(result.folds.beta) == pytest.approx([4])
    assert "fold at β = 4" in str(result) and "supercritical Hopf bifurcation at β = 6.017" in str(result)
    assert "6.017" in result.latex()
    legend = result.plot().get_legend()
    assert [label.get_text() for label in legend.get_texts()] == ["Stable", "Unstable", "Fold", "Hopf"]
    with pytest.raises(ModelError, match="cannot be an axis"):
        result.plot(against="R0")


@pytest.mark.parametrize("omega", [0.02, 0.06, 0.1, 0.12])
def test_the_kind_agrees_with_how_a_small_cycle_drifts(omega):
    beta, period, i = squared_incidence_hopf(omega)
    (point,) = squared_incidence(omega).bifurcation("beta", span=(0.5 * beta, 2 * beta)).hopf
    assert (point.value, point.period) == pytest.approx((beta, period), rel=1e-7)

    def rates(_, x):
        return [beta * (1 - sum(x)) * x[0] ** 2 - 0.2 * x[0], 0.2 * x[0] - omega * x[1]]

    def peak(t, x):
        return rates(t, x)[0]

    peak.direction = -1
    run = solve_ivp(rates, (0, 8 * period), [1.02 * i, 0.2 * i / omega], "DOP853", events=peak, rtol=1e-12, atol=1e-14)
    peaks = run.y_events[0][:, 0]
    assert point.kind == ("supercritical" if peaks[-1] < peaks[1] else "subcritical")


def test_a_saturating_incidence_beside_the_threshold():
    """Rosenzweig and MacArthur's equations: cycles start at K = h + 2·S*, and they attract."""
    S, I = Compartment("S", 50), Compartment("I", 1, infected=True)
    births = Birth(S, flux=S * (1 - S / Parameter("K", 100)))
    flows = [births, Infection(S, I, rate=2 * I / (40 + S)), Death(I, rate=0.5)]
    result = Model("host", [Population("hosts", [S, I])], flows).bifurcation("K")
    (point,) = result.hopf
    assert (result.threshold, point.value) == pytest.approx((40 / 3, 40 + 80 / 3), rel=1e-8)
    assert (result.direction, point.kind) == ("forward", "supercritical")
    assert "Hopf" in str(result)


def test_two_points_within_one_step():
    """With three immune stages (Hethcote, Stech and van den Driessche 1981), only a window of values oscillates."""
    S, I = Compartment("S", 900), Compartment("I", 100, infected=True)
    stages = [Compartment(f"R_{k}") for k in range(3)]
    people = Population("people", [S, I, *stages], total="N")

    def abscissa(beta, omega):
        i = (1 - 1 / beta) / (1 + 3 / omega)
        jacobian = np.diag([0, -omega, -omega, -omega]) + np.diag([1, omega, omega], -1)
        jacobian[0] = -beta * i
        return np.linalg.eigvals(jacobian).real.max()

    grid = np.linspace(1.01, 3, 400)
    omega = 0.9999 * brentq(lambda omega: max(abscissa(beta, omega) for beta in grid), 1e-3, 0.2)
    middle = max(grid, key=lambda beta: abscissa(beta, omega))
    expected = [brentq(abscissa, *ends, args=(omega,), xtol=1e-13) for ends in ((1.001, middle), (middle, 9))]
    flows = [Infection(S, I, rate=Parameter("beta", 2) * I / people.total), Flow(I, stages[0], rate=1)]
    flows += [Flow(source, target, rate=omega) for source, target in zip(stages, [*stages[1:], S], strict=True)]
    found = Model("sirrrs", [people], flows).bifurcation("beta", span=(0.5, 8)).hopf
    assert [point.value for point in found] == pytest.approx(expected, rel=1e-6)


def test_none_where_the_endemic_state_is_globally_stable():
    assert load("ross_macdonald").bifurcation("a").hopf == []


def test_without_a_threshold_or_a_branch_it_is_refused():
    with pytest.raises(AnalysisError):
        squared_incidence().bifurcation("beta", span=(1, 3))
