"""One run by SciPy's LSODA on the compiled right-hand side, for the runs that are too stiff for the kernel."""

import ctypes

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi
from compartments.simulation.native.compiled_program import CompiledProgram
from compartments.simulation.solvers.lsoda import lsoda_lock
from compartments.simulation.solvers.problem import BatchProblem, BatchResult
from compartments.simulation.solvers.protocol import Capability
from compartments.simulation.tolerances import (
    FLOOR,
    MAX_STOPS,
    ONSET_ATOL,
    RETURNED,
    instant,
    is_clear_of_floor,
    is_lost,
    is_near_floor,
    is_negative,
    zero_margin,
)
from compartments.structure.features import Feature

_FUNCTION = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)  # keeps the GIL: it is brief
_CHECKPOINTS = 64  # times at which the state is checked, besides the output times
_STEPS_PER_CHECKPOINT = 20_000


class CompiledLsoda:
    """One run at a time. It leaves peaks, events and any run that it is unsure of, to the next solver."""

    features = frozenset({Feature.TIME_VARYING_RATES, Feature.PULSES})
    capabilities = Capability.FORWARD_SENSITIVITIES

    def solve(self, problem: BatchProblem, values: np.ndarray, gradients: bool, halt: np.ndarray) -> BatchResult:
        """See `Solver.solve`."""
        directions, copies = (problem.spec.directions, 2) if gradients else (1, 1)
        observed = np.full((copies * len(problem.observed), len(values) * directions, len(problem.spec.times)), np.nan)
        within_bounds = np.all((problem.bounds[0] <= values) & (values <= problem.bounds[1]), axis=1)
        failed = {}
        for row in range(len(values)):
            for direction in range(directions):
                found = None
                if within_bounds[row] and not halt[0] and not problem.program.switches:
                    found = _observe(problem, values[row], direction if gradients else None)
                if found is None:
                    failed[row] = "LSODA could not finish the run."
                    break
                observed[:, row * directions + direction] = found
        no_peaks = observed[:0]
        if gradients:
            return problem.read_with_gradients(observed, no_peaks, failed)
        return problem.read(values, observed, no_peaks, failed, halt)


def _observe(problem: BatchProblem, row: np.ndarray, direction: int | None) -> np.ndarray | None:
    """What one run observes by times, then its forward sensitivities to the input `direction`. None if it fails."""
    spec, values, seed = problem.spec, problem.program_values(row), 1.0
    if direction is not None:
        seeds = np.zeros(len(values))
        seed = seeds[problem.columns[direction]] = abs(row[direction]) or 1.0
        values = np.concatenate([values, seeds])
    code = problem.compiled(direction is not None)
    with lsoda_lock(), np.errstate(all="ignore"):
        observed = _CompiledIntegration(code, values, spec.times, spec.start, spec.rtol).solve()
    if observed is not None:
        observed[len(problem.observed) :] /= seed
    return observed


