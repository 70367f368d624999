"""A log posterior's formulas as machine code, and its data as the tables that the kernel reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartments.equations.differentiation import cotangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.tracing import Operand, Traced, inputs, traced
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.noise import Noise, has_formula, trace_noise
from compartments.fitting.samplers.native import layout
from compartments.fitting.samplers.reparameterization import FEATURES, features_of
from compartments.simulation.native.jit import JitModule, compile_module
from compartments.simulation.native.llvm_ir import Emitter, Place


@dataclass(frozen=True, eq=False)
class CompiledFunction:
    """`void f(work, state, out)` on plain doubles, which needs `rows` of them in `work`."""

    module: JitModule
    rows: int

    @cached_property
    def address(self) -> int:
        return self.module.address("f")


def can_compile(log_posterior: LogPosterior) -> bool:
    """Whether every prior and noise has a formula, and every series is read from one run."""
    likelihood = log_posterior.likelihood
    return (
        not log_posterior.log_prior.without_formula
        and all(has_formula(series.noise) for series in likelihood.series)
        and likelihood.forward_model.bound_positions is not None
    )


class Formulas:
    """What the densities of all chains share. Each function is compiled when it is first needed."""

    def __init__(self, log_posterior: LogPosterior) -> None:
        self._log_posterior, self._graph = log_posterior, ExpressionGraph()
        transformation, likelihood = log_posterior.transformation, log_posterior.likelihood
        self._points = inputs(self._graph, "state", len(transformation.offset))
        rescaling = log_posterior.rescaling
        points, log_determinant = rescaling.traced(self._points) if rescaling else (self._points, 0.0)
        transformed = [transformation.column(i).with_jacobian(point) for i, point in enumerate(points)]
        values = [traced(self._graph, value) for value, _, _ in transformed]
        log_prior = log_posterior.log_prior.formula(values) + log_determinant
        log_prior = log_prior + sum(
            np.log(np.abs(transformed[i][1])) for i in np.flatnonzero(log_posterior.adjusted).tolist()
        )
        self._rows = likelihood.row_formulas(values)
        leading = [log_prior, *(values[column] for column in likelihood.forward_model.columns)]
        used = [entry for row in self._rows for entry in (row.reporting, row.scale, *row.weights)]
        formulas = list(dict.fromkeys(entry.node for entry in used if isinstance(entry, Traced)))
        constants = list(dict.fromkeys(float(e) for e in used if e is not None and not isinstance(e, Traced)))
        self._nodes = [*(traced(self._graph, entry).node for entry in leading), *formulas]
        self._formula_columns = {node: column for column, node in enumerate(formulas, len(leading))}
        self._constant_columns = {number: column for column, number in enumerate(constants, len(self._nodes))}
        self.initial_coefficients = np.array([*np.zeros(len(self._nodes)), *constants, 0.0])
        self._data: dict[bool, layout.Data] = {}
        self._noises: dict[tuple[type[Noise], bool], CompiledFunction] = {}

    @cached_property
    def coefficients(self) -> CompiledFunction:
        """From a point to the coefficients that are not constant."""
        return _compile(self._graph, self._nodes, len(self.initial_coefficients))

    @cached_property
    def pull_back(self) -> CompiledFunction:
        """From a point, and the derivatives by the coefficients in `work`, to the derivatives by the point."""
        graph, points = self._graph, [point.node for point in self._points]
        weighted = [(node, graph.input("value", column)) for column, node in enumerate(self._nodes)]
        gradient = cotangents(graph, weighted, points, rising=points)
        return _compile(graph, gradient, len(self.initial_coefficients))

    @cached_property
    def ridge(self) -> CompiledFunction:
        """From a point, and a shear's weights in `work`, to the gradient of its sum of features and then that sum."""
        graph, dimension = self._graph, len(self._points)
        weights = inputs(graph, "value", FEATURES * dimension)
        normals = []
        total: Operand = 0.0
        for column, point in enumerate(self._points):
            transformed = self._log_posterior.transformation.column(column).with_jacobian(point)
            features, derivatives = features_of(point, *transformed)
            total = total + sum(w * f for w, f in zip(weights[column::dimension], features, strict=True))
            normals.append(sum(w * d for w, d in zip(weights[column::dimension], derivatives, strict=True)))
        return _compile(graph, [traced(graph, result).node for result in (*normals, total)], len(weights))

    @property
    def noise_rows(self) -> int:
        """The most rows of `work` that a noise's function in `data` needs."""
        return max(function.rows for function in self._noises.values())

    def data(self, gradient: bool) -> layout.Data:
        """The tables, with noise functions that give their derivatives too if `gradient`."""
        if gradient not in self._data:
            self._data[gradient] = self._tables(gradient)
        return self._data[gradient]

    def _tables(self, gradient: bool) -> layout.Data:
        likelihood = self._log_posterior.likelihood
        addresses, constant = [], 0.0
        for series in likelihood.series:
            noise, key = trace_noise(type(series.noise)), (type(series.noise), gradient)
            if key not in self._noises:
                self._noises[key] = _compile(noise.graph, [noise.kernel, *(noise.score if gradient else ())], 0)
            addresses += [self._noises[key].address] * len(series.values)
            of_data = NumpyFunction(noise.graph, [noise.of_data])((), 0.0, state=[series.values])[0]
            constant += np.broadcast_to(of_data, series.values.shape).sum()
        rows, terms = [], list[tuple[int, int, int]]()
        for row, address in zip(self._rows, addresses, strict=True):
            first = len(terms)
            terms += [(row.output, t, self._column(weight)) for t, weight in zip(row.times, row.weights, strict=True)]
            rows.append((first, len(terms), self._column(row.reporting), self._column(row.scale), address))
        return layout.Data(
            y=np.concatenate([series.values for series in likelihood.series], dtype=float),
            rows=np.array(rows, dtype=np.int64),
            terms=np.array(terms, dtype=np.int64).reshape(-1, 3),
            numbers=np.array([constant, likelihood.min_sd if likelihood.least_squares else 0.0]),
        )

    def _column(self, entry: Operand | None) -> int:
        """Where a number is among the coefficients."""
        if entry is None:
            return len(self.initial_coefficients) - 1
        return self._formula_columns[entry.node] if isinstance(entry, Traced) else self._constant_columns[float(entry)]


def _compile(graph: ExpressionGraph, outputs: Sequence[int], reserved: int) -> CompiledFunction:
    """A function of the "state" inputs, and of the "value" inputs, which are among the `reserved` rows of `work`."""
    given: dict[int, Place] = {}
    for node in graph.needed(outputs):
        if graph.nodes[node].op == "input":
            bank, position = graph.nodes[node].data
            given[node] = ("state" if bank == "state" else "work", position)
    emitter = Emitter(graph, 1, reserved)
    emitter.function("f", [(node, ("out", row)) for row, node in enumerate(outputs)], given)
    return CompiledFunction(compile_module(emitter.module()), emitter.rows)
