"""One step of Rodas5P on the exact Jacobian, with its error and its dense output."""

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi
from compartments.simulation.native.abi import ROW
from compartments.simulation.native.simd import (
    Vector,
    absolute,
    broadcast,
    call,
    inlined,
    jitted,
    load,
    maximum,
    no_unroll,
    store,
    weighted_sum,
    where,
)
from compartments.simulation.solvers import rodas_tableau as tableau
from compartments.simulation.solvers.sparse_lu import SparseMatrix, factor, solve
from compartments.simulation.solvers.workspace import Workspace, error_scale

# A very fast compartment is right at the end of a step of any length, though the dense output may not be. So a ninth
# stage turns the residual of the dense output, at this fraction of the step, into a second estimate of the error.
_CHECKED = 0.4
_STAGES = 9
# A Jacobian that is far steeper at the start of a step than at its end, as that of a square root is near zero, would
# hold a compartment still and hide the error as well. Such a step is rejected.
_STEEPEST_FALL = 100.0


def _with_residual_stage() -> tuple[np.ndarray, np.ndarray]:
    """The tables A and C, with a last row for the dense output and for minus its slope."""
    x = _CHECKED
    terms = np.array([tableau.B, tableau.H1, tableau.H2, tableau.H3])
    level = np.array([x, x - x**2, x**2 - x**3, x**3 - x**4]) @ terms
    slope = np.array([1, 1 - 2 * x, 2 * x - 3 * x**2, 3 * x**2 - 4 * x**3]) @ terms
    a, c = np.zeros((2, _STAGES, _STAGES))
    for stage, (of_a, of_c) in enumerate(zip((*tableau.A, level), (*tableau.C, -slope), strict=True)):
        a[stage, :stage], c[stage, :stage] = of_a, of_c
    return a.copy(), c.copy()


_A, _C = _with_residual_stage()
_NODES, _D = np.array([*tableau.NODES, _CHECKED]), np.array([*tableau.D, 0.0])


@jitted
def _jacobian(w: Workspace, header: np.ndarray, state: int, out: int) -> None:
    """Write the derivatives by time, and then minus the Jacobian. Tsit5's stages serve as scratch."""
    no_unroll()
    section, size = header[abi.STIFF], header[abi.SIZE]
    function, lists = header[section + abi.JACOBIAN], header[section + abi.BY_COLUMNS]
    if not lists:
        call(function, w.work, state, out)
        return
    found, arguments = w.stages, w.stages + size * ROW
    for row in range(2 * size + 1):
        store(arguments, row, load(state, row) if row < size else broadcast(0.0))
    for column in range(size + 1):
        store(arguments, size + column, 1.0)
        call(function, w.work, arguments, found)
        store(arguments, size + column, 0.0)
        for pair in range(header[lists + column], header[lists + column + 1], 2):
            store(out, header[pair + 1], load(found, header[pair]))


@inlined
def _fit_interpolant(w: Workspace, size: int, stages: int) -> None:
    """The end of the step, and the quartic over it in the form that `dense_output` reads."""
    no_unroll()
    for row in range(size):
        rise, quartic = weighted_sum(stages, row, size, tableau.B), weighted_sum(stages, row, size, tableau.H3)
        store(w.new, row, load(w.state, row) + rise)
        store(w.interpolant, 5 * row, load(w.state, row))
        store(w.interpolant, 5 * row + 1, rise)
        store(w.interpolant, 5 * row + 2, weighted_sum(stages, row, size, tableau.H1))
        store(w.interpolant, 5 * row + 3, weighted_sum(stages, row, size, tableau.H2) + quartic)
        store(w.interpolant, 5 * row + 4, 0.0 - quartic)


@jitted
def rodas_step(w: Workspace, header: np.ndarray, time: Vector, step: Vector, slack: Vector) -> Vector:
    """Write the end of a step and its dense output. Gives the sum of squares of each row's error, as a share."""
    no_unroll()
    section, size = header[abi.STIFF], header[abi.SIZE]
    lists, block = section + abi.PATTERN, size * ROW
    stages = w.work + header[section + abi.STIFF_ROW] * ROW
    diagonal, by_time = stages + _STAGES * block, stages + abi.STIFF_BLOCKS * block
    matrix = SparseMatrix(by_time + block, size, lists, lists + size, lists + 4 * size)
    inverse_step = 1.0 / maximum(step, 1e-100)
    shift = inverse_step * (1 / tableau.GAMMA)

    for entry in range(header[section + abi.ENTRIES]):
        store(matrix.entries, entry, 0.0)
    store(w.work, abi.TIME, time)
    _jacobian(w, header, w.state, by_time)
    for row in range(size + header[section + abi.ENTRIES]):  # an infinite slope is left to the error control
        store(by_time, row, where(absolute(load(by_time, row)) < LARGEST, load(by_time, row), 0.0))
    for row in range(size):
        entry = header[matrix.bounds + 3 * row + 1]
        store(diagonal, row, load(matrix.entries, entry))
        store(matrix.entries, entry, load(matrix.entries, entry) + shift)
    factor(matrix, header, w.trial, where(step > 0.0, 1.0, 0.0))  # so that a step of no length changes nothing

    for stage in range(_STAGES):
        for row in range(size):
            state, earlier = load(w.state, row), broadcast(0.0)
            for other in range(stage):
                increment = load(stages, other * size + row)
                state, earlier = state + _A[stage, other] * increment, earlier + _C[stage, other] * increment
            store(w.trial, row, state)
            store(stages, stage * size + row, earlier * inverse_step + _D[stage] * step * load(by_time, row))
        store(w.work, abi.TIME, time + _NODES[stage] * step)
        call(header[abi.RATES], w.work, w.trial, w.stages)
        solve(matrix, header, stages + stage * block, w.stages)
    _fit_interpolant(w, size, stages)

    store(w.work, abi.TIME, time + step)
    _jacobian(w, header, w.new, by_time)
    total = broadcast(0.0)
    for row in range(size):
        scale = error_scale(w, row, header[abi.PRIMAL], slack)
        at_end, within = load(stages, 7 * size + row) / scale, load(stages, 8 * size + row) / scale
        final_slope = absolute(load(matrix.entries, header[matrix.bounds + 3 * row + 1]))
        has_fallen = absolute(load(diagonal, row)) > _STEEPEST_FALL * (shift + final_slope)
        total += where(has_fallen & (step > 0.0), np.inf, at_end * at_end + within * within)
    return total
