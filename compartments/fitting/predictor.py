"""The values that a model expects for rows of data. This is the one place where fitting calls the solver."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np

from compartments.fitting.observation_times import Rows
from compartments.fitting.terms import Term
from compartments.simulation.batch import prepare
from compartments.structure.quantities import Count, Extreme
from compartments.structure.system import System

_ROUGH, _PRECISE = 1e-6, 1e-10  # the solver's relative tolerance


class Predictor:
    """Takes values, runs by `names`, and gives an array of runs by rows for each series. A failed run is NaN."""

    def __init__(
        self,
        system: System,
        names: Sequence[str],
        series: Sequence[Rows],
        reporting: Sequence[Term],
        start: float,
        rtol: float = _ROUGH,
        budget: int | None = None,
    ) -> None:
        self.system, self.names, self.series, self.reporting, self.start = system, names, series, reporting, start
        self.columns = np.array([i for i, name in enumerate(names) if name in system.structure.symbols], dtype=int)
        self.last_failure = ""
        inputs = [names[i] for i in self.columns]
        settings: dict[str, Any] = {"start": start, "rtol": rtol, "budget": budget}
        timed = [rows for rows in series if not isinstance(rows.output, Extreme)]
        times = [rows.ends for rows in timed] + [
            rows.begins[rows.begins > start] for rows in timed if rows.is_incidence
        ]
        grid = np.unique(np.concatenate([[], *times]))
        self._batch = prepare(system, inputs, [r.output for r in timed], grid, **settings) if timed else None
        self._cells = [None if isinstance(rows.output, Extreme) else _cells(rows, grid) for rows in series]
        # An observed peak is the peak so far, so each row has a run of its own.
        self._peaks = {
            position: [
                prepare(system, inputs, [rows.output], _peak_times(rows.output, start, end), **settings)
                for end in rows.ends
            ]
            for position, rows in enumerate(series)
            if isinstance(rows.output, Extreme)
        }

    @cached_property
    def precise(self) -> "Predictor":
        """The same, with a tolerance fine enough for differences and ranks."""
        return Predictor(self.system, self.names, self.series, self.reporting, self.start, _PRECISE)

    @cached_property
    def quick(self) -> "Predictor":
        """The same, but a very stiff run fails at once. Most of those that a search meets are absurd."""
        budget = 2000 + 3 * sum(len(rows.ends) for rows in self.series)
        return Predictor(self.system, self.names, self.series, self.reporting, self.start, budget=budget)

    def __call__(self, values: np.ndarray, executor: Executor | None = None) -> list[np.ndarray]:
        inputs = values[:, self.columns]
        outputs = iter(self._noted(self._batch.run(inputs, executor=executor)).outputs if self._batch else ())
        means = []
        for position, (cells, reporting) in enumerate(zip(self._cells, self.reporting, strict=True)):
            if cells is None:
                peaks = [self._noted(batch.run(inputs, executor=executor)) for batch in self._peaks[position]]
                mean = np.column_stack([solved.outputs[0] for solved in peaks])
            else:
                mean = _read(next(outputs), *cells)
            means.append(mean if reporting.constant == 1 else mean * reporting(values))
        return means

    def with_gradients(self, values: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The means, and their derivatives as runs by rows by names."""
        inputs = values[:, self.columns]
        solved = self._noted(self._batch.run_with_gradients(inputs)) if self._batch else None
        pairs = iter(zip(solved.outputs, solved.gradients, strict=True) if solved else ())
        means, gradients = [], []
        for position, (cells, reporting) in enumerate(zip(self._cells, self.reporting, strict=True)):
            if cells is None:
                peaks = [self._noted(batch.run_with_gradients(inputs)) for batch in self._peaks[position]]
                mean = np.column_stack([peak.outputs[0] for peak in peaks])
                slopes = np.stack([peak.gradients[0] for peak in peaks], axis=1)
            else:
                mean, slopes = (_read(array, *cells) for array in next(pairs))
            gradient = np.zeros((*mean.shape, values.shape[1]))
            gradient[:, :, self.columns] = slopes
            if reporting.constant != 1:
                share = reporting(values)
                gradient *= np.reshape(share, (-1, 1, 1))
                gradient += mean[:, :, None] * reporting.slopes(values)[:, None, :]
                mean = mean * share
            means.append(mean)
            gradients.append(gradient)
        return means, gradients

    def _noted(self, solved: Any) -> Any:
        if solved.failed:
            self.last_failure = str(next(iter(solved.failed.values())))
        return solved


def _cells(rows: Rows, grid: np.ndarray) -> tuple[Any, np.ndarray | None]:
    """Which of the solver's times make up the rows, and where each row's begin if any has several."""
    last = np.searchsorted(grid, rows.ends)
    first = np.minimum(np.searchsorted(grid, rows.begins, side="right"), last) if rows.is_incidence else last
    if (first == last).all():
        return (slice(None) if np.array_equal(last, np.arange(len(grid))) else last), None
    cells = np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
    return cells, np.append(0, np.cumsum(last - first + 1)[:-1])


def _read(output: np.ndarray, cells: Any, offsets: np.ndarray | None) -> np.ndarray:
    return output[:, cells] if offsets is None else np.add.reduceat(output[:, cells], offsets, axis=1)


def _peak_times(peak: Extreme, start: float, end: float) -> np.ndarray:
    if isinstance(peak.of, Count) and not peak.of.cumulative:  # the count in each unit of time
        return np.append(np.arange(start + 1, end, 1.0), end)
    return np.unique(np.linspace(start, end, 201))
