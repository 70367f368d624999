"""The loop over steps, stops and events, for any model and either method: one run and one step size to a SIMD lane.

Both methods are of order 5 with an estimate of order 4, so they share a controller. The header says which to use.
The step control and its test for stiffness follow Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (II.4) and II (IV.2). No lane reads another, so a run does not depend on those beside it.
It says only whether each run succeeded: the next solver takes the rest, and finds the reason for any true failure.
"""

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi, history_abi
from compartments.simulation.native.abi import LANES, ROW
from compartments.simulation.native.simd import (
    Mask,
    Vector,
    absolute,
    and_not,
    approx_exp2,
    approx_log2,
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
    where,
)
from compartments.simulation.solvers.dense_output import track_peaks, write_outputs
from compartments.simulation.solvers.event_kernel import NO_EVENT, cut_step, locate_event
from compartments.simulation.solvers.event_location import EVENT_WINDOW
from compartments.simulation.solvers.history_requests import ask, choose
from compartments.simulation.solvers.rodas_step import rodas_step
from compartments.simulation.solvers.tape import record_crossing, record_step
from compartments.simulation.solvers.tsit5_step import fit_interpolant, squared_stiffness, tsit5_step
from compartments.simulation.solvers.workspace import Workspace
from compartments.simulation.tolerances import (
    FLOOR,
    MAX_STOPS,
    ONSET_ATOL,
    RETURNED,
    is_clear_of_floor,
    is_lost,
    is_negative,
)

_PACE_WINDOW = 256  # steps between estimates of how many are left
_HOPELESS_STEPS = 1e9  # left in a run that is not stiff
_INFECTION_WINDOW = 8  # steps between checks on the floors and on lost infection
_FIRST_STEPS = 200  # the first step tried is the whole run over this
_SHORTEST_STIFF_STEP = 1e-15  # as a share of the time
_RMS_ROWS = 10  # the error is a root mean square, but over at most this many rows, so that no row hides among many

# The PI step-size controller of Gustafsson (1991), ACM Transactions on Mathematical Software 17(4), with the exponents
# of Hairer and Wanner's DOPRI5: step *= safety * error**-ALPHA * previous_error**BETA.
# A rejected step uses the elementary controller, safety * error**(-1/5). The safety factors are 0.93 and 0.87.
_ALPHA, _BETA, _LOG2_SAFETY = 0.17, 0.04, -0.11
_REJECTED_ALPHA, _REJECTED_LOG2_SAFETY = 0.2, -0.2
# The kernel holds log2 of the squared error. These are the previous step's at the start, and its least.
_FIRST_LOG_ERROR, _LEAST_LOG_ERROR = -8.0, -26.0

for _rule in (is_clear_of_floor, is_lost, is_negative):
    inlined(_rule)  # which lets compiled code call it


@inlined
def _step_factor(passed: Mask, log_error: Vector, previous: Vector) -> Vector:
    """What the PI controller multiplies the step by."""
    if_passed = _BETA / 2 * previous - _ALPHA / 2 * log_error + _LOG2_SAFETY
    return approx_exp2(where(passed, if_passed, -_REJECTED_ALPHA / 2 * log_error + _REJECTED_LOG2_SAFETY))


@inlined
def _accept(w: Workspace, size: int, passed: Mask, rejected: Mask) -> Vector:
    """Move on where the step passed. Gives each lane's lowest row."""
    no_unroll()
    lowest, final = broadcast(0.0), w.stages + 6 * size * ROW
    if movemask(rejected):
        for row in range(size):
            store(w.new, row, where(passed, load(w.new, row), load(w.state, row)))
            store(final, row, where(passed, load(final, row), load(w.stages, row)))
    for row in range(size):
        value = load(w.new, row)
        store(w.state, row, value)
        store(w.stages, row, load(final, row))
        store(w.greatest, row, maximum(load(w.greatest, row), value))
        lowest = minimum(lowest, value)
    return lowest


