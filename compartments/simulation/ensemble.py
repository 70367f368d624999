"""Many runs of one model: with different values, or by chance."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from compartments.display.printing import Printable, table
from compartments.errors import ModelError, SimulationError, UnknownNameError, listed, suggest, warn
from compartments.simulation.outputs import compartment_levels, key_of, output_of, several
from compartments.structure.quantities import Extreme, Output
from compartments.structure.system import System

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 30


def simulate_many(
    system: System,
    values: Any,
    times: Any,
    *,
    outputs: Any = None,
    start: float = 0,
    rtol: float | None = None,
    gradients: Any = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> "Ensemble":
    """One compiled run for each row of `values`. `gradients` is True for every column, or some names."""
    from compartments.simulation.batch import prepare

    frame = _as_frame(values)
    names = [system.structure.find(column).name for column in frame.columns]
    numbers = _numbers(frame)
    wanted = [] if gradients is None or gradients is False else names if gradients is True else several(gradients)
    wanted = list(dict.fromkeys(system.structure.find(key).name for key in wanted))
    if gradients is True and not wanted:
        raise ModelError("gradients=True means with respect to the columns of values, but it has none. Name some.")
    for name in (name for name in wanted if name not in names):
        if name not in system.values:
            raise ModelError(f"A gradient with respect to {name} needs a plain number for it. Add a column {name!r}.")
        names, numbers = [*names, name], np.column_stack([numbers, np.full(len(numbers), system.values[name])])
    quantities = compartment_levels(system) if outputs is None else several(outputs)
    if not quantities:
        raise ModelError('outputs= is empty. Name a quantity, such as outputs=["I"], or leave it out.')
    if wanted:
        order = [names.index(name) for name in wanted]
        order += [column for column in range(len(names)) if column not in order]
        names, numbers = [names[column] for column in order], numbers[:, order]
    batch = prepare(system, names, quantities, times, start=start, rtol=rtol, directions=len(wanted) or None)
    solved = (batch.run_with_gradients if wanted else batch.run)(numbers, executor=executor, progress=progress)
    if solved.failed:
        warn(f"{failures(solved.failed, len(numbers))} They are NaN in the result, and .failed gives each reason.")
    return Ensemble(
        system,
        batch.times,
        list(zip(batch.outputs, solved.outputs, strict=True)),
        solved.failed,
        values=frame,
        more=partial(_rerun, batch, numbers, solved.failed) if outputs is None else None,
        gradients=(wanted, solved.gradients) if solved.gradients else None,
    )


def _as_frame(values: Any) -> "pd.DataFrame":
    import pandas as pd

    wanted = 'values must be a DataFrame with a row for each run, or a mapping such as {"beta": [0.2, 0.3]}'
    if isinstance(values, pd.Series) and values.name is not None:
        values = values.to_frame()
    records = isinstance(values, list | tuple) and all(isinstance(row, Mapping) for row in values)
    if not (records or isinstance(values, pd.DataFrame | Mapping)):
        raise ModelError(f"{wanted}, not {type(values).__name__}. Its columns name parameters or compartments.")
    try:
        frame = values.copy() if isinstance(values, pd.DataFrame) else pd.DataFrame(values)
    except (ValueError, TypeError):
        raise ModelError(
            f"{wanted} whose lists are of one length. For one run, use with_values and simulate."
        ) from None
    if len(frame) == 0:
        raise ModelError("values has no rows, so there is nothing to run. Give a row for each run.")
    return frame


def _numbers(frame: "pd.DataFrame") -> np.ndarray:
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


def _rerun(batch: Any, numbers: np.ndarray, failed: Mapping[int, str], output: Output) -> np.ndarray:
    from compartments.simulation.batch import prepare

    good = np.setdiff1d(np.arange(len(numbers)), list(failed))
    again = prepare(batch.system, batch.inputs, [output], batch.times, start=batch.start, rtol=batch.rtol)
    solved = again.run(numbers[good], progress=None)
    if solved.failed:
        reasons = {int(good[row]): reason for row, reason in solved.failed.items()}
        warn(f"For {output.label}, {failures(reasons, len(good))} They are NaN.")
    found = np.full((len(numbers), *solved.outputs[0].shape[1:]), np.nan)
    found[good] = solved.outputs[0]
    return found


def failures(failed: Mapping[int, str], total: int) -> str:
    """A sentence on how many runs failed, with the commonest kind of reason."""
    kinds = {row: "".join(letter for letter in reason if letter.isalpha()) for row, reason in failed.items()}
    commonest = Counter(kinds.values()).most_common(1)[0][0]
    row = next(row for row, kind in kinds.items() if kind == commonest)
    return f"{len(failed):,} of {total:,} runs failed. Run {row}: {failed[row]}"


class Ensemble(Printable):
    """Many runs. `runs[quantity]` is an array of runs by times, or of runs for Peak and PeakTime.

    `failed` maps the position of each run that failed to its reason, and such a run is NaN.
    `values` is the table that gave each run its values, or None if the runs differ by chance alone.
    """

    __iter__ = None  # or Python would ask for runs[0], runs[1] and so on, each of which is a constant quantity

    def __init__(
        self,
        system: System,
        times: np.ndarray,
        kept: Sequence[tuple[Output, np.ndarray]],
        failed: Mapping[int, str],
        *,
        values: "pd.DataFrame | None" = None,
        more: Callable[[Output], np.ndarray] | None = None,
        gradients: tuple[Sequence[str], Sequence[np.ndarray]] | None = None,
    ) -> None:
        """`more` works out an output that was not kept, and must pickle. `gradients` holds names and arrays."""
        self.times, self.failed, self.values = times, dict(failed), values
        self._system, self._more, self._gradients = system, more, gradients
        self._outputs = [output for output, _ in kept]
        self._arrays: dict[Hashable, np.ndarray] = {key_of(output): array for output, array in kept}

    def __len__(self) -> int:
        return len(next(iter(self._arrays.values())))

    def __getitem__(self, quantity: Any) -> np.ndarray:
        return self._array(self._output(quantity))

    def _output(self, quantity: Any) -> Output:
        given = [] if self.values is None else [self._system.structure.find(key).name for key in self.values.columns]
        labelled = [output for output in self._outputs if isinstance(quantity, str) and output.label == quantity]
        return labelled[0] if labelled else output_of(self._system, quantity, given)

    def _array(self, output: Output) -> np.ndarray:
        key = key_of(output)
        if key not in self._arrays:
            if self._more is None:
                raise UnknownNameError(
                    f"These runs did not keep {output.label}, only {listed(o.label for o in self._outputs)}. "
                    "Add it to outputs=."
                )
            self._arrays[key] = self._more(output)
        return self._arrays[key]

    def _finished(self, output: Output) -> np.ndarray:
        """An output in the runs that have it."""
        array = self._array(output)
        good = ~np.isnan(array.reshape(len(array), -1)).any(axis=1)
        if not good.any():
            reason = failures(self.failed, len(self)) if self.failed else ""
            raise SimulationError(f"No run has a value for {output.label}. {reason}".strip())
        return array if good.all() else array[good]

    def _say_left_out(self) -> None:
        if 0 < len(self.failed) < len(self):
            warn(
                f"{len(self.failed):,} of {len(self):,} runs failed and are left out, which may bias this. See .failed."
            )

    def gradient(self, quantity: Any, with_respect_to: Any) -> np.ndarray:
        """The derivative of a quantity with respect to a parameter or an initial value, shaped as the quantity is."""
        if self._gradients is None:
            raise ModelError("These runs have no gradients. Ask for them: simulate_many(..., gradients=True).")
        names, arrays = self._gradients
        output, name = self._output(quantity), self._system.structure.find(with_respect_to).name
        keys = [key_of(kept) for kept in self._outputs]
        if name not in names:
            raise UnknownNameError(f"{name} was not among gradients=. Add it there. {suggest(name, names)}")
        if key_of(output) not in keys:
            raise UnknownNameError(f"These runs did not keep the gradient of {output.label}. Add it to outputs=.")
        return arrays[keys.index(key_of(output))][..., list(names).index(name)]

    def quantiles(self, quantity: Any = None, q: Any = (0.025, 0.5, 0.975)) -> Any:
        """Quantiles over the runs: a table of times by `q`, or a Series by `q` for a peak.

        With no quantity, the columns are by output and `q`, for every output that was kept.
        """
        import pandas as pd

        if quantity is not None and all(isinstance(entry, int | float) for entry in several(quantity)):
            quantity, q = None, quantity
        levels = several(q)
        if not levels or not all(isinstance(level, int | float | np.number) and 0 <= level <= 1 for level in levels):
            raise ModelError(f"q must hold numbers from 0 to 1, such as (0.025, 0.5, 0.975), not {q!r}.")
        outputs = self._chosen([] if quantity is None else several(quantity))
        self._say_left_out()
        columns, index = pd.Index(levels, name="quantile"), pd.Index(self.times, name="time")
        found = {}
        for output in outputs:
            numbers = np.quantile(self._finished(output), levels, axis=0).T
            peak = isinstance(output, Extreme)
            found[output.label] = (
                pd.Series(numbers, columns, name=output.label) if peak else pd.DataFrame(numbers, index, columns)
            )
        return next(iter(found.values())) if len(found) == 1 else pd.concat(found, axis=1)

    def _chosen(self, quantities: list[Any]) -> list[Output]:
        """These quantities, or else the kept ones: those over time if there are any, and otherwise the peaks."""
        outputs = [self._output(quantity) for quantity in quantities] or self._outputs
        over_time: list[Output] = [output for output in outputs if not isinstance(output, Extreme)]
        if quantities and 0 < len(over_time) < len(outputs):
            raise ModelError("A peak is one number for each run, so it cannot go with quantities over time. Ask twice.")
        return over_time or outputs

    def to_frame(self, quantities: Any = None) -> "pd.DataFrame":
        """A row for each run and time (or each run, for peaks), and a column for each quantity."""
        import pandas as pd

        outputs = self._chosen([] if quantities is None else several(quantities))
        index = pd.RangeIndex(len(self), name="run")
        if not isinstance(outputs[0], Extreme):
            index = pd.MultiIndex.from_product([index, self.times], names=["run", "time"])
        return pd.DataFrame({output.label: self._array(output).ravel() for output in outputs}, index)

    def plot(self, *quantities: Any, ax: Any = None, log: bool = False) -> Any:
        """The median with the central 50% and 95% of the runs, or a histogram for a peak."""
        from compartments.display.plots.trajectories import plot_ensemble

        outputs = self._chosen([quantity for given in quantities for quantity in several(given)])
        self._say_left_out()
        return plot_ensemble(self, outputs, ax, log, by_population=not quantities)

    def _text(self) -> str:
        system, times = self._system, self.times
        lines = [
            f"{len(self):,} run{'s' * (len(self) != 1)} of {system.name!r} at {len(times):,} times, "
            f"from {system.time_unit} {times[0]:g} to {times[-1]:g}"
        ]
        rows: list[tuple[str, ...]] = [("", "2.5%", "median", "97.5%")]
        for output in self._outputs[: _MOST_ROWS * (len(self.failed) < len(self))]:
            array = self._array(output)
            ends = np.nanquantile(array if array.ndim == 1 else array[:, -1], (0.025, 0.5, 0.975))
            rows.append((output.label + f" at {times[-1]:g}" * (array.ndim > 1), *(f"{x:.6g}" for x in ends)))
        lines += [table(rows, indent=2)] if len(rows) > 1 else []
        lines += [f"  and {len(self._outputs) - _MOST_ROWS:,} more"] if len(self._outputs) > _MOST_ROWS else []
        return "\n".join(lines + ([failures(self.failed, len(self))] if self.failed else []))
