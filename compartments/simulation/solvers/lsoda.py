"""SciPy's LSODA (Petzold 1983), with the exact Jacobian from the expression graph.

It is the slowest solver and the most careful: it keeps every step, and gives the reason for any failure.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.equations.switches import SAMPLES
from compartments.errors import AnalysisError, CompartmentsError, SimulationError, listed
from compartments.simulation.measures import require_one_condition
from compartments.simulation.solvers.chattering import require_no_chattering
from compartments.simulation.solvers.event_location import EVENT_WINDOW, first_event
from compartments.simulation.solvers.numpy_program import NumpyProgram, numpy_program
from compartments.simulation.solvers.problem import BatchProblem, BatchResult
from compartments.simulation.solvers.protocol import Capability, DenseSolver
from compartments.simulation.solvers.solution import Piece, Solution, measure
from compartments.simulation.tolerances import (
    DEEP_FLOOR,
    FLOOR,
    LOST,
    MAX_STEPS,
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
from compartments.structure import assembly
from compartments.structure.features import Feature
from compartments.structure.system import System

_LOCK = threading.RLock()
_PACE_WINDOW = 2000  # steps between estimates of how many are left
_TOO_SHORT = 1000  # instants: nothing happens in less
# Where a rate switches on abruptly, no step meets a relative tolerance. The absolute one then gives way by stages.
_FALLBACK_ATOLS = (0.0, ONSET_ATOL, 1e-8)
_SAMPLED = np.linspace(0, 1, SAMPLES)


@contextmanager
def lsoda_lock() -> Iterator[None]:
    """Before SciPy 1.17, LSODA keeps its state in globals. Its warnings are reported here as failures."""
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="lsoda|.*full_output")
        yield


def lsoda_steps(
    rates: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    *,
    rtol: float,
    atol: np.ndarray | float,
    max_steps: int,
    end: float | None = None,
) -> Iterator[tuple[float, np.ndarray]]:
    """The time and the state of an autonomous system, at time 0 and after each step.

    With no `end` it goes on for 1e15 of the system's shortest time scale, so the caller decides when it has settled.
    """
    from scipy.integrate import LSODA

    if end is None:
        end = 1e15 / (np.abs(jacobian(start)).diagonal().max() or 1.0)
    with lsoda_lock():
        solver = LSODA(lambda _, y: rates(y), 0, start, end, rtol=rtol, atol=atol, jac=lambda _, y: jacobian(y))
    yield 0.0, start
    for _ in range(max_steps):
        if solver.status != "running":
            return
        with lsoda_lock():
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise AnalysisError(
                f"The equations could not be followed beyond time {solver.t:.4g}. Run model.simulate to see "
                "whether a compartment grows without bound or turns negative."
            )
        yield solver.t, solver.y.copy()


class Lsoda:
    """One run at a time, on the model's functions in Python."""

    features = frozenset({Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.TRIGGERS})
    capabilities = Capability.PEAKS | Capability.REPRODUCTION_PEAKS

    def solve(self, problem: BatchProblem, values: np.ndarray, gradients: bool, halt: np.ndarray) -> BatchResult:
        """See `Solver.solve`."""
        result = problem.empty_result(len(values), gradients=False)
        for row in range(len(values)):
            if halt[0]:
                break
            try:
                result.fill(row, BatchResult(_outputs(self, problem, values[row]), {}))
            except CompartmentsError as error:
                result.fail(row, str(error))
        return result

    def integrate(
        self, system: System, values: np.ndarray, freed: frozenset[str], start: float, end: float, rtol: float
    ) -> Solution:
        """See `DenseSolver.integrate`."""
        with lsoda_lock():
            return Integration(system, numpy_program(system.structure, freed), values, rtol, start, end).solve()


def _outputs(solver: DenseSolver, problem: BatchProblem, row: np.ndarray) -> list[np.ndarray]:
    spec, changes = problem.spec, problem.changes(row)
    assembly.with_values(spec.system, changes.items())  # which says what is wrong with any value
    values = problem.program_values(row)
    solution = solver.integrate(spec.system, values, problem.freed, spec.start, spec.times[-1], spec.rtol)
    found = [measure(spec.system, solution, output, spec.times, changes) for output in spec.outputs]
    for output, array in zip(spec.outputs, found, strict=True):
        if not np.isfinite(array).all():
            when = f" at time {spec.times[~np.isfinite(array)][0]:g}" if array.ndim else ""
            raise SimulationError(
                f"{output.label} is not finite{when}. Look for a division by zero, or the logarithm of zero."
            )
    return found


