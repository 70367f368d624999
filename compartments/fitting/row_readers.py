"""How the rows of a series are read from a run's output, at once or after a delay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartments.equations.tracing import Operand, Traced
from compartments.fitting.observation_times import DataSeries
from compartments.fitting.observed_data import TIME_DECIMALS
from compartments.fitting.reporting_delays import Delay
from compartments.structure.quantities import Count

Terms = tuple[Sequence[int], Sequence[Operand]]  # positions among a run's times, and the weight of each


class RowReader:
    """It needs `output` at `times`. An incidence adds up the intervals of the run's times that its row spans."""

    def __init__(self, series: DataSeries, start: float) -> None:
        self._series, self.output = series, series.output
        self.times = np.append(series.ends, series.begins[series.begins > start] if series.is_incidence else [])

    def locate(self, grid: np.ndarray) -> None:
        """Learn the run's times, which hold `times`."""
        first = last = np.searchsorted(grid, self._series.ends)
        if self._series.is_incidence:
            first = np.minimum(np.searchsorted(grid, self._series.begins, side="right"), last)
        self._row_times = [list(range(a, b + 1)) for a, b in zip(first, last, strict=True)]
        cells = np.concatenate(self._row_times)
        self._cells = slice(None) if np.array_equal(cells, np.arange(len(grid))) else cells
        self._row_starts = None if (first == last).all() else np.append(0, np.cumsum(last - first + 1)[:-1])

    def __call__(self, output: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From runs by times to runs by rows. Any further axis is kept."""
        cells = output[:, self._cells]
        return cells if self._row_starts is None else np.add.reduceat(cells, self._row_starts, axis=1)

    def own_gradient(self, output: np.ndarray, values: np.ndarray) -> np.ndarray | float:
        """The rows' derivatives by the values with the output held still, as runs by rows by names."""
        return 0.0

    def terms(self, values: Sequence[Traced]) -> list[Terms]:
        """Each row as a weighted sum, on the graph of the estimated values."""
        return [(times, [1.0] * len(times)) for times in self._row_times]


class DelayedRowReader:
    """The same for delayed reports. An incidence is the rise of the delayed running total over its row.

    Before the start nothing was counted, and any other quantity had its first value.
    """

    def __init__(self, series: DataSeries, start: float, delay: Delay) -> None:
        self._is_count = isinstance(series.output, Count)
        self.output = replace(series.output, cumulative=True) if isinstance(series.output, Count) else series.output
        self._weights = delay.weights(series.ends[-1] - start)
        edges = np.unique(np.append(series.ends, series.begins if series.is_incidence else []))
        self._ends = np.searchsorted(edges, series.ends)
        self._begins = np.searchsorted(edges, series.begins) if series.is_incidence else None
        lagged = (edges - self._weights.lags[:, None]).round(TIME_DECIMALS)  # lags by edges
        self._is_before_start, self._lagged = lagged <= start, np.maximum(lagged, start)
        self.times = np.unique(self._lagged)

    def locate(self, grid: np.ndarray) -> None:
        self._positions = np.searchsorted(grid, self._lagged)
        if self._is_count:
            self._positions[self._is_before_start] = -1  # where a 0 is put

    def __call__(self, output: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._weighted(output, self._weights(values))

    def _weighted(self, output: np.ndarray, weights: np.ndarray) -> np.ndarray:
        lags, edges = self._positions.shape
        padded, sums = np.zeros((output.shape[1] + 1, *output.shape[2:])), []
        for run, run_weights in zip(output, weights, strict=True):  # all at once would take too much memory
            padded[:-1] = run
            sums.append(run_weights @ padded.take(self._positions, axis=0).reshape(lags, -1))
        at_edges = np.reshape(sums, (len(output), edges, *output.shape[2:]))
        return at_edges[:, self._ends] - (0 if self._begins is None else at_edges[:, self._begins])

    def own_gradient(self, output: np.ndarray, values: np.ndarray) -> np.ndarray | float:
        parts = zip(self._weights.arguments.values(), self._weights.derivatives(values), strict=True)
        return sum(
            self._weighted(output, derivative)[:, :, None] * argument.gradient(values)[:, None, :]
            for argument, derivative in parts
        )

    def terms(self, values: Sequence[Traced]) -> list[Terms]:
        weights = self._weights.traced(values)
        added = self._terms_at(self._ends, weights)
        if self._begins is None:
            return added
        taken = self._terms_at(self._begins, [-weight for weight in weights])
        return [([*a[0], *b[0]], [*a[1], *b[1]]) for a, b in zip(added, taken, strict=True)]

    def _terms_at(self, edges: np.ndarray, weights: Sequence[Operand]) -> list[Terms]:
        """The lags that reach before the start come last, and for a count are left out."""
        times = [positions[positions >= 0].tolist() for positions in self._positions.T[edges]]
        return [(row, weights[: len(row)]) for row in times]
