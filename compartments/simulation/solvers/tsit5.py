"""A Runge-Kutta pair with dense output, for any model, with one run and one step size to a lane.

Its step control and its test for stiffness follow Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (II.4) and II (IV.2). No lane reads another, so a run is the same in any company.
It says only whether each run succeeded: LSODA takes over the rest, and finds the reason for any true failure.
"""

from typing import Any

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi as at
from compartments.simulation.native.abi import LANES, ROW
from compartments.simulation.native.simd import (
    bits,
    but,
    call,
    keep_small,
    larger,
    load,
    load_lane,
    rough_exp2,
    rough_log2,
    size_of,
    smaller,
    spread,
    store,
    store_lane,
    weighted,
    where,
)
from compartments.simulation.native.workspace import Space, inlined, pasted
from compartments.simulation.settings import FLOOR, LOST, RETURNED
from compartments.simulation.solvers import tsit5_tableau as rk
from compartments.simulation.solvers.dense_output import climb, fit_curve, record

_WINDOW = 256  # steps between looks at the pace


@inlined
def _stage(s: Space, rates: int, size: int, weights: Any, time: Any, step: Any, state: int, slopes: int) -> None:
    keep_small()
    store(s.work, at.TIME, time)
    for row in range(size):
        store(state, row, load(s.state, row) + step * weighted(s.slopes, row, size, weights))
    call(rates, s.work, state, slopes)


@inlined
def _error(s: Space, size: int, plain: int, slack: Any) -> Any:
    """The sum of squares of each row's error for a unit step, as a share of its size."""
    keep_small()
    total = spread(0.0)
    for row in range(size):
        # A tangent is for a relative change of its value, so it is measured against its compartment too.
        least = load(s.floors, row) + slack if row < plain else load(s.scales, row - plain)
        scale = larger(size_of(load(s.state, row)), size_of(load(s.new, row))) + least
        store(s.scales, row, scale)
        share = weighted(s.slopes, row, size, rk.ERROR) / scale
        total += share * share
    return total


@inlined
def _stiffness(s: Space, size: int) -> Any:
    """The square of the fastest rate, roughly."""
    keep_small()
    top, bottom = spread(0.0), spread(1e-300)
    for row in range(size):
        change = (load(s.slopes, 6 * size + row) - load(s.slopes, 5 * size + row)) / load(s.scales, row)
        distance = (load(s.new, row) - load(s.trial, row)) / load(s.scales, row)
        top, bottom = top + change * change, bottom + distance * distance
    return top / bottom


@inlined
def _accept(s: Space, size: int, passed: Any, rejected: Any) -> Any:
    """Move on where the step passed. Gives each lane's lowest row."""
    keep_small()
    lowest, final = spread(0.0), s.slopes + 6 * size * ROW
    if bits(rejected):
        for row in range(size):
            store(s.new, row, where(passed, load(s.new, row), load(s.state, row)))
            store(final, row, where(passed, load(final, row), load(s.slopes, row)))
    for row in range(size):
        value = load(s.new, row)
        store(s.state, row, value)
        store(s.slopes, row, load(final, row))
        store(s.greatest, row, larger(load(s.greatest, row), value))
        lowest = smaller(lowest, value)
    return lowest


@inlined
def _below_zero(s: Space, compartments: int, unit: Any, margin: float) -> Any:
    keep_small()
    lowest = spread(0.0)
    for row in range(compartments):
        lowest = smaller(load(s.state, row) + margin * load(s.greatest, row), lowest)
    return lowest < -1e-3 * margin * unit


@inlined
def _greatest(s: Space, compartments: int) -> Any:
    keep_small()
    total = spread(0.0)
    for row in range(compartments):
        total += load(s.greatest, row)
    return total


@inlined
def _follow_infection(s: Space, compartments: int, floors: Any, unit: Any) -> Any:
    """Lower the floor of each infected compartment that has held something. Gives the size of the largest."""
    keep_small()
    infection = spread(0.0)
    for row in range(compartments):
        if floors[row] < FLOOR:
            store(s.floors, row, where(load(s.greatest, row) > 1e6 * FLOOR * unit, floors[row], FLOOR * unit))
            infection = larger(size_of(load(s.state, row)), infection)
    return infection


