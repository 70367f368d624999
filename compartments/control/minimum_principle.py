"""How far controls are from Pontryagin's minimum principle, in numbers.

The adjoint equations are integrated back along a run, apart from the optimiser's own gradients. The *gap* is how much
lower the Hamiltonian could be made at each time. Its integral estimates what better controls would save.
"""

from dataclasses import dataclass

import numpy as np

from compartments.control.optimizers import Candidate
from compartments.control.problem import ControlProblem
from compartments.control.transcription import LIMIT_POINTS, interpolated, subdivided
from compartments.equations.differentiation import cotangents
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.program import write_program
from compartments.equations.switches import UNSET
from compartments.structure.quantities import Level
from compartments.structure.totals import with_integrals

_STEPS = 5 * LIMIT_POINTS  # in each interval of the mesh
_AT_LIMIT = 1e-4  # as a share of its size
_TRIED_LEVELS = 5  # across each control's range, which shows a second minimum


@dataclass(frozen=True, eq=False)
class Residuals:
    """The adjoints along a run, and what is amiss in each interval of the mesh."""

    times: np.ndarray
    adjoints: np.ndarray  # times by compartments
    gaps: np.ndarray  # the gap's integral. Where a limit binds, it is the limit's price times its slack
    overruns: np.ndarray  # of the limits between the times at which they are imposed, as a share of their sizes


