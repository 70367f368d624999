"""The discrete adjoint of Tsit5 and its dense output: one sweep back over the tape gives a whole gradient.

Each step is differentiated as it was taken, with its size held fixed (Sandu 2006, On the properties of Runge-Kutta
discrete adjoints, Lecture Notes in Computer Science 3994). The weight on a number is the derivative by it of the
quantity whose gradient is wanted.
"""

from typing import NamedTuple

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi, adjoint_abi
from compartments.simulation.native.abi import ROW
from compartments.simulation.native.adjoint_abi import BLOCKS
from compartments.simulation.native.simd import (
    Vector,
    broadcast,
    call,
    inlined,
    inlined_before_typing,
    load,
    load_lane,
    maximum,
    minimum,
    movemask,
    no_unroll,
    store,
    store_lane,
    weighted_sum,
    where,
)
from compartments.simulation.solvers import tsit5_tableau as tableau
from compartments.simulation.solvers.tape import tape_entry

# For each stage: its time, its weights on the earlier stages, and the later stages' weights on it, the last first.
_NODES = (0.0, tableau.C2, tableau.C3, tableau.C4, tableau.C5, 1.0, 1.0)
_ROWS = ((0.0,) * 7, tableau.A2, tableau.A3, tableau.A4, tableau.A5, tableau.A6, tableau.B)
_COLUMNS = tuple(zip(*reversed(_ROWS), strict=True))


class _Sweep(NamedTuple):
    """The addresses of blocks of rows."""

    work: int
    weights: int  # in `work`: those on what a function wrote
    adjoint: int  # the weights on the state
    state: int  # at a stage, or at an output time
    stage_adjoints: int  # the weights on the state at each of the seven stages
    dense: int  # the outputs' weights on the step's rise, its first stage, its last, and its quartic term
    size: int


@inlined
def _add(address: int, row: int, amount: Vector) -> None:
    store(address, row, load(address, row) + amount)


