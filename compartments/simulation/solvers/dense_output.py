"""The dense output, which is a quartic for either method: the outputs at times within a step, and peaks."""

import numpy as np

from compartments.simulation.native import abi
from compartments.simulation.native.abi import LANES
from compartments.simulation.native.simd import (
    Mask,
    Vector,
    absolute,
    and_not,
    broadcast,
    call,
    inlined,
    jitted,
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
from compartments.simulation.solvers.workspace import Workspace
from compartments.simulation.tolerances import EQUAL_PEAKS

_GOLDEN = (5**0.5 - 1) / 2
# Fractions of a step. Those beside the ends give the slope there, and the third starts the search.
_PROBES = (0.0, 1e-5, 1 - _GOLDEN, 1 - 1e-5, 1.0)
_GOLDEN_ITERATIONS = 34  # which narrow a peak down to 1e-7 of the step


@inlined
def _increment(w: Workspace, row: int, theta: Vector) -> Vector:
    """The change in a row over the fraction `theta` of the step."""
    complement = 1.0 - theta
    inner = load(w.interpolant, 5 * row + 3) + complement * load(w.interpolant, 5 * row + 4)
    return theta * (load(w.interpolant, 5 * row + 1) + complement * (load(w.interpolant, 5 * row + 2) + theta * inner))


@inlined
def interpolate(w: Workspace, row: int, theta: Vector) -> Vector:
    """A row of the state at the fraction `theta` of the step."""
    return load(w.interpolant, 5 * row) + _increment(w, row, theta)


@inlined
def _evaluate(w: Workspace, header: np.ndarray, function: int, time: Vector, theta: Vector) -> None:
    no_unroll()
    for position in range(header[abi.NEEDED]):
        row = header[abi.LISTS + position]
        store(w.interpolated, row, interpolate(w, row, theta))
    store(w.work, abi.TIME, time)
    call(function, w.work, w.interpolated, w.outputs)


@inlined
def write_outputs(
    w: Workspace,
    header: np.ndarray,
    due: Mask,
    time: Vector,
    step: Vector,
    until: Vector,
    times: np.ndarray,
    out: np.ndarray,
    group: int,
) -> None:
    """Write the outputs at every time that this step has passed. `group` is the first lane's run."""
    no_unroll()
    inverse_step = 1.0 / maximum(step, 1e-300)
    while movemask(due):
        moment = load(w.next_time, 0)
        theta = minimum(maximum((moment - time) * inverse_step, 0.0), 1.0)
        _evaluate(w, header, header[abi.OBSERVE], moment, theta)
        chosen = movemask(due)
        for lane in range(LANES):
            if chosen >> lane & 1:
                count = int(load_lane(w.written, 0, lane))
                for output in range(header[abi.OBSERVED]):
                    out[output, group + lane, count] = load_lane(w.outputs, output, lane)
                store_lane(w.next_time, 0, lane, times[count + 1])
        for position in range(header[abi.RESETS]):
            # The count starts again from the rise alone, so no large total ever swamps a small one.
            row = header[abi.LISTS + header[abi.NEEDED] + position]
            origin = where(due, 0.0 - _increment(w, row, theta), load(w.interpolant, 5 * row))
            store(w.interpolant, 5 * row, origin)
            store(w.new, row, where(due, origin + load(w.interpolant, 5 * row + 1), load(w.new, row)))
        store(w.written, 0, load(w.written, 0) + where(due, 1.0, 0.0))
        due &= load(w.next_time, 0) <= until


@jitted
def track_peaks(w: Workspace, header: np.ndarray, lanes: Mask, time: Vector, step: Vector, reach: Vector) -> None:
    """Look for each peak up to the fraction `reach` of this step: at a few points, then by golden section."""
    no_unroll()
    count = header[abi.PEAKED] * header[abi.PRIMAL] // header[abi.SIZE]  # without their forward sensitivities
    for peak in range(count):
        low, high, inner = broadcast(0.0), broadcast(1.0), broadcast(1 - _GOLDEN)
        inner_height = previous = broadcast(np.nan)
        risen = turned = and_not(lanes, lanes)
        for iteration in range(len(_PROBES) + _GOLDEN_ITERATIONS):
            probing = iteration < len(_PROBES)
            searching = lanes if probing else turned
            if not movemask(searching):
                break
            theta = broadcast(_PROBES[iteration]) if probing else low + high - inner
            moment = time + theta * reach * step
            _evaluate(w, header, header[abi.PEAK], moment, theta * reach)
            height, best, best_time = load(w.outputs, peak), load(w.peaks, 2 * peak), load(w.peaks, 2 * peak + 1)
            # A later peak must be higher by more than round-off.
            is_later = (best_time < time - 1e-6 * step) & (best > -np.inf)
            to_beat = where(is_later, best + EQUAL_PEAKS * absolute(best), best)
            better = and_not(searching, height <= to_beat) & (best < np.inf)  # which keeps a NaN, so that the run fails
            store(w.peaks, 2 * peak + 1, where(better, moment, best_time))
            for row in range(peak, header[abi.PEAKED], count):
                store(w.peaks, 2 * row, where(better, load(w.outputs, row), load(w.peaks, 2 * row)))
            if probing:
                turned |= risen & (height < previous)
                risen |= lanes & (height > previous)
                previous, inner_height = height, height if iteration == 2 else inner_height
            else:
                worse = where(height > inner_height, inner, theta)
                inner, inner_height = where(height > inner_height, theta, inner), maximum(height, inner_height)
                low, high = where(worse < inner, worse, low), where(worse < inner, high, worse)