class _CompiledIntegration:
    """One run in progress, in the first lane of the compiled functions."""

    def __init__(self, code: CompiledProgram, values: np.ndarray, times: np.ndarray, start: float, rtol: float) -> None:
        self.code, self.times, self.time, self.rtol = code, times, start, rtol
        header = code.header.tolist()
        self.size, self.primal, self.compartments = header[abi.SIZE], header[abi.PRIMAL], header[abi.COMPARTMENTS]
        self.resets = header[abi.LISTS + header[abi.NEEDED] :]
        self.functions = [_FUNCTION(address) for address in header[: len(abi.FUNCTIONS)]]
        lengths = header[abi.WORK], self.size, max(self.size, header[abi.OBSERVED])
        self.work, self.given, self.out = blocks = [np.zeros((length, abi.LANES)) for length in lengths]
        self.addresses = [ctypes.c_void_p(block.ctypes.data) for block in blocks]
        self.work[abi.VALUES : abi.VALUES + len(values)] = values[:, None]
        self.instant = instant(start, times[-1])
        self.observed = np.empty((header[abi.OBSERVED], len(times)))
        self.written, self.least_atol = 0, 0.0
        # The irrational offset keeps them off the round numbers at which rates tend to jump.
        extra = start + (times[-1] - start) * (np.arange(_CHECKPOINTS) + 0.5**0.5) / _CHECKPOINTS
        self.checkpoints = np.union1d(times, extra)
        self.functions[abi.START](*self.addresses)
        self.state = self.out[: self.size, 0].copy()
        self.greatest = self.state[: self.compartments].copy()
        self.unit = min(1.0, self.greatest.sum()) or 1.0
        self.floors = np.full(self.size, FLOOR * self.unit)
        # A forward sensitivity is for a relative change of its value, so it is measured against its compartment.
        self.floors[self.primal :] = (1e-3 * self.state[: self.primal] + 1e-6 * self.unit)[: self.size - self.primal]

    def solve(self) -> np.ndarray | None:
        end, clock = self.times[-1], self.time - self.instant
        if not self.work[abi.VALID, 0]:
            return None
        for _ in range(MAX_STOPS):
            self.work[abi.BEFORE], clock = clock, self.time + self.instant
            self.work[abi.CLOCK], self.work[abi.TIME] = clock, self.time
            self.given[:] = self.out[: self.size] = self.state[:, None]
            self.functions[abi.CROSS](*self.addresses)
            self.state = self.out[: self.size, 0].copy()
            while self.written < len(self.times) and self.times[self.written] <= clock:
                self._write(self.state[None])
                self.state[self.resets] = 0
            if clock >= end:
                return self.observed if np.all(np.abs(self.observed) < LARGEST) else None
            stop = self.work[abi.NEXT_STOP, 0]
            stop = stop if stop < end - self.instant else end
            self.least_atol = 0.0
            while self.time < stop:
                if not self._advance(stop):
                    return None
        return None

    def _write(self, states: np.ndarray) -> None:
        for first in range(0, len(states), abi.LANES):
            block = states[first : first + abi.LANES]
            span = slice(self.written, self.written + len(block))
            self.given[:, : len(block)], self.work[abi.TIME, : len(block)] = block.T, self.times[span]
            self.functions[abi.OBSERVE](*self.addresses)
            self.observed[:, span] = self.out[: len(self.observed), : len(block)]
            self.written = span.stop

    def _advance(self, stop: float) -> bool:
        """Go towards `stop` for as long as the result keeps its digits. It is false if the run fails."""
        from scipy.integrate import odeint

        origin, rates, (work, given, out) = self.time, self.functions[abi.RATES], self.addresses
        clocks, lane, derivatives = self.work[abi.TIME], self.given[:, 0], self.out[: self.size, 0]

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
                dormant[:] = [row for row in dormant if not derivatives[row]]
            return derivatives

        floors, deepest = self.floors[: self.compartments], self.code.floors[: self.compartments]
        np.copyto(floors, deepest, where=(deepest < FLOOR) & is_clear_of_floor(self.state[: self.compartments], floors))
        inside = (self.checkpoints > origin + self.instant) & (self.checkpoints < stop - self.instant)
        checkpoints = np.concatenate([[origin], self.checkpoints[inside], [stop]])
        states, report = odeint(
            right_hand_side,
            self.state,
            checkpoints - origin,
            rtol=self.rtol,
            atol=np.maximum(self.rtol * self.floors, self.least_atol),
            tcrit=[stop - origin],
            mxstep=_STEPS_PER_CHECKPOINT,
            full_output=True,
        )
        if report["message"] != "Integration successful." or not np.all(np.abs(states) < LARGEST):
            first_try, self.least_atol = not self.least_atol, ONSET_ATOL * self.unit
            return first_try
        levels = states[:, : self.compartments]
        greatest = np.maximum(np.maximum.accumulate(levels), self.greatest)
        shallow = (deepest < FLOOR) & (deepest < floors) & is_clear_of_floor(greatest, floors)
        sunk = shallow & is_near_floor(levels, floors)
        if sunk.any() and not self.least_atol:  # go back to before an infection sank from view, and follow it further
            row = max(int(np.argmax(sunk.any(axis=1))) - 1, 0)
            lowered = (shallow[-1] & (levels[row] > 0)) | sunk[row + 1]
            floors[lowered] = deepest[lowered]
            if row == 0:
                return True
            checkpoints, states, levels, greatest = (
                part[: row + 1] for part in (checkpoints, states, levels, greatest)
            )
        if np.any(is_negative(levels, greatest, self.unit, zero_margin(self.rtol))):
            return False
        infection = np.abs(levels[:, deepest < FLOOR]).max(axis=1, initial=0)
        lost = np.logical_or.accumulate(is_lost(infection))
        if np.any(lost & (infection > RETURNED)):
            return False
        due = np.flatnonzero(np.isin(checkpoints[1:], self.times) & (checkpoints[1:] < stop)) + 1
        reached = self._write_counts(states, due)
        self.time, self.greatest = checkpoints[reached], greatest[reached]
        return True

    def _write_counts(self, states: np.ndarray, due: np.ndarray) -> int:
        """Write the outputs, and give the last row that was used.

        A counter is not reset at each time, which would restart LSODA. It is differenced instead, as far as the first
        interval whose count is too small beside the total to keep its digits. The run then goes on from before that.
        """
        rows = np.union1d(due, [len(states) - 1])
        totals = states[rows][:, self.resets]
        counts = np.diff(totals, axis=0, prepend=0)
        is_primal = np.array(self.resets, dtype=int) < self.primal
        swamped = np.flatnonzero((np.abs(counts) < 1e-7 * np.abs(totals))[:, is_primal].any(axis=1))
        kept = states[rows[: swamped[0]] if len(swamped) else rows]
        kept[:, self.resets] = counts[: len(kept)]
        self._write(kept[: len(due)])
        self.state = kept[-1].copy()
        if len(kept) <= len(due):
            self.state[self.resets] = 0
        return int(rows[len(kept) - 1])