@inlined
def _below_zero(w: Workspace, compartments: int, unit: Vector, margin: float) -> Mask:
    no_unroll()
    negative = is_negative(load(w.state, 0), load(w.greatest, 0), unit, margin)
    for row in range(1, compartments):
        negative |= is_negative(load(w.state, row), load(w.greatest, row), unit, margin)
    return negative


@inlined
def _total_of_greatest(w: Workspace, compartments: int) -> Vector:
    no_unroll()
    total = broadcast(0.0)
    for row in range(compartments):
        total += load(w.greatest, row)
    return total


@inlined
def _follow_infection(w: Workspace, compartments: int, floors: np.ndarray, unit: Vector) -> Vector:
    """Lower the floor of each infected compartment that has held something. Gives the size of the largest."""
    no_unroll()
    infection = broadcast(0.0)
    for row in range(compartments):
        if floors[row] < FLOOR:
            has_held = is_clear_of_floor(load(w.greatest, row), FLOOR * unit)
            store(w.floors, row, where(has_held, floors[row], FLOOR * unit))
            infection = maximum(absolute(load(w.state, row)), infection)
    return infection


@inlined_before_typing
def _solve(
    w: Workspace,
    header: np.ndarray,
    floors: np.ndarray,
    settings: np.ndarray,
    times: np.ndarray,
    lanes: Mask,
    out: np.ndarray,
    group: int,
    halt: np.ndarray,
) -> Mask:
    """Integrate the runs whose values are in `work`. Gives the lanes that finished."""
    start, end, instant = settings[abi.FIRST_TIME], settings[abi.LAST_TIME], settings[abi.INSTANT]
    rtol, margin, stiff_steps = settings[abi.RTOL], settings[abi.MARGIN], settings[abi.STIFF_STEPS]
    rates, size, primal, span = header[abi.RATES], header[abi.SIZE], header[abi.PRIMAL], end - start
    call(header[abi.START], w.work, w.trial, w.state)
    for row in range(size):
        store(w.greatest, row, load(w.state, row))
    unit = _total_of_greatest(w, header[abi.COMPARTMENTS])
    unit = where(unit > 0.0, minimum(unit, 1.0), 1.0)
    for row in range(primal):
        store(w.floors, row, FLOOR * unit)
    for row in range(header[abi.PEAKED]):
        store(w.peaks, 2 * row, -np.inf)
    store(w.next_time, 0, times[0])
    store(w.written, 0, 0.0)
    active = arrived = lanes & (load(w.work, abi.VALID) > 0.0)
    finished = lost = and_not(lanes, lanes)
    time = window_start = first_event = stop = broadcast(start)
    events = broadcast(0.0)
    clock, proposed, previous_log_error = time - instant, broadcast(span / _FIRST_STEPS), broadcast(_FIRST_LOG_ERROR)
    is_stiff, has_history = header[abi.STIFF] != 0, header[abi.HISTORY] != 0
    if has_history:
        ask(w.work, header, history_abi.FORGET, int(np.int64(settings.ctypes.data)))
    weight = 1.0 / (rtol * rtol * (size if size < _RMS_ROWS else _RMS_ROWS))
    for taken in range(1, int(settings[abi.MAX_STEPS]) + 1):
        if not movemask(active):
            break
        if movemask(arrived):
            store(w.work, abi.BEFORE, clock)
            clock = where(arrived, time + instant, clock)
            store(w.work, abi.CLOCK, clock)
            store(w.work, abi.TIME, time)
            for row in range(size):
                store(w.trial, row, load(w.state, row))
            if w.tape:
                record_crossing(w, primal, taken)
            if has_history:
                choose(w.work, header, arrived, time, time)
                ask(w.work, header, history_abi.BEFORE_CROSSING, w.trial)
            call(header[abi.CROSS], w.work, w.trial, w.state)
            if has_history:
                ask(w.work, header, history_abi.AFTER_CROSSING, w.state)
            call(rates, w.work, w.state, w.stages)
            stop = where(load(w.work, abi.NEXT_STOP) < end - instant, load(w.work, abi.NEXT_STOP), end)
        # What is due at a stop is written by the step after it, so that it follows any pulse. The last has length 0.
        last = clock >= end
        landing = last | (time + 1.01 * proposed >= stop - instant)
        step = where(and_not(active, last), where(landing, stop - time, proposed), 0.0)
        after = where(landing, stop, time + step)
        # No step meets a relative tolerance where a flow into an empty compartment begins. Very short ones get slack.
        slack = where(proposed < 1e-6 * span, ONSET_ATOL * span * unit / proposed, 0.0)
        if is_stiff:  # whose steps may be very short for long, so the slack is no more than LSODA's
            error = weight * rodas_step(w, header, time, step, minimum(slack, ONSET_ATOL / rtol * unit))
        else:
            error = weight * tsit5_step(w, header, time, step, after, slack)
        passed = active & (error <= 1.0)
        log_error = approx_log2(minimum(maximum(1e-12, error), 1e12))
        factor = _step_factor(passed, log_error, previous_log_error)
        proposed = where(passed & landing, maximum(proposed, step * factor), step * factor)
        previous_log_error = where(passed, maximum(log_error, _LEAST_LOG_ERROR), previous_log_error)

        reach, cut = broadcast(1.0), and_not(passed, passed)
        if header[abi.WATCHED]:
            if not is_stiff:
                fit_interpolant(w, header, step)
            root = locate_event(w, header, and_not(passed, last), time, step, instant, span)
            cut = root < NO_EVENT
            reach, after = minimum(root, 1.0), where(root < 1.0, time + root * step, after)
            stop, landing = where(cut, after, stop), landing | cut
            events += where(cut, 1.0, 0.0)
            counted = events >= EVENT_WINDOW
            active = and_not(active, counted & ((end - after) * EVENT_WINDOW > (after - first_event) * MAX_STOPS))
            events, first_event = where(counted, 0.0, events), where(counted, after, first_event)

        until = where(last, end, minimum(after, stop - instant))
        due = passed & (load(w.next_time, 0) <= until)
        if movemask(due) or header[abi.PEAKED] or has_history:
            if not is_stiff:
                fit_interpolant(w, header, step)
            if has_history:
                choose(w.work, header, passed & (step > 0.0), time, step)
                ask(w.work, header, history_abi.REMEMBER, w.interpolant)
                active &= load(w.work, abi.VALID) > 0.0
            if header[abi.PEAKED]:
                track_peaks(w, header, passed, time, step, reach)
            write_outputs(w, header, due, time, step, until, times, out, group)
        if w.tape:
            record_step(w, size, primal, taken, arrived, passed, time, step, reach)
        if movemask(cut):
            cut_step(w, size, cut, reach)
        if taken % _PACE_WINDOW == 0:
            if is_stiff:  # a fast transient may take a tiny share of the run, but the steps then grow with the time
                ahead, allowed = minimum(end - time, time - start), broadcast(_HOPELESS_STEPS)
            else:
                is_limited = squared_stiffness(w, size) * step * step > 1.0
                ahead, allowed = end - time, where(is_limited, stiff_steps, _HOPELESS_STEPS)
            active = and_not(active, ahead * _PACE_WINDOW > (time - window_start) * allowed)
            window_start = time
        if halt[0]:
            break
        if movemask(_accept(w, size, passed, and_not(active, passed)) < 0.0):
            active = and_not(active, _below_zero(w, header[abi.COMPARTMENTS], unit, margin))
        if taken % _INFECTION_WINDOW == 0:
            infection = _follow_infection(w, header[abi.COMPARTMENTS], floors, unit)
            lost = (lost & (infection < FLOOR)) | is_lost(infection)
            active = and_not(active, lost & (infection > RETURNED))
        time = where(passed, after, time)
        if movemask(active & passed & last):
            finished |= active & passed & last & (_total_of_greatest(w, header[abi.COMPARTMENTS]) < LARGEST)
        shortest = _SHORTEST_STIFF_STEP * (absolute(time) + instant) if is_stiff else broadcast(0.01 * instant)
        active = and_not(active & (passed | (proposed > shortest)), last)
        arrived = active & passed & landing
    return finished