@inlined
def _dense_factors(theta: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """How much of each of the four terms the dense output has at the fraction `theta` of a step."""
    both = theta * (1.0 - theta)
    return theta * theta * (3.0 - 2.0 * theta), both * (1.0 - theta), 0.0 - both * theta, both * both


@inlined
def _add_dense(s: _Sweep, row: int, factors: tuple[Vector, Vector, Vector, Vector], weight: Vector) -> None:
    _add(s.dense, row, factors[0] * weight)
    _add(s.dense, s.size + row, factors[1] * weight)
    _add(s.dense, 2 * s.size + row, factors[2] * weight)
    _add(s.dense, 3 * s.size + row, factors[3] * weight)


@inlined_before_typing
def _reverse_outputs(
    s: _Sweep, header: np.ndarray, entry: int, earlier: Vector, times: np.ndarray, weights: np.ndarray
) -> None:
    """Take in the weights on the outputs that a step wrote, the last first. `earlier` counts those before it."""
    time, step, size = load(entry, adjoint_abi.TIME), load(entry, adjoint_abi.STEP), s.size
    start, stages = entry + (BLOCKS + size) * ROW, entry + (BLOCKS + 2 * size) * ROW
    needed, written, found = header[adjoint_abi.NEEDED], load(entry, adjoint_abi.WRITTEN), s.stage_adjoints
    inverse_step = 1.0 / maximum(step, 1e-300)
    while movemask(written > earlier):
        due = written > earlier
        written = where(due, written - 1.0, written)
        store(s.work, abi.TIME, written)
        for output in range(len(weights)):
            store(s.weights, output, 0.0)
        for lane in range(weights.shape[1]):
            count = int(load_lane(s.work, abi.TIME, lane))
            store_lane(s.work, abi.TIME, lane, times[count])
            if movemask(due) >> lane & 1:
                for output in range(len(weights)):
                    store_lane(s.weights, output, lane, weights[output, lane, count])
        store(s.work, abi.TIME, where(due, load(s.work, abi.TIME), time))
        rise, first, last, quartic = _dense_factors(
            minimum(maximum((load(s.work, abi.TIME) - time) * inverse_step, 0.0), 1.0)
        )
        for position in range(needed):
            row = header[adjoint_abi.LISTS + position]
            slope = rise * weighted_sum(stages, row, size, tableau.B) + first * load(stages, row)
            slope += last * load(stages, 6 * size + row) + quartic * weighted_sum(stages, row, size, tableau.DENSE)
            store(s.state, row, load(start, row) + step * slope)
        call(header[adjoint_abi.OBSERVE], s.work, s.state, found)
        for position in range(needed):
            row = header[adjoint_abi.LISTS + position]
            weight, later = load(found, row), load(s.adjoint, row)
            if header[adjoint_abi.LISTS + needed + position]:  # a later count holds only what came after this time
                store(s.adjoint, row, where(due, weight, later))
                weight = where(due, weight - later, 0.0)
            else:
                store(s.adjoint, row, later + weight)
            _add_dense(s, row, (rise, first, last, quartic), weight)


@inlined
def _reverse_stage(s: _Sweep, rates: int, entry: int, stage: int, is_dense: bool) -> None:
    no_unroll()
    step, size = load(entry, adjoint_abi.STEP), s.size
    start, stages = entry + (BLOCKS + size) * ROW, entry + (BLOCKS + 2 * size) * ROW
    store(s.work, abi.TIME, load(entry, adjoint_abi.TIME) + _NODES[stage] * step)
    for row in range(size):
        state, weight = load(start, row), broadcast(0.0)
        if stage > 0:
            state += step * weighted_sum(stages, row, size, _ROWS[stage])
        if stage < 6:
            weight = weighted_sum(s.stage_adjoints, 6 * size + row, -size, _COLUMNS[stage])
        if is_dense:
            weight += tableau.DENSE[stage] * load(s.dense, 3 * size + row)
            if stage % 6 == 0:
                weight += load(s.dense, (1 if stage == 0 else 2) * size + row)
        store(s.state, row, state)
        store(s.weights, row, step * weight)
    call(rates, s.work, s.state, s.stage_adjoints + stage * size * ROW)


@inlined_before_typing
def _reverse_step(
    s: _Sweep, header: np.ndarray, entry: int, earlier: Vector, times: np.ndarray, weights: np.ndarray
) -> None:
    """Take the adjoint from the end of a step to its start."""
    rates, size = header[adjoint_abi.RATES], s.size
    final = s.stage_adjoints + 6 * size * ROW
    reach = load(entry, adjoint_abi.REACH)  # a step that an event cut short ends on its dense output
    is_dense = movemask((load(entry, adjoint_abi.WRITTEN) > earlier) | (reach < 1.0)) != 0
    for row in range(size):
        store(s.dense, row, load(s.adjoint, row))  # the end of the step has the whole rise
        store(final, row, 0.0)
    if is_dense:
        for row in range(4 * size):
            store(s.dense, row, 0.0)
        for row in range(size):
            _add_dense(s, row, _dense_factors(reach), load(s.adjoint, row))
        _reverse_outputs(s, header, entry, earlier, times, weights)
        _reverse_stage(s, rates, entry, 6, is_dense)
    for row in range(size):
        _add(s.adjoint, row, load(final, row))
        _add(final, row, load(s.dense, row))
    _reverse_stage(s, rates, entry, 5, is_dense)
    _reverse_stage(s, rates, entry, 4, is_dense)
    _reverse_stage(s, rates, entry, 3, is_dense)
    _reverse_stage(s, rates, entry, 2, is_dense)
    _reverse_stage(s, rates, entry, 1, is_dense)
    _reverse_stage(s, rates, entry, 0, is_dense)
    for row in range(size):
        _add(s.adjoint, row, weighted_sum(s.stage_adjoints, row, size, (1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0)))


@inlined_before_typing
def _reverse_crossing(s: _Sweep, header: np.ndarray, entry: int) -> None:
    """Take the adjoint back over a stop, and pass on the sums of the stretch that began there."""
    before, sums = load(entry, adjoint_abi.BEFORE), s.weights + header[adjoint_abi.WEIGHTS] * ROW
    store(s.work, abi.BEFORE, before)
    store(s.work, abi.TIME, load(entry, adjoint_abi.TIME))
    for row in range(s.size):
        store(s.weights, row, load(s.adjoint, row))
    call(header[adjoint_abi.CROSS], s.work, entry + BLOCKS * ROW, s.adjoint)
    has_crossed = before < load(entry, adjoint_abi.CLOCK)
    for row in range(header[adjoint_abi.STRETCH_SUMS]):
        store(sums, row, where(has_crossed, 0.0, load(sums, row)))


def backward(
    header: np.ndarray, times: np.ndarray, weights: np.ndarray, gradient: np.ndarray, memory: np.ndarray
) -> int:
    """Write the gradient of the sum of `weights` times the outputs, for each run that `memory` has on its tape.

    `weights` is outputs by runs by times, and `gradient` is runs by values. That of a failed run means nothing.
    Gives the number of runs whose gradient is not finite, or else minus the number of steps if the tape was too short.
    """
    no_unroll()
    size, address = header[adjoint_abi.SIZE], int(np.int64(memory.ctypes.data))
    forward_work = (address + ROW - 1) // ROW * ROW
    work, tape = forward_work + header[adjoint_abi.FIRST_ROW] * ROW, forward_work + header[adjoint_abi.TAPE_ROW] * ROW
    steps, block = int(load_lane(tape, 0, 0)), size * ROW
    if tape_entry(tape, size, steps + 1) > address + 8 * len(memory):
        return -steps
    adjoint, in_work = work + header[adjoint_abi.WORK] * ROW, work + (abi.VALUES + header[adjoint_abi.VALUES]) * ROW
    s = _Sweep(work, in_work, adjoint, adjoint + block, adjoint + 2 * block, adjoint + 9 * block, size)
    for row in range(abi.VALUES, abi.VALUES + header[adjoint_abi.VALUES]):
        store(work, row, load(forward_work, row))
    for row in range(header[adjoint_abi.STRETCH_SUMS] + header[adjoint_abi.RUN_SUMS]):
        store(s.weights, header[adjoint_abi.WEIGHTS] + row, 0.0)
    for row in range(size):
        store(adjoint, row, 0.0)
    call(header[adjoint_abi.RUN_CONSTANTS], work, s.state, adjoint)
    has_crossed = True
    for number in range(steps, 0, -1):
        entry = tape_entry(tape, size, number)
        if has_crossed:
            store(work, abi.CLOCK, load(entry, adjoint_abi.CLOCK))
            call(header[adjoint_abi.STRETCH_CONSTANTS], work, s.state, adjoint)
        earlier = load(tape_entry(tape, size, number - 1), adjoint_abi.WRITTEN) if number > 1 else broadcast(0.0)
        _reverse_step(s, header, entry, earlier, times, weights)
        has_crossed = movemask(load(entry, adjoint_abi.BEFORE) < load(entry, adjoint_abi.CLOCK)) != 0
        if has_crossed:
            _reverse_crossing(s, header, entry)
    for row in range(size):
        store(s.weights, row, load(adjoint, row))
    found, not_finite = adjoint + adjoint_abi.STATE_BLOCKS * block, 0
    call(header[adjoint_abi.START], work, s.state, found)
    for lane in range(len(gradient)):
        is_finite = True
        for column in range(gradient.shape[1]):
            gradient[lane, column] = load_lane(found, column, lane)
            is_finite &= abs(gradient[lane, column]) < LARGEST
        not_finite += not is_finite
    return not_finite
