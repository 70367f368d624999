"""A schedule with many parameters for levels is looked up by position, in runs and in both kinds of gradient."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from compartments import Birth, Compartment, Interpolated, Model, Parameter, Population, Steps
from compartments.simulation.batch import prepare


@pytest.mark.parametrize("kind", [Steps, Interpolated])
def test_the_integral_of_a_long_table(kind):
    levels = [Parameter(f"level_{k}", 1) for k in range(30)]
    entries = [2 * levels[0], 5, *levels[1:], levels[3]]
    stock = Compartment("X", 1)
    inflow = Birth(stock, flux=Parameter("u", kind(dict(enumerate(entries)))))
    model = Model("tank", [Population("all", [stock])], [inflow])
    ends = np.ones(32)
    ends[[0, -1]] = (1, 0) if kind is Steps else (0.5, 0.5)
    slopes = np.array([2 * ends[0], *ends[2:-1]]) + ends[-1] * np.eye(30)[3]
    values = np.random.default_rng(1).uniform(1, 2, (3, 30))

    batch = prepare(model._system, levels, ["X"], [31])
    result, reverse = batch.run_with_weighted_gradient(values, lambda rows, outputs: [np.ones_like(outputs[0])])
    assert_allclose(result.outputs[0][:, 0], 6 + values @ slopes)
    assert_allclose(reverse, np.tile(slopes, (3, 1)))
    forward = prepare(model._system, levels, ["X"], [*range(1, 32)]).run_with_gradients(values).gradients[0]
    assert_allclose(forward[:, -1], np.tile(slopes, (3, 1)))
    run = model.simulate([0.5, 1, 31])
    assert run["X"].iloc[-1] == pytest.approx(6 + slopes.sum())
    assert run["u"].tolist() == [2 if kind is Steps else 3.5, 5, 1]


def test_a_line_that_stays_within_round_off_of_a_root_does_not_stall_the_run():
    stock, level = Compartment("X", 1), Parameter("u", Interpolated({0: 0.1, 5: np.nextafter(0.1, 1)}))
    model = Model("tank", [Population("all", [stock])], [Birth(stock, flux=1 + (level - 0.1) ** 2)])
    assert model.simulate(5)["X"].iloc[-1] == pytest.approx(6)
