"""The problem on a mesh: each control is a straight line between knots, whose levels are the unknowns.

This is direct single shooting (Betts 2010, Practical Methods for Optimal Control, chapter 3). The levels are parameters
of a schedule, so the runs and their gradients are those of `simulation.batch`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from compartments.control.problem import ControlProblem
from compartments.errors import SimulationError
from compartments.simulation.batch import Batch, prepare
from compartments.simulation.outputs import compartment_levels
from compartments.structure.quantities import Level
from compartments.structure.schedules import Interpolated
from compartments.structure.symbols import Parameter
from compartments.structure.system import System
from compartments.structure.totals import with_integrals

LIMIT_POINTS = 2  # limits are imposed at this many times in each interval
_RTOL = 1e-9
_OFFSET = 1e-3  # the share of its usual size that is added to each integrand, and taken off afterwards


@dataclass(frozen=True)
class Linearisation:
    """The cost and then each restricted amount, with their gradients by the levels. All is NaN if the run failed."""

    amounts: np.ndarray
    gradients: np.ndarray


class Transcription:
    """Runs of a problem for any levels at these knots. Levels are controls by knots."""

    def __init__(self, problem: ControlProblem, knots: np.ndarray) -> None:
        self.problem, self.knots = problem, knots
        self.limit_times = subdivided(knots, LIMIT_POINTS) if problem.limits else knots[-1:]
        self.failure = ""  # why the latest run that failed did so
        # The solver's tolerance is relative, so an integral that stays within round-off of 0 would stall it.
        self._offsets = [_OFFSET * size for size in problem.integrand_sizes]
        raised = [integrand + offset for integrand, offset in zip(problem.integrands, self._offsets, strict=True)]
        system, counts = with_integrals(problem.system, raised)
        levels = [
            [Parameter(_level_name(system, row, knot), bounds=(None, None)) for knot in range(len(knots))]
            for row in range(len(problem.controls))
        ]
        self._inputs = [level for row in levels for level in row]
        self._system = with_schedules(problem, system, knots, levels, self._inputs)
        limits = [Level(limit.expression, limit.label) for limit in problem.limits]
        self._outputs = [Level(problem.final_cost, "final_cost"), *counts, *limits, *compartment_levels(system)]
        # For each restricted amount, its restriction's position.
        rows = [1] * len(problem.budgets) + [len(self.limit_times)] * len(problem.limits)
        self.owners = np.repeat(np.arange(len(rows)), rows)

    @cached_property
    def _batch(self) -> Batch:
        return prepare(self._system, self._inputs, self._outputs, self.limit_times, rtol=_RTOL)

    def linearise(self, levels: np.ndarray) -> Linearisation:
        """One run. The cost alone takes one adjoint sweep."""
        values = levels.reshape(1, -1)
        if self.problem.restrictions:
            result = self._batch.run_with_gradients(values)
            gradients = self._amounts(result.gradients or [])
        else:
            result, gradients = self._batch.run_with_weighted_gradient(values, _weights_of_cost)
        self.failure = result.failed.get(0, self.failure)
        amounts = self._amounts(result.outputs)
        added = np.multiply(self._offsets, self.problem.horizon)
        integrals = amounts[: len(added)] - added
        amounts[: len(added)] = np.where(np.abs(integrals) < _RTOL * added, 0, integrals)
        return Linearisation(amounts, gradients)

    def _amounts(self, outputs: list[np.ndarray]) -> np.ndarray:
        final, running, *rest = (output[0] for output in outputs)
        budgets, restrictions = len(self.problem.budgets), len(self.problem.restrictions)
        spent = [integral[-1:] for integral in rest[:budgets]]
        return np.concatenate([final[-1:] + running[-1:], *spent, *rest[budgets:restrictions]])

    def path(self, levels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The compartments by times, and the limited expressions by times."""
        # The code with sensitivities is compiled already, and that without is not.
        batch = Batch(replace(self._batch.spec, times=times, directions=1))
        result = batch.run_with_gradients(levels.reshape(1, -1))
        if result.failed:
            raise SimulationError(f"The model could not be run under the controls. {result.failed[0]}")
        curves = np.concatenate(result.outputs[2 + len(self.problem.budgets) :])
        return curves[len(self.problem.limits) :], curves[: len(self.problem.limits)]


def with_schedules(
    problem: ControlProblem,
    system: System,
    knots: np.ndarray,
    levels: Sequence[Sequence[sympy.Expr | float]] | np.ndarray,
    parameters: Sequence[Parameter] = (),
) -> System:
    """`system` with each control following its levels, which may be these new parameters."""
    structure = system.structure
    schedules = {
        control.symbol: Interpolated(dict(zip(knots.tolist(), row, strict=True)))
        for control, row in zip(problem.controls, levels, strict=True)
    }
    structure = replace(
        structure, parameters=(*parameters, *structure.parameters), schedules={**structure.schedules, **schedules}
    )
    return replace(system, structure=structure)


def subdivided(knots: np.ndarray, pieces: int | np.ndarray) -> np.ndarray:
    """The knots, with each interval cut into so many equal pieces."""
    counts = np.broadcast_to(pieces, len(knots) - 1)
    return np.interp(np.arange(counts.sum() + 1), np.concatenate([[0], np.cumsum(counts)]), knots)


def interpolated(knots: np.ndarray, levels: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The controls by times."""
    return np.array([np.interp(times, knots, row) for row in levels])


def _level_name(system: System, row: int, knot: int) -> str:
    name = f"level_{row}_{knot}"
    while system.knows(name):
        name += "x"
    return name


def _weights_of_cost(rows: Sequence[int], outputs: list[np.ndarray]) -> list[np.ndarray]:
    """The cost is the sum of the first two outputs."""
    return [np.full(output.shape, float(position < 2)) for position, output in enumerate(outputs)]
