"""The log-likelihood: the forward model's expected values, scored by each series' noise.

Everything here takes parameter values as runs by estimated names. It knows nothing of priors, optimisers or samplers.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from compartments.equations.tracing import Operand, Traced
from compartments.fitting.noise import Scale
from compartments.fitting.observation_times import DataSeries
from compartments.fitting.reporting import Reporting
from compartments.fitting.row_readers import DelayedRowReader, RowReader
from compartments.fitting.row_values import RowValues
from compartments.simulation.batch import prepare
from compartments.simulation.native.bound_call import BoundRun
from compartments.simulation.solvers.problem import BatchResult
from compartments.structure.quantities import Count, Extreme
from compartments.structure.system import System

_SEARCH_RTOL, _PRECISE_RTOL = 1e-6, 1e-10
_MOST_OUTPUTS = 10_000_000  # runs times output times that are held at once
_PEAK_TIMES = 201  # at which a run is read for its peak
_NEGLIGIBLE_MEAN = 1e-12  # as a share of a series' peak. Less is the solver's error, which weights would magnify.
_NEGATIVE_MEAN = -1e-6  # likewise. Less is no error of the solver's: the incidence of a fractional model can be so


def is_below_zero(mean: np.ndarray) -> np.ndarray:
    """Whether each expected value, by runs by rows, is truly negative."""
    return mean < _NEGATIVE_MEAN * np.abs(mean).max(axis=1, keepdims=True)


class RowFormula(NamedTuple):
    """How a row of data arises, for the compiled density. Each Operand is a number or a formula in the values.

    Its mean is `reporting` times the sum of `weights` times a BoundRun's `output` at the positions `times`.
    """

    output: int
    times: Sequence[int]
    weights: Sequence[Operand]
    reporting: Operand
    scale: Operand | None  # None is the unknown sd of least squares


@dataclass(eq=False)
class ForwardModel:
    """The expected data: an array of runs by rows for each series, NaN for a failed run. It alone calls the solver."""

    system: System
    names: Sequence[str]
    series: Sequence[DataSeries]
    reporting: Sequence[Reporting]
    start: float
    rtol: float = _SEARCH_RTOL
    max_steps: int | None = None

    def __post_init__(self) -> None:
        self.last_failure = ""
        self.columns = np.flatnonzero([self.system.knows(name) for name in self.names])
        inputs = [self.names[column] for column in self.columns.tolist()]
        make_batch = partial(prepare, self.system, inputs, start=self.start, rtol=self.rtol, budget=self.max_steps)
        self._factors = [each.factors(series) for series, each in zip(self.series, self.reporting, strict=True)]
        self._readers = [self._reader(*pair) for pair in zip(self.series, self.reporting, strict=True)]
        readers = [reader for reader in self._readers if reader is not None]
        grid = np.unique(np.concatenate([[], *(reader.times for reader in readers)]))
        for reader in readers:
            reader.locate(grid)
        self._batch = make_batch([reader.output for reader in readers], grid) if readers else None
        self._most_runs = _MOST_OUTPUTS // (len(grid) + 1) + 1
        # An observed peak is the peak so far, so each row has a run of its own.
        self._peak_batches = {
            position: [make_batch([series.output], _peak_times(series.output, self.start, end)) for end in series.ends]
            for position, series in enumerate(self.series)
            if isinstance(series.output, Extreme)
        }

    def _reader(self, series: DataSeries, reporting: Reporting) -> RowReader | DelayedRowReader | None:
        if reporting.delay is not None:
            return DelayedRowReader(series, self.start, reporting.delay)
        return None if isinstance(series.output, Extreme) else RowReader(series, self.start)

    def __call__(self, values: np.ndarray, executor: Executor | None = None) -> list[np.ndarray]:
        if len(values) > self._most_runs:
            halves = [self(half, executor) for half in np.array_split(values, 2)]
            return [np.concatenate(pair) for pair in zip(*halves, strict=True)]
        inputs = values[:, self.columns]
        outputs = iter(self._record_failure(self._batch.run(inputs, executor=executor)).outputs if self._batch else ())
        means = []
        for position, (read, factor) in enumerate(zip(self._readers, self._factors, strict=True)):
            if read is None:
                peaks = [self._record_failure(b.run(inputs, executor=executor)) for b in self._peak_batches[position]]
                mean = np.column_stack([peak.outputs[0] for peak in peaks])
            else:
                mean = read(next(outputs), values)
            means.append(mean if factor.constant == 1 else mean * factor(values))
        return means

    def with_gradients(self, values: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The means, and their derivatives as runs by rows by names, from the forward sensitivity equations."""
        inputs = values[:, self.columns]
        solved = self._record_failure(self._batch.run_with_gradients(inputs)) if self._batch else None
        outputs = iter(zip(solved.outputs, solved.gradients or (), strict=True) if solved else ())
        means, gradients = [], []
        for position, (read, factor) in enumerate(zip(self._readers, self._factors, strict=True)):
            gradient = np.zeros((len(values), len(self.series[position].ends), values.shape[1]))
            if read is None:
                peaks = [self._record_failure(b.run_with_gradients(inputs)) for b in self._peak_batches[position]]
                mean = np.column_stack([peak.outputs[0] for peak in peaks])
                gradient[:, :, self.columns] = np.stack([peak.gradients[0] for peak in peaks if peak.gradients], axis=1)
            else:
                output, by_inputs = next(outputs)
                mean = read(output, values)
                gradient[:, :, self.columns] = read(by_inputs, values)
                gradient += read.own_gradient(output, values)
            if factor.constant != 1:
                share = np.asarray(factor(values))
                gradient *= share[..., None]
                gradient += mean[:, :, None] * factor.gradient(values)
                mean = mean * share
            means.append(mean)
            gradients.append(gradient)
        return means, gradients

    @property
    def bound_positions(self) -> list[int] | None:
        """Where each series is among the outputs of `bind`. None if one run does not give them all."""
        return None if self._batch is None or self._peak_batches else self._batch.bound_positions

    def bind(self, count: int, gradients: bool) -> Iterator[BoundRun]:
        """The solvers that machine code can call, in the order to try them. None if threads would be quicker."""
        if self._batch is None or self._batch.is_worth_threads(count):
            return iter(())
        return self._batch.bind(count, gradients and len(self.columns) > 0)

    def row_formulas(self, position: int, values: Sequence[Traced]) -> list[RowFormula]:
        """The rows of one series on the graph of `values`, as yet without a scale."""
        reader, outputs = self._readers[position], self.bound_positions
        assert reader is not None and outputs is not None
        terms = reader.terms(values)
        factors = self._factors[position].traced(values, len(terms))
        return [RowFormula(outputs[position], *row, factor, None) for row, factor in zip(terms, factors, strict=True)]

    def _record_failure(self, solved: BatchResult) -> BatchResult:
        if solved.failed:
            self.last_failure = str(next(iter(solved.failed.values())))
        return solved


