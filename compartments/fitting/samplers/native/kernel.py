"""The loops of the compiled log density, for any model and data. docs/kernel.md describes the steps.

The formulas are not here: they are compiled from the expression graph, and called by their addresses.
"""

import numpy as np

from compartments.fitting.samplers.native import layout
from compartments.fitting.samplers.native.layout import Coordinates, Data, Points, Run, Scratch
from compartments.fitting.samplers.reparameterization import (
    MAX_NEWTON_STEP,
    MIN_SLOPE,
    NEWTON_STEPS,
    NEWTON_TOLERANCE,
)
from compartments.simulation.native.simd import call, inlined_before_typing, no_unroll

_DOUBLE = 8  # bytes


@inlined_before_typing
def _address(table: np.ndarray, row: int) -> int:
    return int(np.int64(table.ctypes.data)) + row * table.shape[1] * _DOUBLE


@inlined_before_typing
def _to_point(links: np.ndarray, c: Coordinates, p: Points, run: int) -> None:
    """`Reparameterization.with_shear_gradients`, for one position."""
    dimension = len(c.origin)
    for i in range(dimension):
        total = c.origin[i]
        for j in range(dimension):
            total += c.factor[i, j] * p.positions[run, j]
        p.points[run, i] = total
    for shear in range(len(c.directions)):
        along = 0.0
        for i in range(dimension):
            along += p.points[run, i] * c.directions[shear, i]
        distance, slope = c.distances[shear], 1.0
        for _ in range(NEWTON_STEPS):
            for i in range(dimension):
                c.trial[0, i] = p.points[run, i] + (distance - along) * c.directions[shear, i]
            call(links[layout.RIDGE], _address(c.ridges, shear), _address(c.trial, 0), _address(c.normals, shear))
            slope = 0.0
            for i in range(dimension):
                slope += c.normals[shear, i] * c.directions[shear, i]
            slope = slope if slope > MIN_SLOPE else MIN_SLOPE
            step = (c.levels[shear] - c.normals[shear, dimension]) / slope
            distance += (
                MAX_NEWTON_STEP if step > MAX_NEWTON_STEP else -MAX_NEWTON_STEP if step < -MAX_NEWTON_STEP else step
            )
            if abs(step) < NEWTON_TOLERANCE:
                break
        for i in range(dimension):
            p.points[run, i] += distance * c.directions[shear, i]
            c.normals[shear, i] = c.directions[shear, i] - c.normals[shear, i] / slope


@inlined_before_typing
def _to_position_gradient(c: Coordinates, p: Points) -> None:
    """`Reparameterization.pull_back`, for the gradient that is in `trial`."""
    dimension = len(c.origin)
    for earlier in range(len(c.directions)):
        shear, along = len(c.directions) - 1 - earlier, 0.0
        for i in range(dimension):
            along += c.trial[0, i] * c.directions[shear, i]
        for i in range(dimension):
            c.trial[0, i] += along * c.normals[shear, i]
    for j in range(dimension):
        p.gradient[j] = 0.0
    for i in range(dimension):
        for j in range(dimension):
            p.gradient[j] += c.trial[0, i] * c.factor[i, j]


@inlined_before_typing
def _expect(data: Data, s: Scratch, solver: Run, run: int) -> None:
    """Each row's sum of outputs, and from their misfits the unknown sd of least squares."""
    squares, count = 0.0, 0
    for row in range(len(data.y)):
        total = 0.0
        for term in range(data.rows[row, layout.FIRST_TERM], data.rows[row, layout.END_TERM]):
            output = solver.outputs[data.terms[term, layout.OUTPUT], run, data.terms[term, layout.TIME]]
            total += s.coefficients[run, data.terms[term, layout.WEIGHT]] * output
        s.sums[row] = total
        if data.rows[row, layout.SCALE] == s.coefficients.shape[1] - 1:
            misfit = data.y[row] - s.coefficients[run, data.rows[row, layout.REPORTING]] * total
            squares, count = squares + misfit * misfit, count + 1
    sd, least = np.sqrt(squares / count), data.numbers[layout.MIN_SD]
    s.coefficients[run, s.coefficients.shape[1] - 1] = least if sd < least else sd


