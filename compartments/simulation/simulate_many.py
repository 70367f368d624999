"""One run of a model for each row of a table of values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial

import numpy as np

from compartments.errors import ModelError, warn
from compartments.simulation.batch import prepare
from compartments.simulation.ensemble import Ensemble, describe_failures
from compartments.simulation.outputs import requested, several
from compartments.simulation.settings import require_memory_to_list
from compartments.simulation.solvers.problem import BatchSpecification
from compartments.structure.argument_types import Quantities, SymbolOrName, Times
from compartments.structure.lazy_imports import pd
from compartments.structure.old_names import find_input, present_value
from compartments.structure.quantities import Output
from compartments.structure.system import System


def simulate_many(
    system: System,
    values: pd.DataFrame | Mapping[SymbolOrName, Iterable[float]],
    times: Times,
    *,
    outputs: Quantities | None = None,
    start: float = 0,
    rtol: float | None = None,
    gradients: bool | SymbolOrName | Iterable[SymbolOrName] | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """One compiled run for each row of `values`. `Model.simulate_many` describes the arguments."""
    frame = _as_frame(values)
    # A posterior's draws mark their columns for R0, the noise and the reporting, which have no part in a run.
    passed_over = [name for name in frame.attrs.get("not_in_model", ()) if not system.knows(name)]
    frame = frame.drop(columns=passed_over, errors="ignore") if passed_over else frame
    names = [find_input(system, column).name for column in frame.columns]
    numbers = _numbers(frame)
    wanted: list[str] = []
    if gradients is not None and gradients is not False:
        keys = names if gradients is True else several(gradients)
        wanted = list(dict.fromkeys(find_input(system, key).name for key in keys))
    if gradients is True and not wanted:
        raise ModelError("gradients=True means with respect to the columns of values, but it has none. Name some.")
    for name in (name for name in wanted if name not in names):
        if (value := present_value(system, name)) is None:
            raise ModelError(f"A gradient with respect to {name} needs a plain number for it. Add a column {name!r}.")
        names, numbers = [*names, name], np.column_stack([numbers, np.full(len(numbers), value)])
    quantities = requested(system, outputs)
    if wanted:  # a batch differentiates by its first inputs
        order = [names.index(name) for name in wanted]
        order += [column for column in range(len(names)) if column not in order]
        names, numbers = [names[column] for column in order], numbers[:, order]
    batch = prepare(system, names, quantities, times, start=start, rtol=rtol, directions=len(wanted) or None)
    solved = (batch.run_with_gradients if wanted else batch.run)(numbers, executor=executor, progress=progress)
    if solved.failed:
        warn(
            f"{describe_failures(solved.failed, len(numbers))} "
            "They are NaN in the result, and .failed gives each reason."
        )
    return Ensemble(
        system,
        batch.spec.times,
        list(zip(batch.spec.outputs, solved.outputs, strict=True)),
        solved.failed,
        values=frame,
        more=partial(_rerun, batch.spec, numbers, solved.failed) if outputs is None else None,
        gradients=(wanted, solved.gradients) if solved.gradients else None,
    )


def _as_frame(values: object) -> pd.DataFrame:
    wanted = 'values must be a DataFrame with a row for each run, or a mapping such as {"beta": [0.2, 0.3]}'
    if isinstance(values, pd.Series) and values.name is not None:
        values = values.to_frame()
    records = isinstance(values, list | tuple) and all(isinstance(row, Mapping) for row in values)
    if not (records or isinstance(values, pd.DataFrame | Mapping)):
        raise ModelError(f"{wanted}, not {type(values).__name__}. Its columns name parameters or compartments.")
    for column in values.values() if isinstance(values, Mapping) else ():
        require_memory_to_list(column, "values")
    try:
        frame = values.copy() if isinstance(values, pd.DataFrame) else pd.DataFrame(values)
    except (ValueError, TypeError):
        raise ModelError(
            f"{wanted} whose lists are of one length. For one run, use with_values and simulate."
        ) from None
    if len(frame) == 0:
        raise ModelError("values has no rows, so there is nothing to run. Give a row for each run.")
    return frame


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    for position, kind in enumerate(frame.dtypes):
        try:
            if kind.kind in "mMc":  # dates, durations and complex numbers, which would convert without complaint
                raise TypeError
            if kind.kind not in "fiub":
                frame.iloc[:, position].astype(float)
        except (TypeError, ValueError):
            raise ModelError(
                f"The column {frame.columns[position]} of values holds something other than numbers. Correct it. "
                "To compare schedules or formulas, use Scenarios."
            ) from None
    return np.ascontiguousarray(frame.to_numpy(dtype=float, na_value=np.nan))


def _rerun(spec: BatchSpecification, numbers: np.ndarray, failed: Mapping[int, str], output: Output) -> np.ndarray:
    """An output that was not kept, from running again the rows that did not fail."""
    good = np.setdiff1d(np.arange(len(numbers)), list(failed))
    again = prepare(spec.system, spec.inputs, [output], spec.times, start=spec.start, rtol=spec.rtol)
    solved = again.run(numbers[good], progress=None)
    if solved.failed:
        reasons = {int(good[row]): reason for row, reason in solved.failed.items()}
        warn(f"For {output.label}, {describe_failures(reasons, len(good))} They are NaN.")
    found = np.full((len(numbers), *solved.outputs[0].shape[1:]), np.nan)
    found[good] = solved.outputs[0]
    return found