def integrate(
    header: np.ndarray,
    floors: np.ndarray,
    settings: np.ndarray,
    times: np.ndarray,
    defaults: np.ndarray,
    columns: np.ndarray,
    bounds: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    peaks: np.ndarray,
    done: np.ndarray,
    halt: np.ndarray,
    memory: np.ndarray,
) -> int:
    """Run the rows of `values`, which replace `columns` of `defaults`, and give the number that did not finish.

    With forward sensitivities there is a run for each row and direction. `out` is outputs by runs by times, and
    `peaks` is outputs by runs by height and time. `times` ends in infinity. `memory` is zeros, as many as
    `abi.workspace_size` gives. With a tape, it is longer, there are at most eight rows, and any direction is among
    the values.
    """
    no_unroll()
    size, observed, peaked = header[abi.SIZE], header[abi.OBSERVED], header[abi.PEAKED]
    sensitivities = size > header[abi.PRIMAL] and not settings[abi.TAPE_ROW]
    directions = int(settings[abi.DIRECTIONS]) if sensitivities else 1
    work = (int(np.int64(memory.ctypes.data)) + ROW - 1) // ROW * ROW  # aligned to a whole row
    state, block = work + header[abi.WORK] * ROW, size * ROW
    singles = state + abi.STATE_BLOCKS * block
    tape = work + int(settings[abi.TAPE_ROW]) * ROW if settings[abi.TAPE_ROW] else 0
    w = Workspace(
        work=work,
        state=state,
        trial=state + block,
        new=state + 2 * block,
        stages=state + 3 * block,
        interpolant=state + 10 * block,
        interpolated=state + 15 * block,
        greatest=state + 16 * block,
        floors=state + 17 * block,
        scales=state + 18 * block,
        outputs=singles + abi.SINGLE_ROWS * ROW,
        peaks=singles + (abi.SINGLE_ROWS + observed + peaked) * ROW,
        next_time=singles,
        written=singles + ROW,
        tape=tape,
        tape_end=int(np.int64(memory.ctypes.data)) + 8 * len(memory),
    )
    for row in range(len(defaults)):
        store(work, abi.VALUES + row, defaults[row])
    runs, unfinished, usable, seeds = len(values) * directions, 0, singles + 2 * ROW, singles + 3 * ROW
    for group in range(0, runs, LANES):
        for lane in range(LANES):
            run = group + lane if group + lane < runs else group
            fits = group + lane < runs and not halt[0]
            for column in range(len(columns)):
                value = values[run // directions, column]
                fits &= bounds[0, column] <= value <= bounds[1, column]
                store_lane(work, abi.VALUES + columns[column], lane, value)
                if sensitivities:
                    seed = 0.0
                    if column == run % directions:
                        seed = abs(value) if abs(value) > 1e-30 else 1.0
                        store_lane(seeds, 0, lane, seed)
                    store_lane(work, abi.VALUES + len(defaults) + columns[column], lane, seed)
            store_lane(usable, 0, lane, fits)
        finished = movemask(_solve(w, header, floors, settings, times, load(usable, 0) > 0.0, out, group, halt))
        for run in range(group, group + LANES if group + LANES < runs else runs):
            lane, not_finite = run - group, 0
            factor = 1 / load_lane(seeds, 0, lane) if sensitivities else 1.0
            for output in range(observed):
                for count in range(out.shape[2]):
                    not_finite += not abs(out[output, run, count]) < LARGEST
                    if sensitivities and 2 * output >= observed:
                        out[output, run, count] *= factor
            for output in range(peaked):
                height = load_lane(w.peaks, 2 * output, lane)
                not_finite += not abs(height) < LARGEST
                peaks[output, run, 0] = height * factor if 2 * output >= peaked else height
                peaks[output, run, 1] = load_lane(w.peaks, 2 * output + 1, lane)
            done[run] = (finished >> lane & 1) == 1 and not_finite == 0
            unfinished += not done[run]
    return unfinished
