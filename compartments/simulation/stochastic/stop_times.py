"""The stops that every run goes through: where it is reported, where a rate jumps or bends, and the pulses."""

import numpy as np

from compartments.equations.numpy_backend import NumpyFunction
from compartments.errors import SimulationError
from compartments.simulation.stochastic.workspace import StopPlan
from compartments.simulation.tolerances import MAX_STOPS, instant
from compartments.structure.flows import amount_label, amount_of, check_amount
from compartments.structure.system import System


def plan_stops(
    system: System, next_stop: NumpyFunction, values: np.ndarray, times: np.ndarray, start: float
) -> StopPlan:
    """As in `simulate`, a report follows any pulse at its time, and pulses at one time act in their declared order."""
    system.require_start(start)
    end = float(times[-1])
    moment = instant(start, end)
    found = [start]
    while (stop := float(next_stop(values, found[-1] + moment)[0])) <= end + moment:
        found.append(stop)
        if len(found) > MAX_STOPS:
            raise SimulationError(
                f"The rates of model {system.name!r} jump or bend over {MAX_STOPS:,} times. Simulate a shorter time."
            )
    breaks = np.array(found)
    near = times[np.minimum(np.searchsorted(times, breaks - moment), len(times) - 1)]
    breaks[1:] = np.where(np.abs(near - breaks) <= moment, near, breaks)[1:]
    stops = np.union1d(breaks, times)
    reported = np.full(len(stops), -1, dtype=np.int64)
    reported[np.searchsorted(stops, times)] = np.arange(len(times))

    pulses = []
    for row, pulse in enumerate(system.structure.pulses, len(system.structure.transfers)):
        moments = (t if isinstance(t, float) else system.number(t, f"A time of {pulse.label}") for t in pulse.times)
        for when in (when for when in moments if start - moment < when <= end + moment):
            amount = system.number(amount_of(pulse), f"The {amount_label(pulse)}", when)
            check_amount(pulse, amount)
            pulses.append((np.searchsorted(stops + moment, when), row, amount, pulse.number is not None))
    places, rows, amounts, is_number = np.array(sorted(pulses)).reshape(-1, 4).T
    return StopPlan(
        stops=stops,
        clocks=breaks[np.searchsorted(breaks, stops, side="right") - 1] + moment,
        reported=reported,
        pulses_before=np.searchsorted(places, np.arange(len(stops) + 1)).astype(np.int64),
        pulse_rows=rows.astype(np.int64),
        pulse_amounts=amounts.copy(),
        pulse_is_number=is_number.astype(np.int64),
    )
