"""A reproduction number for many rows of values at once, through the disease-free equilibrium."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.r0.next_generation import Levels
from compartments.equations.evaluation import Values, rows_of
from compartments.equations.numpy_backend import Numbers
from compartments.errors import AnalysisError, ModelError
from compartments.structure.old_names import among_parts, find_input

# From a kind of disease-free state, the values, the state in each row and the count of rows, to the numbers.
Measure = Callable[[DiseaseFreeState, Values, Levels, int], np.ndarray]
_MOST_ENTRIES = 4_000_000  # of the matrices that are held at one time
_MOST_KINDS = 4  # of disease-free state, that are tried for each batch before any search


def chunks(rows: int, size: int) -> list[np.ndarray]:
    """Row numbers, in batches whose matrices of this size fit in memory."""
    step = max(1, min(20_000, _MOST_ENTRIES // size**2))
    return [np.arange(start, min(start + step, rows)) for start in range(0, rows, step)]


def changed_values(dfe: DiseaseFreeSolution, changes: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
    """`changes` as arrays of one shape, by the model's own names."""
    names = [find_input(dfe.system, key).name for key in changes]
    try:
        arrays = np.broadcast_arrays(*(np.asarray(changes[key], float) for key in changes))
    except ValueError:
        raise ModelError("The changed values must be numbers, in arrays of one length.") from None
    return among_parts(dfe.system, dict(zip(names, arrays, strict=True)))


class ParameterSets:
    """Works out a `measure` for rows of changed values, and remembers each kind of disease-free state that it meets."""

    def __init__(self, dfe: DiseaseFreeSolution, measure: Measure) -> None:
        self._own, self._measure = dfe.state, measure
        self._kinds = [dfe.state]
        self._failed_sides: list[float] = []

    def __call__(
        self,
        changes: Mapping[str, np.ndarray],
        *,
        most_searches: float = math.inf,
        sides: np.ndarray | None = None,
        check_rivals: bool = True,
    ) -> np.ndarray:
        """The measure for each row of `changes`. It is NaN where there is no single disease-free state.

        A row whose state is of no known kind needs a whole search. Only the first `most_searches` of them get one.
        If the rows are labelled with `sides`, none is spent on a side on which one has failed.
        """
        shape = next(iter(changes.values())).shape if changes else (1,)
        values = {**self._own.values, **{name: array.ravel() for name, array in changes.items()}}
        result = np.full(int(np.prod(shape)), np.nan)
        usable = np.ones(len(result), bool)
        for array in changes.values():
            usable &= np.isfinite(array.ravel())
        largest = max([len(self._own.structure.infected), *(len(block.members) for block in self._own.blocks)])

        def fill(kind: DiseaseFreeState, rows: np.ndarray) -> np.ndarray:
            """Work out the rows whose state is of this kind, and give those that are still open."""
            if not len(rows):
                return rows
            levels, found, undefined = kind.follow(rows_of(values, rows), len(rows), check_rivals=check_rivals)
            if found.any():
                self._kinds = [kind, *(other for other in self._kinds if other is not kind)][:_MOST_KINDS]
                done = rows[found]
                result[done] = self._measure(kind, rows_of(values, done), rows_of(levels, found), len(done))
            return rows[~found & ~undefined]

        for rows in chunks(len(result), largest):
            rows = rows[usable[rows]]
            for kind in list(self._kinds):
                rows = fill(kind, rows)
            while len(rows) and most_searches > 0:  # a population has died out, say, or a flow has been switched on
                first, rows = rows[0], rows[1:]
                if sides is not None and sides[first] in self._failed_sides:
                    continue
                most_searches -= 1
                try:
                    kind = self._own.solve_at(rows_of(values, first))
                except AnalysisError:
                    self._failed_sides += [] if sides is None else [sides[first]]
                    continue
                self._kinds = [kind, *self._kinds][:_MOST_KINDS]
                result[first] = self._measure(kind, kind.values, kind.levels, 1)[0]
                rows = fill(kind, rows)
        return result.reshape(shape)