@inlined_before_typing
def _log_likelihood(data: Data, s: Scratch, solver: Run, run: int, gradient: bool) -> float:
    """The sum over the rows. For a gradient, its derivatives by the coefficients and the outputs are added up too."""
    total = data.numbers[layout.CONSTANT]
    for row in range(len(data.y)):
        reporting, scale = data.rows[row, layout.REPORTING], data.rows[row, layout.SCALE]
        s.noise[0, 0] = data.y[row]
        s.noise[0, 1] = s.coefficients[run, reporting] * s.sums[row]
        s.noise[0, 2] = s.coefficients[run, scale]
        call(data.rows[row, layout.NOISE], _address(s.noise, 2), _address(s.noise, 0), _address(s.noise, 1))
        total += s.noise[1, 0]
        if gradient:
            s.adjoints[0, reporting] += s.noise[1, 1] * s.sums[row]
            s.adjoints[0, scale] += s.noise[1, 2]
            by_sum = s.noise[1, 1] * s.coefficients[run, reporting]
            for term in range(data.rows[row, layout.FIRST_TERM], data.rows[row, layout.END_TERM]):
                output, time = data.terms[term, layout.OUTPUT], data.terms[term, layout.TIME]
                weight = data.terms[term, layout.WEIGHT]
                s.adjoints[0, weight] += by_sum * solver.outputs[output, run, time]
                solver.weights[output, 0, time] += by_sum * s.coefficients[run, weight]
    return total


@inlined_before_typing
def _through_the_run(links: np.ndarray, s: Scratch, solver: Run) -> bool:
    """Turn the derivatives by the outputs into those by the model's values, and say whether that could be done."""
    observed = len(solver.weights)
    if links[layout.REVERSE]:
        call(links[layout.REVERSE], links[layout.REVERSE_WORDS], 0, 0)
    for direction in range(solver.values.shape[1]):
        total = solver.gradient[0, direction]
        if not links[layout.REVERSE]:
            for output in range(observed):
                for time in range(solver.weights.shape[2]):
                    total += solver.weights[output, 0, time] * solver.outputs[observed + output, direction, time]
        s.adjoints[0, layout.MODEL_VALUES + direction] += total
    return solver.reverse_result[0] == 0


def evaluate(links: np.ndarray, c: Coordinates, p: Points, data: Data, s: Scratch, solver: Run) -> int:
    """Find the log density at each position that has NaN for it, and give the number that are still NaN.

    If there are any, the call in `links[NEXT]` is made, where there is one. A gradient is for one position alone.
    """
    no_unroll()
    gradient, runs, pending = len(p.gradient) > 0, len(p.positions), 0
    for run in range(runs):
        wanted = np.isnan(p.log_densities[run])
        if wanted:
            _to_point(links, c, p, run)
            call(
                links[layout.COEFFICIENTS],
                _address(s.adjoints, 0),
                _address(p.points, run),
                _address(s.coefficients, run),
            )
        for column in range(solver.values.shape[1]):
            solver.values[run, column] = s.coefficients[run, layout.MODEL_VALUES + column] if wanted else np.nan
    call(links[layout.SOLVE], links[layout.SOLVE_WORDS], 0, 0)
    for run in range(runs):
        solved = np.isnan(p.log_densities[run])
        for direction in range(len(solver.done) // runs):
            solved &= solver.done[run + direction]
        if solved:
            if gradient:
                for column in range(s.coefficients.shape[1]):
                    s.adjoints[0, column] = 0.0
                for output in range(len(solver.weights)):
                    for time in range(solver.weights.shape[2]):
                        solver.weights[output, 0, time] = 0.0
            _expect(data, s, solver, run)
            total = s.coefficients[run, layout.LOG_PRIOR] + _log_likelihood(data, s, solver, run, gradient)
            if gradient:
                solved = _through_the_run(links, s, solver)
                s.adjoints[0, layout.LOG_PRIOR] = 1.0
                call(links[layout.PULL_BACK], _address(s.adjoints, 0), _address(p.points, 0), _address(c.trial, 0))
                _to_position_gradient(c, p)
                for column in range(len(p.gradient)):
                    solved &= abs(p.gradient[column]) < np.inf
            # What is not finite is left to NumPy, which can tell an impossible point from a failure.
            p.log_densities[run] = total if solved and abs(total) < layout.LARGEST_LOG_DENSITY else np.nan
        pending += np.isnan(p.log_densities[run])
    if pending and links[layout.NEXT]:
        call(links[layout.NEXT], links[layout.NEXT_WORDS], 0, 0)
    return pending
