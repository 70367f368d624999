"""A model's program as Python functions, for the solver that needs no compiling."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compartments.equations.differentiation import tangents
from compartments.equations.expression_graph import LARGEST
from compartments.equations.memory import with_memory
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.program import write_program
from compartments.structure.system import Structure


class NumpyProgram:
    """The functions read the compartments and then the modes. Only `initial` and `cross` give the modes too."""

    def __init__(self, structure: Structure, freed: frozenset[str]) -> None:
        structure = with_memory(structure) if structure.stays else structure
        self.freed = freed  # the parameters and initial values that take a number in place of their formula
        self.program = program = write_program(structure, freed)
        self.unset = program.unset()
        self.infected = np.array([compartment.infected for compartment in structure.compartments])
        self.initial = NumpyFunction(program.graph, program.initial)
        self.rates = NumpyFunction(program.graph, program.rates[: program.compartments])
        self.cross = NumpyFunction(program.graph, (program.next_stop, *program.jumped, *program.moved))

    @cached_property
    def fluxes(self) -> NumpyFunction:
        return NumpyFunction(self.program.graph, self.program.fluxes)

    @cached_property
    def watch(self) -> NumpyFunction:
        return NumpyFunction(self.program.graph, self.program.watch)

    @cached_property
    def _tangents(self) -> NumpyFunction:
        graph, size, rows = self.program.graph, self.program.compartments, len(self.program.rates)
        # Either side of a kink serves Newton's iteration, so the slower one-sided limits are not needed.
        seeds = {graph.input("state", row): graph.input("state", rows + row) for row in range(size)}
        return NumpyFunction(graph, tangents(graph, self.program.rates[:size], seeds))

    def jacobian(
        self, values: np.ndarray, clock: float, time: float, state: np.ndarray, modes: Sequence[float] = ()
    ) -> np.ndarray:
        """The Jacobian of the rates in forward mode, made safe for LSODA's Newton iteration."""
        matrix = np.eye(len(state))
        for row, entries in enumerate(self._tangents(values, clock, time, [*state, *modes, *matrix.copy()])):
            matrix[row] = entries
        # A compartment that is empty and has no inflow is cut loose, or round-off in LSODA's linear algebra would
        # put something in it, and that could seed an epidemic.
        dormant = (state == 0) & (np.array(self.rates(values, clock, time, [*state, *modes])) == 0)
        matrix[(dormant[:, None] | dormant) & ~np.eye(len(state), dtype=bool)] = 0
        # A slope is infinite at an empty population, or at the foot of a root. Newton's method does without it.
        return np.where(np.abs(matrix) < LARGEST**0.5, matrix, 0.0)


def numpy_program(structure: Structure, freed: frozenset[str] = frozenset()) -> NumpyProgram:
    """The model's functions, which are written once for each structure."""
    return structure.cached(("equations in Python", freed), lambda: NumpyProgram(structure, freed))
