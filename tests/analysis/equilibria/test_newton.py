import numpy as np
import pytest

from compartments.analysis.equilibria.endemic_search import LogBalance
from compartments.analysis.equilibria.newton import exact_steps, least_squares_steps, newton
from compartments.equations.right_hand_side import RightHandSide
from tests.analysis.examples import sir_with_births


@pytest.mark.parametrize("solve", [exact_steps, least_squares_steps])
def test_each_start_solves_its_own_equation_and_a_bad_one_stops_no_other(solve):
    squares = np.array([[2.0], [9.0], [np.nan], [-1.0]])
    result = newton(
        lambda x, rows: (x**2 - squares[rows], 2 * x[:, :, None]),
        np.full((4, 1), 3.0),
        max_steps=20,
        converged=lambda old, new, residuals: abs(residuals[:, 0]) < 1e-12,
        solve=solve,
    )
    assert result.converged.tolist() == [True, True, False, False]
    assert result.points[:2, 0] == pytest.approx([2**0.5, 3], rel=1e-12)
    assert result.steps[1:].tolist() == [1, 1, 20]


def test_the_jacobian_in_logarithms_is_that_of_finite_differences():
    field = RightHandSide(sir_with_births()._system, "A test")
    laws = field.conservation_laws(field.initial)
    balance = LogBalance(field, np.ones(3, bool), laws, laws @ field.initial)
    logs, step = np.log([[300.0], [20.0], [500.0]]), 1e-6 * np.eye(3)
    expected = (balance.residuals(logs + step) - balance.residuals(logs - step)) / 2e-6
    assert balance.linearised(logs.T)[1][0] == pytest.approx(expected, abs=1e-8)
