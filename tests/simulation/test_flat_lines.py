import math

import pytest

from compartments import Birth, Interpolated, Parameter, load


def test_a_line_that_only_round_off_tilts_does_not_stall_the_run():
    u = Parameter("u", Interpolated({0: 0.1, 5: math.nextafter(0.1, 1)}))
    model = load("sir").with_values(S=1000, I=0).extend(flows=[Birth("S", flux=1 + (u - 0.1) ** 2)])
    assert model.simulate([10])["S"].iloc[-1] == pytest.approx(1010)
    assert model.simulate_many({"beta": [0.3]}, [10])["S"][0] == pytest.approx([1010])
