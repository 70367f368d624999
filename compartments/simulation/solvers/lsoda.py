"""One run by SciPy's LSODA with the symbolic Jacobian. It is kept whole, so anything can be asked of it later."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.program import write_program
from compartments.errors import AnalysisError, SimulationError, listed
from compartments.simulation.settings import DEEP_FLOOR, FLOOR, LOST, RETURNED, instant, zero_margin
from compartments.structure.system import Structure, System

_LOCK = threading.RLock()
_WINDOW = 2000  # steps between looks at the pace
_MOST_STEPS = 2_000_000
_MOST_STOPS = 200_000
# Where a rate switches on abruptly, no step meets a relative tolerance. The absolute one then gives way by stages.
_LOOSER = (0.0, 1e-12, 1e-8)


@contextmanager
def lsoda_alone() -> Iterator[None]:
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
    with lsoda_alone():
        solver = LSODA(lambda _, y: rates(y), 0, start, end, rtol=rtol, atol=atol, jac=lambda _, y: jacobian(y))
    yield 0.0, start
    for _ in range(max_steps):
        if solver.status != "running":
            return
        with lsoda_alone():
            solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise AnalysisError(
                f"The equations could not be followed beyond time {solver.t:.4g}. Run model.simulate to see "
                "whether a compartment grows without bound or turns negative."
            )
        yield solver.t, solver.y.copy()


class Equations:
    """A model's program as Python functions."""

    def __init__(self, structure: Structure, freed: frozenset[str]) -> None:
        self.freed = freed
        self.program = program = write_program(structure, freed)
        self.unset = program.unset()
        self.infected = np.array([compartment.infected for compartment in structure.compartments])
        self.initial = NumpyFunction(program.graph, program.initial)
        self.rates = NumpyFunction(program.graph, program.rates)
        self.cross = NumpyFunction(program.graph, (program.next_stop, *program.jumped, *program.moved))

    @cached_property
    def fluxes(self) -> NumpyFunction:
        return NumpyFunction(self.program.graph, self.program.fluxes)

    @cached_property
    def _tangents(self) -> NumpyFunction:
        graph, size = self.program.graph, len(self.infected)
        seeds = {graph.input("state", row): graph.input("state", size + row) for row in range(size)}
        return NumpyFunction(graph, graph.tangents(self.program.rates, seeds))

    def jacobian(self, values: np.ndarray, clock: float, time: float, state: np.ndarray) -> np.ndarray:
        matrix = np.eye(len(state))
        for row, entries in enumerate(self._tangents(values, clock, time, [*state, *matrix.copy()])):
            matrix[row] = entries
        # A compartment that is empty and has no inflow is cut loose, or round-off in LSODA's linear algebra would
        # put something in it, and that could seed an epidemic.
        dormant = (state == 0) & (np.array(self.rates(values, clock, time, state)) == 0)
        matrix[(dormant[:, None] | dormant) & ~np.eye(len(state), dtype=bool)] = 0
        # A slope is infinite at an empty population, or at the foot of a root. Newton's method does without it.
        return np.where(np.abs(matrix) < LARGEST**0.5, matrix, 0.0)


def equations_of(structure: Structure, freed: frozenset[str] = frozenset()) -> Equations:
    return structure.cached(("equations in Python", freed), lambda: Equations(structure, freed))