class Integration:
    """One run in progress."""

    max_step = np.inf

    def __init__(
        self, system: System, functions: NumpyProgram, values: np.ndarray, rtol: float, start: float, end: float
    ) -> None:
        self.structure, self.functions, self.values, self.rtol = system.structure, functions, values, rtol
        self.time, self.end, self.instant = start, end, instant(start, end)
        self.clock = start - self.instant
        initial, size = np.array(functions.initial(values, start), dtype=float), functions.program.compartments
        self.state, self.modes = np.maximum(initial[:size], 0), initial[size:].tolist()
        self.span = end - start
        self.events: list[float] = []
        self.emptied = 0  # times that a compartment has run out since the last stop
        self.greatest = self.state.copy()
        self.initial_total = float(self.state.sum())
        self.unit = min(1.0, self.initial_total) or 1.0  # one individual, or less in a model of shares
        self.floors = np.full(len(self.state), FLOOR * self.unit)
        self.lost_at: float | None = None
        self.returned_at: float | None = None
        self.steps: list[tuple[float, float, Piece]] = []

    def solve(self) -> Solution:
        size, stops, rows, modes = len(self.state), [], [], []
        held = size + len(self.modes)
        while True:
            before, self.clock = self.clock, self.time + self.instant
            stop, *after = self._cross(before)
            self.state, self.modes = np.array(after[:size]), after[size:held]
            require_one_condition(self.structure, self.modes, self.time)
            stops.append(self.time)
            modes.append(self.modes)
            rows.append(after)
            self._check_state()
            self._check_events(modes)
            if self.clock >= self.end:
                break
            if len(stops) > MAX_STOPS:
                raise SimulationError(f"The rates jump or bend over {MAX_STOPS:,} times. Simulate a shorter time.")
            self._integrate_to(stop if stop < self.end - self.instant else self.end)
        edges, clocks, pieces = zip(*self.steps, (self.time, self.clock, (0.0, self.state)), strict=True)
        stop_states, stop_modes, pulse_amounts = np.hsplit(np.array(rows), [size, held])
        return Solution(
            self.values,
            self.functions.freed,
            self.instant,
            np.array(edges),
            np.array(clocks),
            list(pieces),
            np.array(stops),
            stop_states,
            stop_modes,
            pulse_amounts,
        )

    def _cross(self, before: float) -> list[float]:
        """The time of the next stop, the state and the modes after this one, and what its pulses moved."""
        crossed = self.functions.cross(self.values, self.clock, self.time, self._with_modes(self.state), before)
        return list(map(float, crossed))

    def _integrate_to(self, stop: float) -> None:
        """Go on to `stop`, or to the first event before it."""
        if stop - self.time < _TOO_SHORT * self.instant:  # too short for anything to happen
            self.steps.append((self.time, self.clock, (0.0, self.state)))
            self.time = stop
            return
        emptied = self.emptied = 0
        for atol in _FALLBACK_ATOLS:
            while (outcome := self._advance(stop, atol * self.unit)) != "done":
                if outcome == "emptied":
                    self.emptied += 1
                elif outcome == "stalled":
                    emptied += 1
                    if emptied > len(self.state) or not self._drain_compartment(stop):
                        break
            else:
                return
        raise SimulationError(self._stalled_message())

    def _drain_compartment(self, stop: float) -> bool:
        """Take a compartment that is on the point of running out straight to zero, if there is one.

        No implicit step can get there when its outflow is of the form "so many a day while any are left".
        """
        rates = self._rates(self.state)
        falling = (self.state > 0) & (rates < 0) & (self.state < 1e-6 * self.greatest)
        waits = np.divide(self.state, -rates, out=np.full(len(rates), np.inf), where=falling)
        row = int(np.argmin(waits))
        if not waits[row] < min(1e4 * self.instant, stop - self.time - _TOO_SHORT * self.instant):
            return False
        state = self.state + waits[row] * rates
        state[row] = 0.0
        # A compartment that only decays never reaches zero: its outflow fades with it.
        halfway = self._rates((self.state + state) / 2)
        if not halfway[row] < 0.9 * rates[row]:
            return False
        self.steps.append((self.time, self.clock, (0.0, self.state)))
        self.time, self.state = self.time + waits[row], state
        return True

    def _stop_at_zero(self) -> bool:
        """Go back to when a compartment ran out, if it has passed zero and no flow drains it when it is empty.

        A share such as S/(S + R) is 1 on both sides of S = 0 while R is empty, so a step goes straight through.
        """
        from scipy.optimize import brentq

        margin = zero_margin(self.rtol)
        below = np.flatnonzero(is_negative(self.state, self.greatest, self.unit, margin))
        began, _, (origin, piece) = self.steps[-1]
        if not len(below) or not callable(piece) or self.emptied > len(self.state):
            return False

        def lowest(time: float) -> float:
            return float(piece(np.array(time - origin))[below].min())

        when = brentq(lowest, began, self.time, xtol=self.instant / 100) if lowest(began) > 0 else began
        state = piece(np.array(when - origin))
        state[below[state[below] < margin * self.greatest[below]]] = 0.0
        if np.any(self._rates(state)[state == 0] < 0):
            return False
        self.time, self.state = when, state
        return True

    def _advance(self, stop: float, least_atol: float) -> Literal["done", "restart", "emptied", "stalled"]:
        """Step towards `stop`. LSODA's tolerances are fixed, so a lowered floor needs a restart."""
        from scipy.integrate import LSODA

        # Time counts from here, so that the first steps can be far shorter than the spacing of numbers near `origin`.
        origin, clock, values = self.time, self.clock, self.values
        rates = self.functions.rates.bound(values, clock)
        watch = self.functions.watch.bound(values, clock) if self.functions.program.switches else None
        self._check_rates()
        solver = LSODA(
            lambda time, state: rates(origin + time, self._with_modes(state, origin + time)),
            0.0,
            self.state,
            stop - origin,
            rtol=self.rtol,
            atol=np.maximum(self.rtol * self.floors, least_atol),
            jac=lambda time, state: self._jacobian(origin + time, state),
            max_step=self.max_step,
        )
        shallow = self.functions.infected & (self.floors > DEEP_FLOOR) & (least_atol == 0)
        taken, window_start = 0, 0.0
        while solver.status == "running":
            solver.step()
            if solver.status == "failed" or solver.t == solver.t_old or not np.isfinite(solver.y.sum()):
                self._check_rates(solver.y if solver.status == "failed" else None)
                return "stalled"
            piece = solver.dense_output()
            self.steps.append((self.time, clock, (origin, piece)))
            event = self._first_event(watch, origin, piece, solver.t_old, solver.t) if watch else None
            if event is not None:
                self.time, self.state = origin + event, piece(event)
                if self._stop_at_zero():
                    return "emptied"
                self.events.append(self.time)
                return "done"
            self.time, self.state = stop if solver.status == "finished" else origin + solver.t, solver.y
            taken += 1
            if is_near_floor(float(self.state.min()), FLOOR) or taken % 8 == 0:
                if self.state.min() < 0 and self._stop_at_zero():
                    return "emptied"
                self._check_state()
                has_held = shallow & is_clear_of_floor(self.greatest, self.floors)
                sinking = has_held & is_near_floor(self.state, self.floors)
                if sinking.any() and stop - self.time > _TOO_SHORT * self.instant:
                    self.floors[has_held & (self.state > 0)] = DEEP_FLOOR
                    self.greatest[sinking & (self.state <= 0)] = 0
                    return "restart"
            if taken % _PACE_WINDOW == 0:
                too_slow = (stop - self.time) * _PACE_WINDOW > MAX_STEPS * (solver.t - window_start)
                if too_slow and solver.t < 2 * window_start:
                    return "stalled"
                window_start = solver.t
        return "done"

    def _first_event(
        self,
        watch: Callable[[float, np.ndarray], list[float]],
        origin: float,
        piece: Callable[[np.ndarray], np.ndarray],
        began: float,
        ended: float,
    ) -> float | None:
        """When a switch first flips in a step. These times count from `origin`."""
        size = len(self.state)
        samples = np.empty((SAMPLES, size + len(self.modes) + 1))
        samples[:, size:-1] = self.modes

        def look(low: float, high: float) -> list[float]:
            times = high - (high - low) * (1 - _SAMPLED)
            samples[:, :size], samples[:, -1] = piece(times).T, origin + times
            return watch(0.0, samples.ravel())

        return first_event(look, began, ended, self.instant, self.span)

    def _check_events(self, modes: list[list[float]]) -> None:
        """Refuse a run whose events come too fast ever to finish. `modes` are those after each stop."""
        if len(self.events) >= EVENT_WINDOW:
            began, self.events = self.events[0], []
            if (self.end - self.time) * EVENT_WINDOW > (self.time - began) * MAX_STOPS:
                require_no_chattering(self.structure, self.functions.program, np.array(modes[-EVENT_WINDOW:]), began)

    def _check_state(self) -> None:
        np.maximum(self.greatest, self.state, out=self.greatest)
        if not self.greatest.max() < LARGEST:
            raise SimulationError(self._unbounded_message())
        if self.state.min() < 0:
            below = np.asarray(is_negative(self.state, self.greatest, self.unit, zero_margin(self.rtol)))
            if below.any():
                raise SimulationError(self._below_zero_message(int(below.argmax())))
        infection = float(np.abs(self.state[self.functions.infected]).max(initial=0))
        if infection > FLOOR:
            self.lost_at = None
        elif self.lost_at is None and is_lost(infection):
            self.lost_at, self.returned_at = self.time, None
        elif self.lost_at is not None and self._imported_infection() > LOST:
            self.lost_at = None  # what grows now came from outside, not from round-off
        elif self.lost_at is not None and infection > RETURNED:
            # An inflow of infection takes it through this range in an instant, and growth takes a long time.
            self.returned_at = self.time if self.returned_at is None else self.returned_at
            if self.time - self.returned_at > 1e6 * self.instant:
                raise SimulationError(
                    f"Infection fell below {LOST:g} individuals near time {self.lost_at:.4g}, which is too little to "
                    "follow, and later grew back, so the time of the next wave would be wrong. Add a small inflow "
                    "of infection, such as imported cases, or simulate a shorter time."
                )

    def _imported_infection(self) -> float:
        """The inflow of infection that needs no one to be infected."""
        infected = self.functions.infected
        return float(self._rates(np.where(infected, 0.0, self.state))[infected].sum())

    def _jacobian(self, time: float, state: np.ndarray) -> np.ndarray:
        state = self._with_modes(state, time)[: len(state)]
        return self.functions.jacobian(self.values, self.clock, time, state, self.modes)

    def _with_modes(self, state: np.ndarray, time: float | None = None) -> np.ndarray:
        """The rows that the model's functions read at a time, which is by default the present."""
        return np.concatenate((state, self.modes)) if self.modes else state

    def _rates(self, state: np.ndarray) -> np.ndarray:
        return np.array(self.functions.rates(self.values, self.clock, self.time, self._with_modes(state)), dtype=float)

    def _fluxes(self, state: np.ndarray, ahead: float = 0.0) -> np.ndarray:
        fluxes = self.functions.fluxes(self.values, self.clock, self.time + ahead, self._with_modes(state))
        return np.array(fluxes, dtype=float)

    def _check_rates(self, state: np.ndarray | None = None) -> None:
        state = self.state if state is None else state
        rates = self.functions.rates.bound(self.values, self.clock)
        if not np.abs(rates(self.time, self._with_modes(state))).max() < LARGEST:
            if self.greatest.max() > 1e30:
                raise SimulationError(self._unbounded_message())
            raise SimulationError(self._not_finite_message(~(np.abs(self._fluxes(state)) < LARGEST / 1e3)))

    def _flow_labels(self, chosen: Iterable[bool]) -> str:
        pairs = zip(self.structure.transfers, chosen, strict=True)
        return listed(dict.fromkeys(transfer.flow.label for transfer, wanted in pairs if wanted), 4)

    def _not_finite_message(self, chosen: np.ndarray) -> str:
        return (
            f"{self._flow_labels(chosen)} has no finite value at time {self.time:.6g}. "
            "Look for a division by zero, or the logarithm or root of a negative number."
        )

    def _unbounded_message(self) -> str:
        compartment = self.structure.compartments[int(np.argmax(self.greatest))]
        return (
            f"{compartment} grows without bound near time {self.time:.6g}. "
            "Check the flows into it, or simulate a shorter time."
        )

    def _below_zero_message(self, row: int) -> str:
        compartment = self.structure.compartments[row]
        state = np.maximum(self.state, 0)
        state[row] = FLOOR * self.unit
        outflows = self._fluxes(state) * [
            (t.source == compartment) - (t.target == compartment) for t in self.structure.transfers
        ]
        draining = outflows * self.span > ONSET_ATOL * self.unit
        if not any(draining):
            return (
                f"{compartment} fell below zero near time {self.time:.6g}, though no flow drains it when it is empty. "
                "It may have been too small to follow: try a smaller rtol=, or add a small inflow."
            )
        last = self.steps[-1] if self.steps else (self.time, self.clock, (0.0, self.state))
        times = np.linspace(last[0], self.time, 1001)
        origin, piece = last[2]
        when = times[np.argmax(piece(times - origin)[row] < 0)] if callable(piece) else self.time
        return (
            f"{self._flow_labels(draining)} drives {compartment} below zero near time {when:.3g}, since it goes on "
            f"when {compartment} is empty. Make it vanish with {compartment}: give a rate= per head, or cap it "
            "with Min."
        )

    def _stalled_message(self) -> str:
        if self.greatest.max() > 1e6 * max(self.initial_total, 1e3):
            return self._unbounded_message()
        rates = self._rates(self.state)
        for ahead in np.geomspace(1e-12, 1e-2, 6) * (self.end - self.time):
            fluxes = self._fluxes(self.state + ahead * rates, ahead)
            if not np.isfinite(fluxes).all():
                return self._not_finite_message(~np.isfinite(fluxes))
        return (
            f"The solver's steps became too short to finish, near time {self.time:.6g}. A rate may grow without "
            "bound there, or switch on and off without end at a threshold: write such a switch smoothly, with tanh."
        )
