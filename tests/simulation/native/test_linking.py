import numba
import numpy as np

from compartments.simulation.native.linking import call_kernel, kernel_address


def test_a_kernel_calls_another_by_its_address():
    @numba.njit("int64(float64[:, ::1], float64)", _nrt=False)
    def fill(table, number):
        table[1, 2] = number
        return table.size

    @numba.njit(_nrt=False)
    def caller(address, table):
        return call_kernel(address, (table, 2.5))

    table = np.zeros((2, 3))
    assert caller(kernel_address(fill), table) == 6
    assert table[1, 2] == 2.5