@pasted
def _solve(
    s: Space, plan: Any, floors: Any, settings: Any, times: Any, lanes: Any, out: Any, group: int, halt: Any
) -> Any:
    """Integrate the runs whose values are in `work`. Gives the lanes that finished."""
    start, end, instant = settings[at.FIRST_TIME], settings[at.LAST_TIME], settings[at.INSTANT]
    rtol, margin, budget = settings[at.RTOL], settings[at.MARGIN], settings[at.STIFF_STEPS]
    rates, size, plain, span = plan[at.RATES], plan[at.SIZE], plan[at.PLAIN], end - start
    call(plan[at.START], s.work, s.trial, s.state)
    for row in range(size):
        store(s.greatest, row, load(s.state, row))
    unit = _greatest(s, plan[at.COMPARTMENTS])
    unit = where(unit > 0.0, smaller(unit, 1.0), 1.0)
    for row in range(plain):
        store(s.floors, row, FLOOR * unit)
    for row in range(plan[at.PEAKED]):
        store(s.best, 2 * row, -np.inf)
    store(s.upcoming, 0, times[0])
    store(s.counts, 0, 0.0)
    active = arrived = lanes & (load(s.work, at.VALID) > 0.0)
    finished = lost = but(lanes, lanes)
    time = mark = stop = spread(start)
    clock, proposed, memory = time - instant, spread(span / 200), spread(-8.0)
    block, weight = size * ROW, 1.0 / (rtol * rtol * (size if size < 10 else 10))
    for taken in range(1, int(settings[at.MOST_STEPS]) + 1):
        if not bits(active):
            break
        if bits(arrived):
            store(s.work, at.BEFORE, clock)
            clock = where(arrived, time + instant, clock)
            store(s.work, at.CLOCK, clock)
            store(s.work, at.TIME, time)
            for row in range(size):
                store(s.trial, row, load(s.state, row))
            call(plan[at.CROSS], s.work, s.trial, s.state)
            call(rates, s.work, s.state, s.slopes)
            stop = where(load(s.work, at.NEXT_STOP) < end - instant, load(s.work, at.NEXT_STOP), end)
        # What is due at a stop is written by the step after it, so that it follows any pulse. The last has length 0.
        last = clock >= end
        landing = last | (time + 1.01 * proposed >= stop - instant)
        step = where(but(active, last), where(landing, stop - time, proposed), 0.0)
        after = where(landing, stop, time + step)
        _stage(s, rates, size, rk.A2, time + rk.C2 * step, step, s.trial, s.slopes + 1 * block)
        _stage(s, rates, size, rk.A3, time + rk.C3 * step, step, s.trial, s.slopes + 2 * block)
        _stage(s, rates, size, rk.A4, time + rk.C4 * step, step, s.trial, s.slopes + 3 * block)
        _stage(s, rates, size, rk.A5, time + rk.C5 * step, step, s.trial, s.slopes + 4 * block)
        _stage(s, rates, size, rk.A6, after, step, s.trial, s.slopes + 5 * block)
        _stage(s, rates, size, rk.B, after, step, s.new, s.slopes + 6 * block)
        # No step meets a relative tolerance where a flow into an empty compartment begins. Very short ones get slack.
        slack = where(proposed < 1e-6 * span, 1e-12 * span * unit / proposed, 0.0)
        error = _error(s, size, plain, slack) * (step * step * weight)
        passed = active & (error <= 1.0)
        level = rough_log2(smaller(larger(1e-12, error), 1e12))
        change = rough_exp2(where(passed, 0.02 * memory - 0.085 * level - 0.11, -0.1 * level - 0.2))
        proposed = where(passed & landing, larger(proposed, step * change), step * change)
        memory = where(passed, larger(level, -26.0), memory)

        until = where(last, end, smaller(after, stop - instant))
        due = passed & (load(s.upcoming, 0) <= until)
        if bits(due) or plan[at.PEAKED]:
            fit_curve(s, plan, step)
            if plan[at.PEAKED]:
                climb(s, plan, passed, time, step)
            record(s, plan, due, time, step, until, times, out, group)
        if taken % _WINDOW == 0:
            stiff = _stiffness(s, size) * step * step > 1.0
            active = but(active, (end - time) * _WINDOW > (time - mark) * where(stiff, budget, 1e9))
            mark = time
            if halt[0]:
                break
        if bits(_accept(s, size, passed, but(active, passed)) < 0.0):
            active = but(active, _below_zero(s, plan[at.COMPARTMENTS], unit, margin))
        if taken % 8 == 0:
            infection = _follow_infection(s, plan[at.COMPARTMENTS], floors, unit)
            lost = (lost & (infection < FLOOR)) | ((infection > 0.0) & (infection < LOST))
            active = but(active, lost & (infection > RETURNED))
        time = where(passed, after, time)
        if bits(active & passed & last):
            finished |= active & passed & last & (_greatest(s, plan[at.COMPARTMENTS]) < LARGEST)
        active = but(active & (passed | (proposed > 0.01 * instant)), last)
        arrived = active & passed & landing
    return finished


