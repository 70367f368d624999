"""Values and derivatives from the expression graph, against SymPy and closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy

from compartments import Compartment, Flow, Infection, Model, Population
from compartments.equations.evaluation import Evaluator
from compartments.equations.formula_function import FormulaFunction
from compartments.equations.right_hand_side import RightHandSide
from compartments.model import system_of
from compartments.structure.functions import Smoothness, function_classes
from tests.support import evaluate, random_model

S, E, I = Compartment("S", 90), Compartment("E", 0, infected=True), Compartment("I", 10, infected=True)
PEOPLE = Population("people", [S, E, I], total="N")


def with_recovery(flux):
    """A system whose last transfer is `flux`."""
    flows = [Infection(S, E, rate=I / 100), Flow(E, I, rate=1), Flow(I, S, flux=flux)]
    return system_of(Model("seis", [PEOPLE], flows))


def derivatives_by_i(flux, state):
    """The value, slope and curvature of a flux, and its slope as R0 reads it."""
    system = with_recovery(flux)
    rhs, state, along = RightHandSide(system, "The test"), np.array(state, float), np.array([0.0, 0, 1])
    own = rhs.terms.transfer == 2
    found = [rhs.fluxes(state), rhs.flux_derivatives(state, along), rhs.flux_derivatives(state, along, order=2)]
    structure = system.structure
    known = dict(zip(structure.compartments, state, strict=True))
    infected = structure.compartments[1:]
    _, slopes = Evaluator(structure, system.values, known, infected).dual(structure.transfers[2].flux)
    return [terms[own].sum() for terms in found], slopes.get(infected[1], 0)


@pytest.mark.parametrize("function", function_classes(Smoothness.SMOOTH), ids=str)
def test_smooth_functions(function):
    x = sympy.Symbol("x")
    expected = [float((x * function(x / 3 + 1)).diff(x, order).subs(x, 0.7)) for order in range(3)]
    found, slope = derivatives_by_i(I * function(I / 3 + 1), [90, 0, 0.7])
    assert found == pytest.approx(expected, rel=1e-12)
    assert slope == pytest.approx(expected[1], rel=1e-12)
    assert FormulaFunction(x * function(x / 3 + 1), [x]).gradient([0.7]) == pytest.approx([expected[1]], rel=1e-12)


@pytest.mark.parametrize(
    ("flux", "slope"),
    [
        ("Piecewise((2*I, I > 0), (0, True))", 2),
        ("Piecewise((0, I <= 0), (2*I, True))", 2),
        ("Piecewise((2*I, E*I > 0), (I, True))", 2),
        ("Max(2*I, 0)", 2),
        ("Max(2*I, 3*I)", 3),
        ("Min(2*I, 3*I)", 2),
        ("Abs(-2*I)", 2),
        ("2*I*sign(I)", 2),
        ("2*I*Heaviside(I)", 2),
        ("2*I*ceiling(I)", 2),
    ],
)
def test_a_kink_has_the_slope_met_as_infection_rises(flux, slope):
    found, sparse = derivatives_by_i(flux, [90, 0, 0])
    assert found == [0, slope, 0]
    assert sparse == slope


def test_a_share_of_an_empty_population_is_zero():
    assert derivatives_by_i("S*I/N", [0, 0, 0]) == ([0, 0, 0], 0)


def test_a_ratio_of_infected_classes_has_no_slope_without_infection():
    found, sparse = derivatives_by_i("I**2/(E + I)", [90, 0, 0])
    assert found[0] == 0
    assert math.isnan(found[1])
    assert math.isnan(sparse)


@pytest.mark.parametrize("seed", range(8))
def test_jacobians_of_random_models(seed):
    system = system_of(random_model(seed))
    structure = system.structure
    state = np.random.default_rng(seed).uniform(1, 1000, len(structure.compartments))
    values = {**system.values, **{c.name: level for c, level in zip(structure.compartments, state, strict=True)}}
    rates = dict.fromkeys([None, *structure.compartments], sympy.S.Zero)
    for transfer in structure.transfers:
        rates[transfer.target] += structure.expand(transfer.flux)
        rates[transfer.source] -= structure.expand(transfer.flux)
    expected = [[evaluate(rates[a].diff(b), values) for b in structure.compartments] for a in structure.compartments]
    np.testing.assert_allclose(RightHandSide(system, "The test").jacobian(state)[0], expected, rtol=1e-9, atol=1e-14)


def test_threads_share_one_graph():
    def r0(model):
        return model.r0().value

    expected, model = r0(random_model(3)), random_model(3)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(r0, [model.with_values() for _ in range(12)])) == [expected] * 12
