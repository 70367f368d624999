"""One run by SciPy's LSODA on the compiled right-hand side, for the runs that are too stiff for the kernel."""

import ctypes

import numpy as np
from scipy.integrate import odeint

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi as at
from compartments.simulation.native.compiled_program import Code
from compartments.simulation.settings import FLOOR, LOST, RETURNED, instant, zero_margin
from compartments.simulation.solvers.lsoda import lsoda_alone

_FUNCTION = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)  # keeps the GIL: it is brief
_LOOKS = 64  # at the state, besides those at the output times
_MOST_STEPS = 20_000  # between two looks
_MOST_STOPS = 200_000


def solve_stiff(code: Code, values: np.ndarray, times: np.ndarray, start: float, rtol: float) -> np.ndarray | None:
    """Outputs by times, or None if the run needs the slower and more careful reference solver."""
    with lsoda_alone(), np.errstate(all="ignore"):
        return _Run(code, values, times, start, rtol).solve()


class _Run:
    def __init__(self, code: Code, values: np.ndarray, times: np.ndarray, start: float, rtol: float) -> None:
        self.code, self.times, self.time, self.rtol = code, times, start, rtol
        plan = code.plan.tolist()
        self.size, self.plain, self.compartments = plan[at.SIZE], plan[at.PLAIN], plan[at.COMPARTMENTS]
        self.resets = plan[at.LISTS + plan[at.NEEDED] :]
        self.functions = [_FUNCTION(address) for address in plan[: len(at.FUNCTIONS)]]
        lengths = plan[at.WORK], self.size, max(self.size, plan[at.OBSERVED])
        self.work, self.given, self.out = blocks = [np.zeros((length, at.LANES)) for length in lengths]
        self.addresses = [ctypes.c_void_p(block.ctypes.data) for block in blocks]
        self.work[at.VALUES : at.VALUES + len(values)] = values[:, None]
        self.instant = instant(start, times[-1])
        self.found = np.empty((plan[at.OBSERVED], len(times)))
        self.written, self.least_atol = 0, 0.0
        extra = start + (times[-1] - start) * (np.arange(_LOOKS) + 0.5**0.5) / _LOOKS  # which avoid round numbers
        self.looks = np.union1d(times, extra)
        self.functions[at.START](*self.addresses)
        self.state = self.out[: self.size, 0].copy()
        self.greatest = self.state[: self.compartments].copy()
        self.unit = min(1.0, self.greatest.sum()) or 1.0
        self.floors = np.full(self.size, FLOOR * self.unit)
        self.floors[self.plain :] = (1e-3 * self.state[: self.plain] + 1e-6 * self.unit)[: self.size - self.plain]

    def solve(self) -> np.ndarray | None:
        end, clock = self.times[-1], self.time - self.instant
        if not self.work[at.VALID, 0]:
            return None
        for _ in range(_MOST_STOPS):
            self.work[at.BEFORE], clock = clock, self.time + self.instant
            self.work[at.CLOCK], self.work[at.TIME] = clock, self.time
            self.given[:] = self.out[: self.size] = self.state[:, None]
            self.functions[at.CROSS](*self.addresses)
            self.state = self.out[: self.size, 0].copy()
            while self.written < len(self.times) and self.times[self.written] <= clock:
                self._write(self.state[None])
                self.state[self.resets] = 0
            if clock >= end:
                return self.found if np.all(np.abs(self.found) < LARGEST) else None
            stop = self.work[at.NEXT_STOP, 0]
            stop = stop if stop < end - self.instant else end
            self.least_atol = 0.0
            while self.time < stop:
                if not self._advance(stop):
                    return None
        return None

    def _write(self, states: np.ndarray) -> None:
        for first in range(0, len(states), at.LANES):
            block = states[first : first + at.LANES]
            span = slice(self.written, self.written + len(block))
            self.given[:, : len(block)], self.work[at.TIME, : len(block)] = block.T, self.times[span]
            self.functions[at.OBSERVE](*self.addresses)
            self.found[:, span] = self.out[: len(self.found), : len(block)]
            self.written = span.stop

    def _advance(self, stop: float) -> bool:
        """Go towards `stop` for as long as the result keeps its digits. It is false if the run fails."""
        origin, rates, (work, given, out) = self.time, self.functions[at.RATES], self.addresses
        clocks, lane, slopes = self.work[at.TIME], self.given[:, 0], self.out[: self.size, 0]

        # An empty compartment is held at exactly zero until it has an inflow. Otherwise round-off in LSODA's linear
        # algebra would put something in it, and that could seed an epidemic.
        dormant = np.flatnonzero(self.state == 0).tolist()

        def right_hand_side(state: np.ndarray, time: float) -> np.ndarray:
            clocks[0] = origin + time
            lane[:] = state
            for row in dormant:
                lane[row] = 0.0
            rates(work, given, out)
            if dormant:
                dormant[:] = [row for row in dormant if not slopes[row]]
            return slopes

        floors, deepest = self.floors[: self.compartments], self.code.floors[: self.compartments]
        np.copyto(floors, deepest, where=(deepest < FLOOR) & (self.state[: self.compartments] > 1e6 * floors))
        inside = (self.looks > origin + self.instant) & (self.looks < stop - self.instant)
        looks = np.concatenate([[origin], self.looks[inside], [stop]])
        states, report = odeint(
            right_hand_side,
            self.state,
            looks - origin,
            rtol=self.rtol,
            atol=np.maximum(self.rtol * self.floors, self.least_atol),
            tcrit=[stop - origin],
            mxstep=_MOST_STEPS,
            full_output=True,
        )
        if report["message"] != "Integration successful." or not np.all(np.abs(states) < LARGEST):
            # As in the reference solver: no step meets a relative tolerance where a flow into nothing begins.
            first_try, self.least_atol = not self.least_atol, 1e-12 * self.unit
            return first_try
        levels = states[:, : self.compartments]
        greatest = np.maximum(np.maximum.accumulate(levels), self.greatest)
        shallow = (deepest < FLOOR) & (deepest < floors) & (greatest > 1e6 * floors)
        sunk = shallow & (levels < 1e4 * floors)
        if sunk.any() and not self.least_atol:  # go back to before an infection sank from view, and follow it further
            row = max(int(np.argmax(sunk.any(axis=1))) - 1, 0)
            lowered = (shallow[-1] & (levels[row] > 0)) | sunk[row + 1]
            floors[lowered] = deepest[lowered]
            if row == 0:
                return True
            looks, states, levels, greatest = (part[: row + 1] for part in (looks, states, levels, greatest))
        if np.any(levels < -zero_margin(self.rtol) * np.maximum(greatest, 1e-3 * self.unit)):
            return False
        infection = np.abs(levels[:, deepest < FLOOR]).max(axis=1, initial=0)
        lost = np.logical_or.accumulate((infection > 0) & (infection < LOST))
        if np.any(lost & (infection > RETURNED)):
            return False
        due = np.flatnonzero(np.isin(looks[1:], self.times) & (looks[1:] < stop)) + 1
        reached = self._keep(states, due)
        self.time, self.greatest = looks[reached], greatest[reached]
        return True

    def _keep(self, states: np.ndarray, due: np.ndarray) -> int:
        """Write the outputs, and give the last row that was used.

        A counter is not reset at each time, which would restart LSODA. It is differenced instead, as far as the first
        interval whose count is too small beside the total to keep its digits. The run then goes on from before that.
        """
        rows = np.union1d(due, [len(states) - 1])
        totals = states[rows][:, self.resets]
        counts = np.diff(totals, axis=0, prepend=0)
        plain = np.array(self.resets, dtype=int) < self.plain
        swamped = np.flatnonzero((np.abs(counts) < 1e-7 * np.abs(totals))[:, plain].any(axis=1))
        kept = states[rows[: swamped[0]] if len(swamped) else rows]
        kept[:, self.resets] = counts[: len(kept)]
        self._write(kept[: len(due)])
        self.state = kept[-1].copy()
        if len(kept) <= len(due):
            self.state[self.resets] = 0
        return int(rows[len(kept) - 1])