def _peak_times(peak: Extreme, start: float, end: float) -> np.ndarray:
    if isinstance(peak.of, Count) and not peak.of.cumulative:  # the count in each unit of time
        return np.append(np.arange(start + 1, end, 1.0), end)
    return np.unique(np.linspace(start, end, _PEAK_TIMES))


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """The log probability of the data. A noise scale of None is the unknown sd of least squares."""

    forward_model: ForwardModel
    noise_scales: Sequence[RowValues | None]

    @property
    def series(self) -> Sequence[DataSeries]:
        return self.forward_model.series

    @cached_property
    def precise(self) -> "LogLikelihood":
        """The same, with a tolerance fine enough for finite differences and ranks."""
        return replace(self, forward_model=replace(self.forward_model, rtol=_PRECISE_RTOL, max_steps=None))

    @cached_property
    def step_limited(self) -> "LogLikelihood":
        """The same, but a very stiff run fails at once. Most of those that a search meets are absurd."""
        max_steps = 2000 + 3 * self.size
        return replace(self, forward_model=replace(self.forward_model, rtol=_SEARCH_RTOL, max_steps=max_steps))

    @cached_property
    def size(self) -> int:
        """How many values were observed."""
        return sum(len(series.values) for series in self.series)

    @cached_property
    def least_squares(self) -> list[int]:
        """The positions of the series that share the unknown sd."""
        return [position for position, scale in enumerate(self.noise_scales) if scale is None]

    @property
    def is_least_squares(self) -> bool:
        return len(self.least_squares) == len(self.series)

    @cached_property
    def least_squares_size(self) -> int:
        return sum(len(self.series[position].values) for position in self.least_squares)

    @cached_property
    def min_sd(self) -> float:
        """A misfit below the solver's own error means nothing, and one of 0 has no logarithm."""
        return 1e-9 * (max(np.abs(self.series[position].values).max() for position in self.least_squares) or 1)

    def _most_likely_sd(self, means: Sequence[np.ndarray]) -> np.ndarray:
        """Putting this in gives the same function as integrating the sd out under a 1/sd prior."""
        squares = sum(((self.series[i].values - means[i]) ** 2).sum(axis=1) for i in self.least_squares)
        return np.maximum(np.sqrt(squares / self.least_squares_size), self.min_sd)[:, None]

    def scales(self, values: np.ndarray, means: Sequence[np.ndarray]) -> list[Scale]:
        """The scale of each series' noise."""
        shared_sd = self._most_likely_sd(means) if self.least_squares else np.nan
        return [shared_sd if scale is None else scale(values) for scale in self.noise_scales]

    def __call__(self, values: np.ndarray, executor: Executor | None = None) -> np.ndarray:
        """The log-likelihood of each run, which is NaN if the model could not be solved."""
        means = self.forward_model(values, executor)
        total = np.zeros(len(values))
        for series, mean, scale in zip(self.series, means, self.scales(values, means), strict=True):
            total += series.noise.log_density(series.values, mean, scale).sum(axis=1)
        return total

    @np.errstate(all="ignore")
    def pointwise(self, chains: np.ndarray) -> list[np.ndarray]:
        """Each series' log-likelihoods as chains by draws by rows, for a posterior as chains by draws by names."""
        values = chains.reshape(-1, chains.shape[2])
        moved = np.append(True, (values[1:] != values[:-1]).any(axis=1))  # a rejected move repeats the draw
        means = [mean[np.cumsum(moved) - 1] for mean in self.forward_model(values[moved])]
        scales, size = self.scales(values, means), self.least_squares_size
        if size:  # The sd was integrated out. Given the rest, its square is scaled inverse chi-squared.
            spread = np.sqrt(size / np.random.default_rng(0).chisquare(size, (len(values), 1)))
            scales = [scale * spread if i in self.least_squares else scale for i, scale in enumerate(scales)]
        return [
            series.noise.log_density(series.values, mean, scale).reshape(*chains.shape[:2], -1)
            for series, mean, scale in zip(self.series, means, scales, strict=True)
        ]

    def row_formulas(self, values: Sequence[Traced]) -> list[RowFormula]:
        """Every row of every series, on the graph of `values`. It must say what `__call__` does."""
        formulas = []
        for position, scale in enumerate(self.noise_scales):
            rows = self.forward_model.row_formulas(position, values)
            scales = [None] * len(rows) if scale is None else scale.traced(values, len(rows))
            formulas += [row._replace(scale=row_scale) for row, row_scale in zip(rows, scales, strict=True)]
        return formulas

    def with_gradient(
        self, values: np.ndarray, *, sensitivities: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient and, if asked, weighted sensitivities A: AᵀA is the Fisher information."""
        means, mean_gradients = self.forward_model.with_gradients(values)
        total, gradient = np.zeros(len(values)), np.zeros(values.shape)
        blocks = [np.empty((len(values), 0, values.shape[1]))]
        scales, reporting = self.scales(values, means), self.forward_model.reporting
        for series, mean, mean_gradient, scale, formula, reported in zip(
            self.series, means, mean_gradients, scales, self.noise_scales, reporting, strict=True
        ):
            total += series.noise.log_density(series.values, mean, scale).sum(axis=1)
            by_mean, by_scale = series.noise._score(series.values, mean, scale)
            gradient += (by_mean[:, None, :] @ mean_gradient)[:, 0]
            scale_gradient = formula.gradient(values) if formula is not None and formula.parts else None
            if scale_gradient is not None:
                gradient += (by_scale[:, :, None] * scale_gradient).sum(axis=1)
            if sensitivities:
                floored = np.maximum(mean, _NEGLIGIBLE_MEAN * mean.max(axis=1, keepdims=True))
                floored = np.where(is_below_zero(mean), mean, floored)  # where counts say nothing of small changes
                on_mean, on_scale = series.noise._fisher_information(floored, scale)
                if reported.delay is not None and series.noise._counts:
                    # Where reports are about to begin, the expected information is infinite, but none is observed.
                    on_mean = np.where((np.cumsum(series.values) == 0) & (mean < 1), 0.0, on_mean)
                blocks.append(np.sqrt(on_mean)[:, :, None] * mean_gradient)
                if scale_gradient is not None:
                    on_scale = on_scale.sum(axis=1, keepdims=True) if scale_gradient.shape[1] == 1 else on_scale
                    blocks.append(np.sqrt(on_scale)[:, :, None] * scale_gradient)
        return total, gradient, np.concatenate(blocks, axis=1) if sensitivities else blocks[0]

    @np.errstate(all="ignore")
    def sensitivities(self, values: np.ndarray) -> np.ndarray:
        """The weighted sensitivity matrix of each run."""
        return self.with_gradient(values, sensitivities=True)[2]