@dataclass(frozen=True, eq=False)
class Solution:
    """The state as a function of time. Each piece is one step, and the last is the final instant alone."""

    values: np.ndarray
    freed: frozenset[str]
    instant: float
    edges: np.ndarray  # where each piece begins
    clocks: np.ndarray
    pieces: list[tuple[float, Any]]  # the time that each counts from, and its polynomial or its constant state
    stops: np.ndarray  # the start and the end included
    stop_states: np.ndarray  # stops by compartments, after any pulses
    pulse_amounts: np.ndarray  # stops by pulses

    def piece_at(self, times: np.ndarray) -> np.ndarray:
        """At a stop, it is the piece that follows."""
        return np.searchsorted(self.edges, times + self.instant, side="right") - 1

    def states(self, times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """Compartments by times."""
        states = np.empty((len(self.pieces[-1][1]), len(times)))
        cuts = [0, *np.flatnonzero(np.diff(pieces)) + 1, len(times)]
        for first, last in zip(cuts, cuts[1:], strict=False):
            origin, piece = self.pieces[pieces[first]]
            states[:, first:last] = piece(times[first:last] - origin) if callable(piece) else piece[:, None]
        nearest = np.minimum(np.searchsorted(self.stops, times), len(self.stops) - 1)
        exact = (self.stops[nearest] == times) & (self.edges[pieces] >= times)
        states[:, exact] = self.stop_states[nearest[exact]].T
        return states


def solve(system: System, values: np.ndarray, freed: frozenset[str], start: float, end: float, rtol: float) -> Solution:
    """Integrate from stop to stop. `values` are those that the program names. A failure is a SimulationError."""
    with lsoda_alone():
        return _Run(system, equations_of(system.structure, freed), values, rtol, start, end).solve()


class _Run:
    def __init__(
        self, system: System, equations: Equations, values: np.ndarray, rtol: float, start: float, end: float
    ) -> None:
        self.structure, self.equations, self.values, self.rtol = system.structure, equations, values, rtol
        self.time, self.end, self.instant = start, end, instant(start, end)
        self.clock = start - self.instant
        self.state = np.maximum(np.array(equations.initial(values, start), dtype=float), 0)
        self.greatest = self.state.copy()
        self.first_size = float(self.state.sum())
        self.unit = min(1.0, self.first_size) or 1.0  # one individual, or less in a model of shares
        self.floors = np.full(len(self.state), FLOOR * self.unit)
        self.lost: float | None = None
        self.rose: float | None = None
        self.steps: list[tuple[float, float, tuple[float, Any]]] = []

    def solve(self) -> Solution:
        size, stops, rows = len(self.state), [], []
        while True:
            before, self.clock = self.clock, self.time + self.instant
            stop, *after = map(float, self.equations.cross(self.values, self.clock, self.time, self.state, before))
            self.state = np.array(after[:size])
            stops.append(self.time)
            rows.append(after)
            self._check()
            if self.clock >= self.end:
                break
            if len(stops) > _MOST_STOPS:
                raise SimulationError(f"The rates jump or bend over {_MOST_STOPS:,} times. Simulate a shorter time.")
            self._reach(stop if stop < self.end - self.instant else self.end)
        edges, clocks, pieces = zip(*self.steps, (self.time, self.clock, (0.0, self.state)), strict=True)
        found: Any = (
            np.array(edges),
            np.array(clocks),
            list(pieces),
            np.array(stops),
            *np.hsplit(np.array(rows), [size]),
        )
        return Solution(self.values, self.equations.freed, self.instant, *found)

    def _reach(self, stop: float) -> None:
        if stop - self.time < 1000 * self.instant:  # too short for anything to happen
            self.steps.append((self.time, self.clock, (0.0, self.state)))
            self.time = stop
            return
        emptied = 0
        for looser in _LOOSER:
            while (outcome := self._advance(stop, looser * self.unit)) != "done":
                if outcome == "stalled":
                    emptied += 1
                    if emptied > len(self.state) or not self._empty(stop):
                        break
            else:
                return
        raise SimulationError(self._stalled())

    def _empty(self, stop: float) -> bool:
        """Take a compartment that is on the point of running out straight to zero, if there is one.

        No implicit step can get there when its outflow is of the form "so many a day while any are left".
        """
        rates = np.array(self.equations.rates(self.values, self.clock, self.time, self.state), dtype=float)
        falling = (self.state > 0) & (rates < 0) & (self.state < 1e-6 * self.greatest)
        waits = np.divide(self.state, -rates, out=np.full(len(rates), np.inf), where=falling)
        row = int(np.argmin(waits))
        if not waits[row] < min(1e4 * self.instant, stop - self.time - 1000 * self.instant):
            return False
        state = self.state + waits[row] * rates
        state[row] = 0.0
        # A compartment that only decays never reaches zero: its outflow fades with it.
        halfway = self.equations.rates(self.values, self.clock, self.time, (self.state + state) / 2)
        if not halfway[row] < 0.9 * rates[row]:
            return False
        self.steps.append((self.time, self.clock, (0.0, self.state)))
        self.time, self.state = self.time + waits[row], state
        return True

    def _advance(self, stop: float, least_atol: float) -> str:
        from scipy.integrate import LSODA

        # Time counts from here, so that the first steps can be far shorter than the spacing of numbers near `origin`.
        origin, clock, values = self.time, self.clock, self.values
        rates = self.equations.rates.bound(values, clock)
        self._check_rates()
        solver = LSODA(
            lambda time, state: rates(origin + time, state),
            0.0,
            self.state,
            stop - origin,
            rtol=self.rtol,
            atol=np.maximum(self.rtol * self.floors, least_atol),
            jac=lambda time, state: self.equations.jacobian(values, clock, origin + time, state),
        )
        shallow = self.equations.infected & (self.floors > DEEP_FLOOR) & (least_atol == 0)
        taken, mark = 0, 0.0
        while solver.status == "running":
            solver.step()
            if solver.status == "failed" or solver.t == solver.t_old or not np.isfinite(solver.y.sum()):
                self._check_rates(solver.y if solver.status == "failed" else None)
                return "stalled"
            self.steps.append((self.time, clock, (origin, solver.dense_output())))
            self.time, self.state = stop if solver.status == "finished" else origin + solver.t, solver.y
            taken += 1
            if self.state.min() < 1e4 * FLOOR or taken % 8 == 0:
                self._check()
                sinking = shallow & (self.state < 1e4 * self.floors) & (self.greatest > 1e6 * self.floors)
                if sinking.any() and stop - self.time > 1000 * self.instant:
                    self.floors[shallow & (self.greatest > 1e6 * self.floors) & (self.state > 0)] = DEEP_FLOOR
                    self.greatest[sinking & (self.state <= 0)] = 0
                    return "again"
            if taken % _WINDOW == 0:
                if (stop - self.time) * _WINDOW > _MOST_STEPS * (solver.t - mark) and solver.t < 2 * mark:
                    return "stalled"
                mark = solver.t
        return "done"

    def _check(self) -> None:
        np.maximum(self.greatest, self.state, out=self.greatest)
        if not self.greatest.max() < LARGEST:
            raise SimulationError(self._unbounded())
        below = self.state < -zero_margin(self.rtol) * np.maximum(self.greatest, 1e-3 * self.unit)
        if below.any():
            raise SimulationError(self._below_zero(int(np.argmax(below))))
        infection = np.abs(self.state[self.equations.infected]).max(initial=0)
        if infection > FLOOR:
            self.lost = None
        elif self.lost is None and 0 < infection < LOST:
            self.lost, self.rose = self.time, None
        elif self.lost is not None and self._imported() > LOST:
            self.lost = None  # what grows now came from outside, not from round-off
        elif self.lost is not None and infection > RETURNED:
            # An inflow of infection takes it through this range in an instant, and growth takes a long time.
            self.rose = self.time if self.rose is None else self.rose
            if self.time - self.rose > 1e6 * self.instant:
                raise SimulationError(
                    f"Infection fell below {LOST:g} individuals near time {self.lost:.4g}, which is too little to "
                    "follow, and later grew back, so the time of the next wave would be wrong. Add a small inflow "
                    "of infection, such as imported cases, or simulate a shorter time."
                )

    def _imported(self) -> float:
        """The inflow of infection that needs no one to be infected."""
        infected = self.equations.infected
        rates = self.equations.rates(self.values, self.clock, self.time, np.where(infected, 0.0, self.state))
        return float(np.array(rates, dtype=float)[infected].sum())

    def _fluxes(self, state: np.ndarray) -> np.ndarray:
        return np.array(self.equations.fluxes(self.values, self.clock, self.time, state), dtype=float)

    def _check_rates(self, state: np.ndarray | None = None) -> None:
        state = self.state if state is None else state
        if not np.abs(self.equations.rates.bound(self.values, self.clock)(self.time, state)).max() < LARGEST:
            if self.greatest.max() > 1e30:
                raise SimulationError(self._unbounded())
            raise SimulationError(self._not_finite(~(np.abs(self._fluxes(state)) < LARGEST / 1e3)))

    def _flows(self, chosen: Any) -> str:
        pairs = zip(self.structure.transfers, chosen, strict=True)
        return listed(dict.fromkeys(transfer.flow.label for transfer, wanted in pairs if wanted), 4)

    def _not_finite(self, chosen: np.ndarray) -> str:
        return (
            f"{self._flows(chosen)} has no finite value at time {self.time:.6g}. "
            "Look for a division by zero, or the logarithm or root of a negative number."
        )

    def _unbounded(self) -> str:
        compartment = self.structure.compartments[int(np.argmax(self.greatest))]
        return (
            f"{compartment} grows without bound near time {self.time:.6g}. "
            "Check the flows into it, or simulate a shorter time."
        )

    def _below_zero(self, row: int) -> str:
        compartment = self.structure.compartments[row]
        state = np.maximum(self.state, 0)
        pairs = zip(self.structure.transfers, self._fluxes(state), strict=True)
        draining = [(t.source == compartment and f > 0) or (t.target == compartment and f < 0) for t, f in pairs]
        if not any(draining):
            return (
                f"{compartment} fell below zero near time {self.time:.6g}, though no flow drains it when it is empty. "
                "It may have been too small to follow: try a smaller rtol=, or add a small inflow."
            )
        last = self.steps[-1] if self.steps else (self.time, 0, (0, None))
        times = np.linspace(last[0], self.time, 1001)
        origin, piece = last[2]
        when = times[np.argmax(piece(times - origin)[row] < 0)] if callable(piece) else self.time
        return (
            f"{self._flows(draining)} drives {compartment} below zero near time {when:.3g}, since it goes on when "
            f"{compartment} is empty. Make it vanish with {compartment}: give a rate= per head, or cap it with Min."
        )

    def _stalled(self) -> str:
        if self.greatest.max() > 1e6 * max(self.first_size, 1e3):
            return self._unbounded()
        rates = np.array(self.equations.rates(self.values, self.clock, self.time, self.state), dtype=float)
        for ahead in np.geomspace(1e-12, 1e-2, 6) * (self.end - self.time):
            state = self.state + ahead * rates
            fluxes = np.array(self.equations.fluxes(self.values, self.clock, self.time + ahead, state), dtype=float)
            if not np.isfinite(fluxes).all():
                return self._not_finite(~np.isfinite(fluxes))
        return (
            f"The solver's steps became too short to finish, near time {self.time:.6g}. A rate may grow without "
            "bound there, or switch on and off without end at a threshold: write such a switch smoothly, with tanh."
        )
