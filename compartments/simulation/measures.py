"""Quantities read from a whole solution: levels at times, integrals of flows, and peaks."""

from collections.abc import Callable, Mapping

import numpy as np
import sympy

from compartments.equations.expression_graph import LARGEST
from compartments.equations.lowering import CLAMPED, POINTWISE, Lowering
from compartments.equations.numpy_backend import NumpyFunction
from compartments.errors import SimulationError
from compartments.simulation.solvers.lsoda import Solution
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.system import System

Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of times, and the pieces that they lie in
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_BLOCK = 4_000_000  # numbers held at once


def measure(
    system: System, solution: Solution, output: Output, times: np.ndarray, changed: Mapping[str, float] | None = None
) -> np.ndarray:
    """An output at each time, or a peak as one number. A reproduction number must be this model's own."""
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
        return lambda times, pieces: output.values_along(
            np.maximum(solution.states(times, pieces).T, 0), times, changed
        )

    def write() -> NumpyFunction:
        lower = Lowering(system.structure, solution.freed)
        return NumpyFunction(lower.graph, [lower(output.expression, mode)])

    function = system.structure.cached(("measure", output.expression, mode, solution.freed), write)

    def curve(times: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        found = np.empty(len(times))
        size = _BLOCK // len(system.structure.compartments)
        for first in range(0, len(times), size):
            t, p = times[first : first + size], pieces[first : first + size]
            found[first : first + size] = function(solution.values, solution.clocks[p], t, solution.states(t, p))[0]
        if np.isnan(found).any():
            raise SimulationError(
                f"{output.label} has no value at time {times[np.isnan(found)][0]:.6g}. "
                "Look for the logarithm or root of a negative number."
            )
        return np.where(np.abs(found) < LARGEST, found, np.copysign(np.inf, found))

    return curve


def _totals(system: System, solution: Solution, count: Count, times: np.ndarray) -> np.ndarray:
    """Gauss-Legendre quadrature of the flux over each step, so a tiny total keeps all its digits."""
    flux = sympy.Add(*(system.structure.transfers[i].flux for i in count.transfers))
    edges = np.union1d(solution.edges[solution.edges < times[-1]], times)
    totals = np.zeros(len(times))
    if len(edges) > 1:
        halves = np.diff(edges) / 2
        nodes = (edges[:-1] + halves)[:, None] + halves[:, None] * _NODES
        pieces = np.repeat(np.searchsorted(solution.edges, edges[:-1], side="right") - 1, len(_NODES))
        rates = _curve(system, solution, Level(flux, count.label), CLAMPED, None)(nodes.ravel(), pieces)
        np.add.at(totals, np.searchsorted(times, edges[1:]), halves * (rates.reshape(nodes.shape) @ _WEIGHTS))
    intervals = np.searchsorted(times, solution.stops - solution.instant)
    within = intervals < len(times)
    np.add.at(totals, intervals[within], solution.pulse_amounts[within][:, list(count.pulses)].sum(axis=1))
    return totals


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
        return float(totals.max()), float(times[np.argmax(totals)])
    curve = _curve(system, solution, output, CLAMPED, changed)
    ends = np.append(solution.edges[1:], solution.edges[-1])
    grid = np.linspace(solution.edges, ends, 4, axis=1)
    heights = curve(grid.ravel(), np.repeat(np.arange(len(grid)), 4)).reshape(grid.shape).max(axis=1)
    # Two waves may be almost as high as each other, so each of the highest few summits is climbed.
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    summits = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    summits = summits[np.argsort(-heights[summits], kind="stable")[:8]]
    pieces: np.ndarray = np.unique(np.clip(np.add.outer(summits, [-1, 0, 1]), 0, len(grid) - 1))
    low, high, rows = solution.edges[pieces], ends[pieces], np.arange(len(pieces))
    for _ in range(9):
        grid = np.linspace(low, high, 17, axis=1)
        found = curve(grid.ravel(), np.repeat(pieces, 17)).reshape(grid.shape)
        best = found.argmax(axis=1)
        low, high = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, 16)]
    winner = found[rows, best].argmax()
    return float(found[winner, best[winner]]), float(grid[winner, best[winner]])
