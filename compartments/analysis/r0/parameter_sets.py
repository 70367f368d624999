"""A reproduction number for many rows of values at once, through the disease-free equilibrium."""

from collections.abc import Callable, Mapping

import numpy as np

from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState, solve_disease_free
from compartments.analysis.r0.next_generation import Levels
from compartments.equations.evaluation import Values, rows_of
from compartments.equations.numpy_backend import Numbers
from compartments.errors import AnalysisError, ModelError
from compartments.structure.symbols import Compartment, Parameter

# From a kind of disease-free state, the values, the state in each row and the count of rows, to the numbers.
Measure = Callable[[DiseaseFreeState, Values, Levels, int], np.ndarray]
_MOST_ENTRIES = 4_000_000  # of the matrices that are held at one time


def chunks(rows: int, size: int) -> list[np.ndarray]:
    """Row numbers, in batches whose matrices of this size fit in memory."""
    step = max(1, min(20_000, _MOST_ENTRIES // size**2))
    return [np.arange(start, min(start + step, rows)) for start in range(0, rows, step)]


def changed_values(dfe: DiseaseFreeSolution, changes: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
    """`changes` as arrays of one shape, by the model's own names."""
    find = dfe.system.structure.find
    names = [find(key, (Parameter, Compartment), "parameter or compartment").name for key in changes]
    try:
        arrays = np.broadcast_arrays(*(np.asarray(changes[key], float) for key in changes))
    except ValueError:
        raise ModelError("The changed values must be numbers, in arrays of one length.") from None
    return dict(zip(names, arrays, strict=True))


def over_rows(dfe: DiseaseFreeSolution, changes: Mapping[str, np.ndarray], measure: Measure) -> np.ndarray:
    """`measure` for each row of `changes`. It is NaN where there is no single disease-free state."""
    shape = next(iter(changes.values())).shape if changes else (1,)
    values = {**dfe.state.values, **{name: array.ravel() for name, array in changes.items()}}
    result = np.full(int(np.prod(shape)), np.nan)
    usable = np.ones(len(result), bool)
    for array in changes.values():
        usable &= np.isfinite(array.ravel())
    kinds = [dfe.state]
    largest = max([len(dfe.state.structure.infected), *(len(block.members) for block, _ in dfe.state.blocks)])

    def fill(dfe_state: DiseaseFreeState, rows: np.ndarray) -> np.ndarray:
        """Work out the rows whose state is of this kind, and give the others."""
        if not len(rows):
            return rows
        state, good = dfe_state.follow(rows_of(values, rows), len(rows))
        if good.any():
            result[rows[good]] = measure(dfe_state, rows_of(values, rows[good]), rows_of(state, good), int(good.sum()))
        return rows[~good]

    for rows in chunks(len(result), largest):
        rows = rows[usable[rows]]
        for dfe_state in kinds[:4]:
            rows = fill(dfe_state, rows)
        while len(rows):  # a population has died out, say, or a flow has been switched on
            first, rows = rows[0], rows[1:]
            try:
                kinds.append(solve_disease_free(dfe.state.structure, rows_of(values, first), dfe.fixed))
            except AnalysisError:
                continue
            result[first] = measure(kinds[-1], kinds[-1].values, kinds[-1].levels, 1)[0]
            rows = fill(kinds[-1], rows)
    return result.reshape(shape)
