import ctypes

import numpy as np
import pytest

from compartments import Birth, Compartment, Model, Population
from compartments.simulation.batch import prepare
from compartments.simulation.native import abi
from compartments.simulation.solvers import tsit5_tableau as rk

A = np.array([np.zeros(7), rk.A2, rk.A3, rk.A4, rk.A5, rk.A6, rk.B])
C = A.sum(axis=1)


def conditions(order):
    """Each rooted tree's stage values, order and density (Hairer, Nørsett and Wanner, II.2)."""
    trees = [
        *((C**0, 1, 1), (C, 2, 2), (C**2, 3, 3), (A @ C, 3, 6)),
        *((C**3, 4, 4), (C * (A @ C), 4, 8), (A @ C**2, 4, 12), (A @ A @ C, 4, 24)),
        *((C**4, 5, 5), (C**2 * (A @ C), 5, 10), (C * (A @ C**2), 5, 15), (C * (A @ A @ C), 5, 30)),
        *(((A @ C) ** 2, 5, 20), (A @ C**3, 5, 20), (A @ (C * (A @ C)), 5, 40), (A @ A @ C**2, 5, 60)),
        (A @ A @ A @ C, 5, 120),
    ]
    return [tree for tree in trees if tree[1] <= order]


@pytest.mark.parametrize(("weights", "order"), [(A[6], 5), (A[6] - rk.ERROR, 4)])
def test_the_pair_meets_the_order_conditions(weights, order):
    np.testing.assert_allclose(C, [0, rk.C2, rk.C3, rk.C4, rk.C5, 1, 1], atol=1e-14)
    for stages, _, density in conditions(order):
        assert weights @ stages == pytest.approx(1 / density, abs=1e-13)


@pytest.mark.parametrize("x", [0.2, 0.5, 0.9])
def test_the_dense_output_is_of_fourth_order(x):
    first, last = np.eye(7)[[0, 6]]
    bend = first - A[6]
    weights = x * (A[6] + (1 - x) * (bend + x * (A[6] - last - bend + (1 - x) * np.array(rk.DENSE))))
    for stages, order, density in conditions(4):
        assert weights @ stages == pytest.approx(x**order / density, abs=1e-13)


def test_the_error_falls_as_the_fifth_power_of_the_steps():
    X = Compartment("X", 1)
    system = Model("growth", [Population("all", [X])], [Birth(X, flux=X)])._system
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
    header = prepare(system, [], ["X"], [60])._problem.compiled(False).header
    address, calls, errors = int(header[abi.RATES]), [], []

    @kind
    def counted(*arguments):
        calls[-1] += 1
        kind(address)(*arguments)

    header[abi.RATES] = ctypes.cast(counted, ctypes.c_void_p).value
    for rtol in (1e-9, 1e-10, 1e-11):
        calls.append(0)
        found = prepare(system, [], ["X"], [60], rtol=rtol).run(np.empty((1, 0))).outputs[0][0, 0]
        errors.append(abs(found / np.exp(60) - 1))
    assert -np.polyfit(np.log(calls), np.log(errors), 1)[0] == pytest.approx(5, abs=0.5)