class Hamiltonian:
    """A problem's Hamiltonian on the expression graph, for many times at once."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        system, counts = with_integrals(problem.system, problem.integrands)
        levels = [Level(formula, "") for formula in (problem.final_cost, *(each.expression for each in problem.limits))]
        self._program = program = write_program(system.structure, observed=[*counts, *levels])
        graph, size, rows = program.graph, program.compartments, len(program.rates)
        state = [graph.input("state", row) for row in range(size)]
        # The weights follow the state: the adjoints, then 1 for the cost, then the budgets' prices.
        weights = [graph.input("state", rows + row) for row in range(size + len(counts))]
        weighted = list(zip([*program.rates[:size], *program.rates[rows - len(counts) :]], weights, strict=True))
        self._columns = [program.names.index(control.symbol.name) for control in problem.controls]
        self._values = [system.values.get(name, np.nan) for name in program.names]

        def slopes(terms: list[tuple[int, int]]) -> NumpyFunction:
            return NumpyFunction(graph, cotangents(graph, terms, state, state))

        self._value = NumpyFunction(graph, [graph.add(*(graph.mul(*term) for term in weighted))])
        self._modes = NumpyFunction(graph, program.jumped[size : size + program.modes])
        self._slopes = slopes(weighted)
        self._pulse_slopes = slopes(list(zip(program.jumped[:size], weights, strict=False)))
        self._final_slopes, *self._limit_slopes = (slopes([(n, graph.one)]) for n in program.observed[len(counts) :])

    def _evaluate(
        self,
        function: NumpyFunction,
        times: np.ndarray,
        states: np.ndarray,
        controls: np.ndarray,
        weights: np.ndarray | tuple[()] = (),
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        """A function's outputs along the first axis, and time along the last."""
        program = self._program
        values: list[float | np.ndarray] = list(self._values)
        for column, control in zip(self._columns, controls, strict=True):
            values[column] = control
        counters = [0.0] * (len(program.rates) - program.compartments - program.modes)
        modes = self._modes(values, times, times, [*states, *[UNSET] * program.modes, *counters], times)
        state = [*states, *modes, *counters, *weights]
        found = function(values, times, times, state, times if before is None else before)
        return np.array(np.broadcast_arrays(times, *weights[:1], *found)[-len(found) :])

    def residuals(self, candidate: Candidate, bounds: np.ndarray) -> Residuals:
        """Check a candidate whose controls have these bounds."""
        knots = candidate.transcription.knots
        times = subdivided(knots, 2 * _STEPS)  # the steps' ends and middles
        states, limited = candidate.transcription.path(candidate.levels, times)
        controls = interpolated(knots, candidate.levels, times)
        budgets = len(self._problem.budgets)
        prices = np.append(1, candidate.multipliers[:budgets])
        multipliers = candidate.multipliers[budgets:].reshape(len(limited), len(candidate.transcription.limit_times))
        adjoints, at_middles = self._adjoints(times, states, controls, prices, multipliers)
        weights = np.vstack([at_middles.T, np.repeat(prices[:, None], len(at_middles), axis=1)])
        gaps = self._gaps(times[1::2], states[:, 1::2], controls[:, 1::2], weights, bounds) * np.diff(times[::2])
        gaps, overruns = gaps.reshape(-1, _STEPS).sum(axis=1), np.zeros(len(knots) - 1)
        slackness = np.zeros(len(gaps))
        for limit, curve, multiplier in zip(self._problem.limits, limited, multipliers, strict=True):
            price = _greatest_by_interval(multiplier, LIMIT_POINTS)
            slackness += price * np.median(np.abs(limit.greatest - curve[1::2]).reshape(-1, _STEPS), axis=1)
            size = abs(limit.greatest) or np.abs(curve).max() or 1
            overrun = (_greatest_by_interval(curve, 2 * _STEPS) - limit.greatest) / size
            gaps[(price > 0) | (overrun > -_AT_LIMIT)] = 0
            overruns = np.maximum(overruns, overrun)
        return Residuals(times[::2], adjoints, gaps + slackness, overruns)

    def _adjoints(
        self, times: np.ndarray, states: np.ndarray, controls: np.ndarray, prices: np.ndarray, multipliers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The adjoints at the steps' ends, and at their middles."""
        size = len(states)
        ends, middles = ((times[k::2], states[:, k::2], controls[:, k::2]) for k in (0, 1))
        # With a 1 after the adjoints their equations are linear. Each column of weights gives a column of the matrix.
        basis = np.zeros((size + len(prices), size + 1, 1))
        basis[:size, :size, 0], basis[size:, size, 0] = np.eye(size), prices
        matrices = np.zeros((len(middles[0]), size + 1, size + 1))
        matrices[:, :size] = self._evaluate(self._slopes, *middles, basis).transpose(2, 0, 1)
        half_steps = _exponentials(matrices * np.diff(ends[0])[:, None, None] / 2)

        jumps = np.zeros((len(ends[0]), size + 1))
        for slopes, multiplier in zip(self._limit_slopes, multipliers, strict=True):
            imposed = slice(None, None, _STEPS // LIMIT_POINTS)
            jumps[imposed, :size] += (self._evaluate(slopes, *ends)[:, imposed] * multiplier).T
        pulses = np.tile(np.eye(size + 1), (len(matrices), 1, 1))
        if self._problem.system.structure.pulses:
            after = np.append(middles[0][1:], times[-1])
            found = self._evaluate(self._pulse_slopes, after, *middles[1:], basis, before=middles[0])
            pulses[:, :size] = found.transpose(2, 0, 1)

        at_ends, at_middles = np.empty(jumps.shape), np.empty((len(matrices), size + 1))
        at_ends[-1] = np.append(self._evaluate(self._final_slopes, *ends)[:, -1], 1)
        for step in reversed(range(len(matrices))):
            at_middles[step] = half_steps[step] @ (pulses[step] @ (at_ends[step + 1] + jumps[step + 1]))
            at_ends[step] = half_steps[step] @ at_middles[step]
        return at_ends[:, :size], at_middles[:, :size]

    def _gaps(
        self, times: np.ndarray, states: np.ndarray, controls: np.ndarray, weights: np.ndarray, bounds: np.ndarray
    ) -> np.ndarray:
        """The sum of what each control alone could take off the Hamiltonian."""

        def with_levels(row: int, levels: np.ndarray) -> np.ndarray:
            changed = np.repeat(controls[:, None], len(levels), axis=1)
            changed[row] = levels
            found = self._evaluate(self._value, times, states, changed, weights)[0]
            return np.broadcast_to(found, changed[row].shape)

        gaps = np.zeros(len(times))
        for row, (low, high) in enumerate(bounds):
            if low < high:
                # A parabola through three near levels gives the minimum nearby, exactly if the cost is quadratic.
                spacing = (high - low) / 100
                centre = np.clip(controls[row], low + spacing, high - spacing)
                below, middle, above = with_levels(row, centre + spacing * np.array([[-1], [0], [1]]))
                bend = below - 2 * middle + above
                vertex = centre + spacing * (below - above) / (2 * np.where(bend > 0, bend, np.inf))
                across = np.linspace(low, high, _TRIED_LEVELS)[:, None] * np.ones(len(times))
                tried = with_levels(row, np.vstack([controls[row], np.clip(vertex, low, high), across]))
                gaps += tried[0] - np.fmin.reduce(tried)
        return gaps


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """The (1, 2) Padé approximant of each matrix's exponential, which stays stable however stiff the model is."""
    identity = np.eye(matrices.shape[-1])
    return np.linalg.solve(identity - 2 * matrices / 3 + matrices @ matrices / 6, identity + matrices / 3)


def _greatest_by_interval(curve: np.ndarray, points: int) -> np.ndarray:
    """The greatest value in each interval, ends included, of a curve with so many points to an interval."""
    return np.maximum(curve[:-1].reshape(-1, points).max(axis=1), curve[points::points])