def integrate(
    plan: Any,
    floors: Any,
    settings: Any,
    times: Any,
    base: Any,
    columns: Any,
    bounds: Any,
    values: Any,
    out: Any,
    peaks: Any,
    done: Any,
    halt: Any,
    memory: Any,
) -> int:
    """Run the rows of `values`, which replace `columns` of `base`, and give the number that did not finish.

    With tangents there is a run for each row and direction. `out` is outputs by runs by times, and `peaks` is outputs
    by runs by height and time. `times` ends in infinity. `memory` is zeros, as many as `layout.room` gives.
    """
    keep_small()
    size, observed, peaked = plan[at.SIZE], plan[at.OBSERVED], plan[at.PEAKED]
    tangents = size > plan[at.PLAIN]
    each = int(settings[at.DIRECTIONS]) if tangents else 1
    seen = observed + peaked
    work: Any = (np.int64(memory.ctypes.data) + ROW - 1) // ROW * ROW
    state, block = work + plan[at.WORK] * ROW, size * ROW
    rest = state + 19 * block
    s = Space(
        work=work,
        state=state,
        trial=state + block,
        new=state + 2 * block,
        slopes=state + 3 * block,
        curve=state + 10 * block,
        between=state + 15 * block,
        greatest=state + 16 * block,
        floors=state + 17 * block,
        scales=state + 18 * block,
        seen=rest + 4 * ROW,
        best=rest + (4 + seen) * ROW,
        upcoming=rest,
        counts=rest + ROW,
    )
    for row in range(len(base)):
        store(work, at.VALUES + row, base[row])
    runs, unfinished, usable, seeds = len(values) * each, 0, rest + 2 * ROW, rest + 3 * ROW
    for group in range(0, runs, LANES):
        for lane in range(LANES):
            run = group + lane if group + lane < runs else group
            fits = group + lane < runs and not halt[0]
            for column in range(len(columns)):
                value = values[run // each, column]
                fits &= bounds[0, column] <= value <= bounds[1, column]
                store_lane(work, at.VALUES + columns[column], lane, value)
                if tangents:
                    seed = 0.0
                    if column == run % each:
                        seed = abs(value) if abs(value) > 1e-30 else 1.0
                        store_lane(seeds, 0, lane, seed)
                    store_lane(work, at.VALUES + len(base) + columns[column], lane, seed)
            store_lane(usable, 0, lane, fits)
        finished = bits(_solve(s, plan, floors, settings, times, load(usable, 0) > 0.0, out, group, halt))
        for run in range(group, group + LANES if group + LANES < runs else runs):
            lane, wild = run - group, 0
            factor = 1 / load_lane(seeds, 0, lane) if tangents else 1.0
            for output in range(observed):
                for count in range(out.shape[2]):
                    wild += not abs(out[output, run, count]) < LARGEST
                    if tangents and 2 * output >= observed:
                        out[output, run, count] *= factor
            for output in range(peaked):
                height = load_lane(s.best, 2 * output, lane)
                wild += not abs(height) < LARGEST
                peaks[output, run, 0] = height * factor if 2 * output >= peaked else height
                peaks[output, run, 1] = load_lane(s.best, 2 * output + 1, lane)
            done[run] = (finished >> lane & 1) > wild
            unfinished += not done[run]
    return unfinished
