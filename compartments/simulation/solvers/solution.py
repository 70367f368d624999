"""A whole run as a function of time, and what is read from it: levels at times, integrals of flows, and peaks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from compartments.equations.lowering import CLAMPED, POINTWISE, Lowering
from compartments.equations.numpy_backend import NumpyFunction
from compartments.simulation.measures import reproduction_numbers
from compartments.simulation.outputs import checked_level
from compartments.simulation.solvers.numpy_program import numpy_program
from compartments.simulation.tolerances import MAX_STOPS, first_peak
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.system import Structure, System

# The time that a piece counts from, and its polynomial or its constant state.
Piece = tuple[float, Callable[[np.ndarray], np.ndarray] | np.ndarray]
Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of times, and the pieces that they lie in
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Quadrature: the error allowed as a share of each integral and of the largest, and the most extra intervals at once.
_QUADRATURE_RTOL, _NEGLIGIBLE, _MOST_HALVES = 1e-9, 1e-14, 20_000
_BLOCK = 4_000_000  # numbers held at once
# A peak is found by zooming in on a grid around each local maximum, 8 times closer each round.
_CANDIDATES, _ZOOMS, _GRID = 8, 9, 17


@dataclass(frozen=True, eq=False)
class Solution:
    """The state as a function of time. Each piece is one step, and the last is the final instant alone."""

    values: np.ndarray  # those that the model's program names
    freed: frozenset[str]  # the formulas that gave way to plain numbers
    instant: float  # the shortest time that the run tells apart
    edges: np.ndarray  # where each piece begins
    clocks: np.ndarray  # the expression graph's clock in each piece
    pieces: list[Piece]
    stops: np.ndarray  # the start and the end included
    stop_states: np.ndarray  # stops by compartments, after any pulses
    stop_modes: np.ndarray  # stops by modes, which hold until the next stop
    pulse_amounts: np.ndarray  # stops by pulses, and then by fixed stays
    # With fixed stays, the fluxes read the past: the structure that has rows for it, and the run with those rows.
    flux_source: "tuple[Structure, Solution] | None" = None
    # With a fractional order, a count is no integral of its flux. This gives its running total at some times.
    counted: Callable[[Count, np.ndarray], np.ndarray] | None = None

    def piece_at(self, times: np.ndarray) -> np.ndarray:
        """The piece that each time lies in. At a stop, it is the piece that follows."""
        return np.searchsorted(self.edges, times + self.instant, side="right") - 1

    def states(self, times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The state at each time within its piece, as compartments by times."""
        states = np.empty((self.stop_states.shape[1], len(times)))
        cuts = [0, *np.flatnonzero(np.diff(pieces)) + 1, len(times)]
        for first, last in zip(cuts, cuts[1:], strict=False):
            origin, piece = self.pieces[pieces[first]]
            states[:, first:last] = piece(times[first:last] - origin) if callable(piece) else piece[:, None]
        nearest = np.minimum(np.searchsorted(self.stops, times), len(self.stops) - 1)
        exact = (self.stops[nearest] == times) & (self.edges[pieces] >= times)
        states[:, exact] = self.stop_states[nearest[exact]].T
        return states

    def split_at(self, times: list[float]) -> "Solution":
        """The same run, with a new piece and a new clock from each of these times."""
        if not times:
            return self
        edges = np.union1d(self.edges, times)
        old = np.searchsorted(self.edges, edges, side="right") - 1
        latest = np.array([-np.inf, *times])[np.searchsorted(times, edges, side="right")]
        clocks = np.maximum(self.clocks[old], latest + self.instant)
        return replace(self, edges=edges, clocks=clocks, pieces=[self.pieces[piece] for piece in old])

    def rows(self, times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The compartments, none below zero, and then the modes, by times."""
        modes = self.stop_modes[np.searchsorted(self.stops, self.edges[pieces], side="right") - 1]
        return np.vstack([np.maximum(self.states(times, pieces), 0), modes.T])


def measure(
    system: System, solution: Solution, output: Output, times: np.ndarray, changed: Mapping[str, float] | None = None
) -> np.ndarray:
    """Read an output from a run.

    Parameters
    ----------
    system : System
        The model that was run.
    solution : Solution
        The run.
    output : Output
        A quantity as this model understands it.
    times : numpy.ndarray
        Increasing times within the run. An incidence is the total since the time before, or since the start.
    changed : mapping of str to float, optional
        The values in which the run differs from `system`, which a reproduction number needs.

    Returns
    -------
    numpy.ndarray
        The output at each time. A peak or its time is one number, in an array of no dimensions.
    """
    if isinstance(output, Extreme):
        return np.array(_peak(system, solution, output.of, times, changed)[output.gives_time])
    if isinstance(output, Count):
        totals = _totals(system, solution, output, times)
        return np.cumsum(totals) if output.cumulative else totals
    return _curve(system, solution, output, CLAMPED | POINTWISE, changed)(times, solution.piece_at(times))


def _curve(
    system: System, solution: Solution, output: Level | Reproduction, mode: int, changed: Mapping[str, float] | None
) -> Curve:
    if isinstance(output, Reproduction):
        return lambda times, pieces: reproduction_numbers(
            system, output, solution.rows(times, pieces).T, times, changed
        )

    def write() -> NumpyFunction:
        lower = Lowering(system.structure, solution.freed)
        return NumpyFunction(lower.graph, [lower(output.expression, mode)])

    function = system.structure.cached(("measure", output.expression, mode, solution.freed), write)
    return lambda times, pieces: checked_level(output, _total_of(function, solution, times, pieces), times)


def _total_of(function: NumpyFunction, solution: Solution, times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The sum of a function's outputs at each time within its piece."""
    found = np.empty(len(times))
    size = _BLOCK // solution.stop_states.shape[1]
    for first in range(0, len(times), size):
        t, p = times[first : first + size], pieces[first : first + size]
        found[first : first + size] = sum(function(solution.values, solution.clocks[p], t, solution.rows(t, p)))
    return found


def _totals(system: System, solution: Solution, count: Count, times: np.ndarray) -> np.ndarray:
    """Gauss-Legendre quadrature of the flux over each step, so a tiny total keeps all its digits."""
    if solution.counted is not None:
        return np.diff(solution.counted(count, times), prepend=0)
    structure, solution = solution.flux_source or (system.structure, solution)
    program = numpy_program(structure, solution.freed).program  # with the solver's own fluxes and modes
    fluxes = structure.cached(
        ("count", count.transfers, solution.freed),
        lambda: NumpyFunction(program.graph, [program.fluxes[i] for i in count.transfers]),
    )
    edges = np.union1d(solution.edges[solution.edges < times[-1]], times)
    totals = np.zeros(len(times))
    if len(edges) > 1:
        pieces = np.searchsorted(solution.edges, edges[:-1], side="right") - 1
        integrals = _integrals(lambda t, p: _total_of(fluxes, solution, t, p), edges[:-1], edges[1:], pieces)
        np.add.at(totals, np.searchsorted(times, edges[1:]), checked_level(count, integrals, edges[1:]))
    intervals = np.searchsorted(times, solution.stops - solution.instant)
    within = intervals < len(times)
    stays = [k for k, stay in enumerate(structure.stays, len(structure.pulses)) if stay.position in count.transfers]
    np.add.at(totals, intervals[within], solution.pulse_amounts[within][:, [*count.pulses, *stays]].sum(axis=1))
    return totals


def _integrals(curve: Curve, low: np.ndarray, high: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The integral over each interval. Flows that cancel do not shorten the solver's steps, so it halves its own."""
    integrals, owners, largest = np.zeros(len(low)), np.arange(len(low)), 0.0
    while len(owners):
        middle = (low + high) / 2
        starts, ends = np.column_stack([low, low, middle]), np.column_stack([high, middle, high])
        radii = (ends - starts) / 2
        nodes = (starts + radii)[..., None] + radii[..., None] * _NODES
        heights = curve(nodes.ravel(), np.repeat(pieces[owners], nodes[0].size)).reshape(nodes.shape)
        whole, left, right = (radii * (heights @ _WEIGHTS)).T
        largest = max(largest, np.abs(whole).max())
        rough = np.abs(left + right - whole) > _QUADRATURE_RTOL * np.abs(whole) + _NEGLIGIBLE * largest
        rough &= len(owners) < len(integrals) + _MOST_HALVES
        np.add.at(integrals, owners[~rough], (left + right)[~rough])
        low, high, owners = starts[rough, 1:].ravel(), ends[rough, 1:].ravel(), np.repeat(owners[rough], 2)
    return integrals


def _stops_of(system: System, solution: Solution, level: Level) -> list[float]:
    """Where a level jumps, bends or turns with time alone. The solver stopped only for what the rates read."""

    def write() -> NumpyFunction:
        lower = Lowering(system.structure, solution.freed)
        lower.searched(level.expression)
        return NumpyFunction(lower.graph, [lower.next_stop()])

    next_stop = system.structure.cached(("stops", level.expression, solution.freed), write)
    stops = [solution.edges[0]]
    while stops[-1] < solution.edges[-1] and len(stops) < MAX_STOPS:
        stops.append(float(next_stop(solution.values, stops[-1] + solution.instant)[0]))
    return stops[1:-1]


def _peak(
    system: System,
    solution: Solution,
    output: Level | Count | Reproduction,
    times: np.ndarray,
    changed: Mapping[str, float] | None,
) -> tuple[float, float]:
    """The greatest value from the start to the last time, and the first time that it is taken."""
    if isinstance(output, Count):  # a count belongs to the intervals that were asked for
        totals = measure(system, solution, output, times)
        return float(totals.max()), float(times[first_peak(totals)])
    if isinstance(output, Level):
        solution = solution.split_at(_stops_of(system, solution, output))
    curve = _curve(system, solution, output, CLAMPED, changed)
    ends = np.append(solution.edges[1:], solution.edges[-1])
    grid = np.linspace(solution.edges, ends, 4, axis=1)
    heights = curve(grid.ravel(), np.repeat(np.arange(len(grid)), 4)).reshape(grid.shape).max(axis=1)
    # Two waves may be almost as high as each other, so every local maximum is refined.
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    maxima = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    if isinstance(output, Reproduction):  # which is slow to work out
        maxima = maxima[np.argsort(-heights[maxima], kind="stable")[:_CANDIDATES]]
    pieces: np.ndarray = np.unique(np.clip(np.add.outer(maxima, [-1, 0, 1]), 0, len(grid) - 1))
    low, high, rows = solution.edges[pieces], ends[pieces], np.arange(len(pieces))
    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, _GRID, axis=1)
        found = curve(grid.ravel(), np.repeat(pieces, _GRID)).reshape(grid.shape)
        best = found.argmax(axis=1)
        low, high = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, _GRID - 1)]
    tops = found[rows, best]
    winner = int(first_peak(tops))
    if winner + 1 < len(pieces) and pieces[winner + 1] == pieces[winner] + 1 and tops[winner + 1] > tops[winner]:
        winner += 1  # the same peak, just past the end of a piece
    return float(found[winner, best[winner]]), float(grid[winner, best[winner]])
