import numpy as np
import pytest

from compartments.equations.finite_differences import finite_differences

CENTRE, STEPS = np.array([0.5, 2.0]), np.array([1e-3, 1e-3])
GRADIENT = [4 * np.exp(0.5), 4 * np.exp(0.5)]


def function(points):
    return np.exp(points[:, 0]) * points[:, 1] ** 2


@pytest.mark.parametrize(("order", "error"), [(2, 1e-6), (4, 1e-11)])
def test_central_differences(order, error):
    assert finite_differences(function, CENTRE, STEPS, order=order) == pytest.approx(GRADIENT, rel=error)


def test_no_point_lies_past_a_bound():
    def guarded(points):
        assert (points[:, 0] <= 0.5).all() and (points[:, 1] >= 2).all()
        return function(points)

    assert finite_differences(guarded, CENTRE, STEPS, bounds=[(0, 0.5), (2, 9)]) == pytest.approx(GRADIENT, rel=1e-6)


def test_a_side_without_a_result_is_not_used():
    def failing(points):
        return np.where((points[:, 0] > 0.5) | (points[:, 1] != 2), np.nan, function(points))

    slopes = finite_differences(failing, CENTRE, STEPS)
    assert slopes[0] == pytest.approx(GRADIENT[0], rel=1e-6)
    assert np.isnan(slopes[1])
