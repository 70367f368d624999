import numpy as np
import pytest

from compartments import Incidence, load
from compartments.model import system_of
from compartments.simulation.batch import prepare


@pytest.mark.parametrize("gradients", [False, True])
def test_a_bound_run_gives_the_batchs_numbers_call_after_call(gradients):
    batch = prepare(system_of(load("sir")), ["beta", "gamma"], ["I", Incidence("cases")], [5, 20, 60])
    bound = next(batch.bind(2, gradients))
    for values in ([[0.3, 0.1], [0.5, 0.2]], [[np.nan, 0.1], [0.4, 0.3]]):
        bound.values[:] = values
        assert bool(bound.solve()) == np.isnan(values).any()
        assert bound.done[-1] and bound.done[0] != np.isnan(values).any()
        for position, expected in zip(batch.bound_positions, batch.run(values[1:]).outputs, strict=True):
            assert bound.outputs[position, -1] == pytest.approx(expected[0], rel=1e-6)
