"""What every solver provides, and how it states what it supports."""

from enum import Flag, auto
from typing import Protocol, runtime_checkable

import numpy as np

from compartments.simulation.native.bound_call import BoundRun
from compartments.simulation.solvers.problem import BatchProblem, BatchResult
from compartments.simulation.solvers.solution import Solution
from compartments.structure.features import Feature
from compartments.structure.system import System


class Capability(Flag):
    """What a batch may ask of a solver, besides levels and counts at given times."""

    PEAKS = auto()  # of a level, between the output times too
    REPRODUCTION_PEAKS = auto()  # the same for an effective reproduction number
    FORWARD_SENSITIVITIES = auto()
    STEP_BUDGET = auto()  # giving up after so many steps


class Solver(Protocol):
    """A method of integration. A batch gives it only the problems whose features and needs it has declared."""

    features: frozenset[Feature]
    capabilities: Capability

    def solve(self, problem: BatchProblem, values: np.ndarray, gradients: bool, halt: np.ndarray) -> BatchResult:
        """Run each row of `values`, and return early once `halt[0]` is set. Failed rows go to the next solver."""


@runtime_checkable
class NativeSolver(Solver, Protocol):
    """A solver that machine code can call, as a compiled log density does."""

    def bind(self, problem: BatchProblem, rows: int, gradients: bool) -> BoundRun:
        """The solver on new arrays, for this many rows of values at a time."""


class DenseSolver(Solver, Protocol):
    """A solver that can also keep a whole run, as `simulate` needs."""

    def integrate(
        self, system: System, values: np.ndarray, freed: frozenset[str], start: float, end: float, rtol: float
    ) -> Solution:
        """One run as a function of time. A failure is a SimulationError.

        `values` are those that the model's program names, when the formulas in `freed` give way to plain numbers.
        """
