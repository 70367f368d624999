"""LSODA for a model with fixed stays: no step is longer than the shortest, so the past that it reads is known."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from compartments.equations.lowering import Lowering
from compartments.equations.memory import MemoryStructure, with_memory
from compartments.equations.numpy_backend import NumpyFunction
from compartments.errors import SimulationError
from compartments.simulation.carried_stops import BRIEF
from compartments.simulation.solvers.history import POINTS, History
from compartments.simulation.solvers.lsoda import Integration, Lsoda, lsoda_lock
from compartments.simulation.solvers.numpy_program import numpy_program
from compartments.simulation.solvers.solution import Piece, Solution
from compartments.simulation.tolerances import MAX_STOPS
from compartments.structure.features import Feature
from compartments.structure.system import Structure, System

_MOST_RENEWALS = 100  # of one stay in a run, since each costs LSODA a fresh start


class DelayLsoda(Lsoda):
    """`Lsoda`, with a history."""

    features = Lsoda.features | {Feature.FIXED_STAYS}

    def integrate(
        self, system: System, values: np.ndarray, freed: frozenset[str], start: float, end: float, rtol: float
    ) -> Solution:
        """See `DenseSolver.integrate`."""
        if not system.structure.stays:
            return super().integrate(system, values, freed, start, end, rtol)
        brief = []
        for stay, length in zip(system.structure.stays, _lengths(system.structure, freed)(values, start), strict=True):
            if length <= BRIEF * (end - start):
                brief.append(stay)
            elif not length * MAX_STOPS > end - start:
                raise SimulationError(
                    f"The stay of {stay.flow.label} is {length:g}, and a run cannot follow over {MAX_STOPS:,} of "
                    "them. Make it 0, or give rate= in place of after=, or simulate a shorter time."
                )
        structure = with_memory(system.structure, brief)
        with lsoda_lock():
            run = _DelayIntegration(
                replace(system, structure=structure), numpy_program(structure, freed), values, rtol, start, end
            )
            return run.solve_without_memory(len(system.structure.compartments))


def _lengths(structure: Structure, freed: frozenset[str]) -> NumpyFunction:
    def write() -> NumpyFunction:
        lower = Lowering(structure, freed)
        return NumpyFunction(lower.graph, [lower(stay.length) for stay in structure.stays])

    return structure.cached(("lengths of stays", freed), write)


class _DelayIntegration(Integration):
    """One run in progress. The rows for the past are 0 in `state`, and are filled in for each call."""

    structure: MemoryStructure
    start: float
    history: History | None = None  # from the first stop on
    remembered = 0  # how many of the steps it has
    own_stop = planned_stop = -np.inf  # the model's next stop, and the next of any kind

    def solve_without_memory(self, size: int) -> Solution:
        """The run of the first `size` rows, which keeps the whole for the flows that are counted."""
        self.start = self.time
        whole = self.solve()
        return replace(
            whole,
            pieces=[_first_rows(piece, size) for piece in whole.pieces],
            stop_states=whole.stop_states[:, :size],
            flux_source=(self.structure, replace(whole, pieces=self._pieces_with_past(whole))),
        )

    def _pieces_with_past(self, whole: Solution) -> list[Piece]:
        assert self.history is not None
        stops = np.append(whole.stops, np.inf)[np.searchsorted(whole.stops, whole.clocks)]
        return [
            (origin, partial(_with_past, self.history, origin, piece, clock, stop))
            for (origin, piece), clock, stop in zip(whole.pieces, whole.clocks, stops, strict=True)
        ]

    def _with_modes(self, state: np.ndarray, time: float | None = None) -> np.ndarray:
        if self.history is not None:
            self._remember(self.history)
            state = self.history.recalled(state, self.time if time is None else time, self.clock, self.planned_stop)
        return super()._with_modes(state)

    def _remember(self, history: History) -> None:
        """Add the steps that have been taken since the last call. The modes are still theirs."""
        while self.remembered < len(self.steps):
            began, clock, (origin, piece) = self.steps[self.remembered]
            self.remembered += 1
            # A step of LSODA's knows its own ends, which count from its origin and so keep all their digits.
            low, high = getattr(piece, "t_old", 0.0), getattr(piece, "t", 2 * self.instant)
            radius = (high - low) / 2
            if radius < self.instant / 10:  # no later time could tell it from its neighbours
                continue
            offsets = radius * (1 + POINTS)
            states = piece(low + offsets).T if callable(piece) else np.tile(piece, (len(POINTS), 1))
            rates_at, rates = self.functions.rates.bound(self.values, clock), []
            for time, state in zip((began + offsets).tolist(), states, strict=True):
                rates.append(
                    rates_at(time, super()._with_modes(history.recalled(state, time, clock, self.planned_stop)))
                )
            history.remember(began, radius, states, np.array(rates))

    def _cross(self, before: float) -> list[float]:
        is_own = self.own_stop <= self.clock or self.planned_stop > self.clock  # the second is an event
        state = self._with_modes(self.state).copy()
        orders = self.history.arrive(state, self.clock) if self.history else []
        self.own_stop, *after = map(float, self.functions.cross(self.values, self.clock, self.time, state, before))
        state = np.array(after)
        if self.history is None:
            self.history = History(self.structure, state, self.time, self.instant)
            self.max_step = min(self.history.lengths, default=np.inf)
        carried = self.history.carry(state, self.time, [0] * len(self.history.rows) if is_own else orders)
        self.planned_stop = min(self.own_stop, carried, self._renew(self.history, state, before))
        for rows in self.history.rows:
            state[[rows.past_inflow, rows.past_exposure, rows.due]] = 0
            # These two start again from nothing, and need be no more exact than the compartment that they serve.
            self.floors[[rows.entered, rows.recent]] = max(state[rows.occupants], self.floors[rows.occupants])
        return [self.planned_stop, *state]

    def _renew(self, history: History, state: np.ndarray, before: float) -> float:
        """Copy and empty the rows of recent entrants where that is due. Gives the next time that it is."""
        upcoming = np.inf
        for rows, length in zip(history.rows, history.lengths, strict=True):
            every = int(self.span / length / _MOST_RENEWALS) + 1  # stays from one emptying to the next
            passed = int((self.clock - self.start) / length)
            if passed > max(int((before - self.start) / length), 0) or before < self.start:
                if passed and (passed - 1) % every == 0:
                    state[rows.occupants] = state[rows.recent]
                if passed % every == 0:
                    state[rows.recent] = 0
            following = passed + 1 if passed % every == 0 else (passed // every + 1) * every
            upcoming = min(upcoming, self.start + following * length)
        return upcoming


def _first_rows(piece: Piece, size: int) -> Piece:
    origin, curve = piece
    return origin, partial(_head, curve, size) if callable(curve) else curve[:size]


def _head(curve: Callable[[np.ndarray], np.ndarray], size: int, times: np.ndarray) -> np.ndarray:
    return curve(times)[:size]


def _with_past(
    history: History,
    origin: float,
    curve: Callable[[np.ndarray], np.ndarray] | np.ndarray,
    clock: float,
    stop: float,
    times: np.ndarray,
) -> np.ndarray:
    states = curve(times).T if callable(curve) else [curve] * len(times)
    pairs = zip(states, (origin + times).tolist(), strict=True)
    return np.transpose([history.recalled(state, time, clock, stop) for state, time in pairs])
