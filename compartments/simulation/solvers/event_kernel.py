"""The search of `event_location` for the compiled solver, in which each lane has a window of its own."""

import numpy as np

from compartments.simulation.native import abi
from compartments.simulation.native.simd import (
    Mask,
    Vector,
    and_not,
    broadcast,
    call,
    inlined,
    jitted,
    load,
    maximum,
    minimum,
    movemask,
    no_unroll,
    store,
    where,
)
from compartments.simulation.solvers.dense_output import interpolate
from compartments.simulation.solvers.event_location import COARSENING, COARSEST_WINDOW, FINEST_WINDOW, SECANT_WEIGHT
from compartments.simulation.solvers.workspace import Workspace

NO_EVENT = 2.0  # as a fraction of a step


@inlined
def _watch(w: Workspace, header: np.ndarray, time: Vector, step: Vector, low: Vector, end: Vector) -> None:
    """Look at the window between two fractions of the step."""
    no_unroll()
    rows, samples = header[abi.WATCHED], header[abi.SAMPLES]
    for sample in range(samples):
        theta = end - (end - low) * (1 - sample / (samples - 1))
        first = header[abi.WINDOW] + abi.FIRST_SAMPLE + sample * (rows + 1)
        for row in range(rows):
            store(w.work, first + row, interpolate(w, row, theta))
        store(w.work, first + rows, time + theta * step)
    call(header[abi.WATCH], w.work, w.interpolated, w.outputs)


@jitted
def locate_event(
    w: Workspace, header: np.ndarray, lanes: Mask, time: Vector, step: Vector, instant: float, span: float
) -> Vector:
    """The fraction of the step at which a switch first flips, or `NO_EVENT`."""
    no_unroll()
    low, high, end, found = broadcast(0.0), broadcast(1.0), broadcast(1.0), broadcast(NO_EVENT)
    least, bracketed = broadcast(FINEST_WINDOW * span), and_not(lanes, lanes)
    while movemask(lanes):
        _watch(w, header, time, step, low, end)
        crossing, doubt = load(w.work, header[abi.WINDOW] + abi.CROSSING), load(w.work, header[abi.WINDOW] + abi.DOUBT)
        width = end - low
        least = minimum(COARSENING * least, COARSEST_WINDOW * span)
        crossed = lanes & (crossing <= 1.0)
        halved = and_not(lanes, crossed) & (doubt > 0.0) & (width * step > maximum(least, instant))
        cleared = and_not(lanes, crossed | halved)
        located = crossed & (width * step <= instant)
        found = where(located, end, found)
        lanes = and_not(lanes, located | (cleared & (end >= high)))

        bracketed |= crossed
        high = where(crossed, end, high)
        least = where(cleared & (width * step > COARSEST_WINDOW * span), FINEST_WINDOW * span, least)
        onward = where(bracketed, high, minimum(end + 2.0 * width, high))
        inward = low + width * where(crossed, 0.5 + SECANT_WEIGHT * (crossing - 0.5), 0.5)
        low, end = where(cleared, end, low), where(cleared, onward, inward)
    return found


@inlined
def cut_step(w: Workspace, size: int, lanes: Mask, theta: Vector) -> None:
    """End the step at the fraction `theta` in these lanes."""
    no_unroll()
    for row in range(size):
        store(w.new, row, where(lanes, interpolate(w, row, theta), load(w.new, row)))
