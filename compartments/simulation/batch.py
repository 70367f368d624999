"""Many runs of one model that differ in some of its values.

A run goes to each solver in turn that supports the model and the outputs, until one finishes it.
Gradients come from the forward sensitivity equations or the adjoint, whichever costs less, or by finite differences
where those cannot serve.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from compartments.equations.finite_differences import finite_differences
from compartments.equations.memory import without_empty_stays
from compartments.errors import ModelError
from compartments.simulation.native.abi import LANES
from compartments.simulation.native.availability import CompilationError, warn_of_fallback
from compartments.simulation.native.bound_call import BoundRun
from compartments.simulation.outputs import output_of, several
from compartments.simulation.parallel import run_chunks
from compartments.simulation.settings import checked_rtol, output_times, require_memory_for_runs
from compartments.simulation.solvers.adjoint import (
    Adjoint,
    OutputWeights,
    adjoint_is_quicker,
    supports_adjoint,
    weighted_gradients,
)
from compartments.simulation.solvers.problem import BatchProblem, BatchResult, BatchSpecification, is_level_peak
from compartments.simulation.solvers.protocol import Capability, NativeSolver, Solver
from compartments.simulation.solvers.selection import BATCH_SOLVERS, DENSE_SOLVERS, supporting
from compartments.structure.argument_types import Quantities, Times
from compartments.structure.old_names import with_inputs
from compartments.structure.quantities import Extreme, Output
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import System

DEFAULT_RTOL = 1e-8
_SMALL_CALL = 50_000  # runs times operations: below this, threads cost more than they save
_NUMBERS_PER_OPERATION = 50  # that can be written in the time of one
_LOCAL_CHUNK, _REMOTE_CHUNK = 100_000, 2_000_000  # the most numbers in a chunk's result
# Finite differences: the relative step, the runs' tolerance, and how many times more steps that is allowed.
_DIFFERENCE_STEP, _PRECISE_RTOL, _PRECISE_BUDGET = 1e-4, 1e-12, 20
_NO_EQUILIBRIUM = "No stable endemic state was found to start from at these values. R0 may be below 1."
_NEVER_HALT = np.zeros(1, dtype=bool)


def prepare(
    system: System,
    inputs: Iterable[str | Parameter | Compartment],
    outputs: Quantities | Iterable[Output],
    times: Times,
    *,
    start: float = 0,
    rtol: float | None = None,
    directions: int | None = None,
    budget: int | None = None,
) -> "Batch":
    """A Batch in which `inputs`, which are parameters and compartments' initial values, vary from run to run.

    Gradients are with respect to the first `directions` of the inputs, by default all. With a `budget` of steps,
    a run that the kernel does not finish within it simply fails, which suits a search that visits absurd values.
    """
    system, inputs = with_inputs(system, inputs)
    structure = system.structure
    symbols = [structure.find(key, (Parameter, Compartment), "parameter or compartment") for key in inputs]
    for symbol, count in Counter(symbols).items():
        if count > 1:
            raise ModelError(f"{symbol} is given twice among the values that vary. Keep one.")
        if symbol in structure.schedules:
            raise ModelError(
                f"{symbol} follows a schedule, so one number for each run would wipe that out. Make the schedule's "
                f"levels parameters and vary those, or drop the schedule with with_values({symbol}=...)."
            )
    names = tuple(symbol.name for symbol in symbols)
    resolved = tuple(output_of(system, quantity, names) for quantity in several(outputs))
    grid, directions = output_times(times, start), len(names) if directions is None else directions
    system.require_start(start)
    rtol = checked_rtol(rtol, DEFAULT_RTOL)
    system = without_empty_stays(system, names)
    system.require_free(names)
    kind = Batch if system.equilibrium is None else EquilibriumBatch
    return kind(BatchSpecification(system, names, resolved, grid, float(start), rtol, directions, budget))


class Batch:
    """Runs rows of values. It pickles, and any number of threads may call it at once."""

    def __init__(self, spec: BatchSpecification) -> None:
        self.spec = spec
        self._problem = problem = BatchProblem(spec)
        self._solvers = self._solvers_with(Capability(0))
        if not self._solvers:
            raise ModelError(f"No solver finds peaks in a model like {spec.system.name!r}. Ask for the whole curve.")
        self._operations = len(spec.system.structure.transfers) + len(problem.program.graph.nodes)
        self._numbers_per_run = len(problem.observed) * len(spec.times) + 2 * len(problem.peaked)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.spec,)

    def run(self, values: ArrayLike, *, executor: Executor | None = None, progress: bool | None = False) -> BatchResult:
        """The outputs for each row of `values`, which is runs by inputs."""
        return self._run(values, False, executor, progress)

    def run_with_gradients(
        self, values: ArrayLike, *, executor: Executor | None = None, progress: bool | None = False
    ) -> BatchResult:
        """The outputs, and their derivatives with respect to each input."""
        if self.spec.directions:
            return self._run(values, True, executor, progress)
        result = self.run(values, executor=executor, progress=progress)
        return replace(result, gradients=[np.empty((*array.shape, 0)) for array in result.outputs])

    def bind(self, rows: int, gradients: bool) -> Iterator[BoundRun]:
        """The solvers that machine code can call, in the order to try them. Each is compiled when it is reached."""
        if gradients and rows == 1 and self._has_adjoint and adjoint_is_quicker(self.spec.directions, 1):
            yield Adjoint().bind_one(self._problem)
        for solver in self._sensitivity_solvers if gradients else self._solvers:
            if isinstance(solver, NativeSolver):
                yield solver.bind(self._problem, rows, gradients)

    def is_worth_threads(self, rows: int) -> bool:
        """Whether so many runs take long enough to share among the cores, as `run` does and a BoundRun does not."""
        return rows > LANES and rows * self._operations >= _SMALL_CALL

    @property
    def bound_positions(self) -> list[int] | None:
        """Where each output is among those of a `BoundRun`. None if some take more work, as peaks do."""
        observed = self._problem.observed
        if not all(output in observed for output in self.spec.outputs):
            return None
        return [observed.index(output) for output in self.spec.outputs]

    def run_with_weighted_gradient(self, values: ArrayLike, weigh: OutputWeights) -> tuple[BatchResult, np.ndarray]:
        """The outputs, and the gradient of one number for each run, such as a likelihood or a cost, as runs by inputs.

        `weigh(rows, outputs)` is given the outputs of some rows, which are NaN if a run failed, and gives that
        number's derivative by each. It may be asked about a row twice.
        """
        table = self._table(values)
        result = self._problem.empty_result(len(table), False)
        gradient, rows = np.empty((len(table), self.spec.directions)), list(range(len(table)))
        if self._has_adjoint and adjoint_is_quicker(self.spec.directions, 1):
            try:
                result, gradient = weighted_gradients(self._problem, table, weigh, _NEVER_HALT)
                rows = sorted(result.failed)
            except CompilationError as error:
                self._fall_back_to_scipy(error)
        if not rows:
            return result, gradient
        found = self.run_with_gradients(table[rows])
        gradient[rows] = 0
        for weight, derivatives in zip(weigh(rows, found.outputs), found.gradients or (), strict=True):
            terms = np.asarray(weight)[..., None] * derivatives
            gradient[rows] += terms.sum(axis=1) if terms.ndim == 3 else terms
        return _merged(result, rows, replace(found, gradients=None)), gradient

    def _table(self, given: ArrayLike) -> np.ndarray:
        values, inputs = np.ascontiguousarray(given, dtype=float), len(self.spec.inputs)
        if values.ndim != 2 or values.shape[1] != inputs:
            raise ModelError(f"The values must be runs by {inputs} inputs, not of shape {values.shape}.")
        return values

    @cached_property
    def _has_adjoint(self) -> bool:
        return supports_adjoint(self._problem)

    @cached_property
    def _prefers_adjoint(self) -> bool:
        """Whether it is the quicker way to every derivative of every output."""
        return adjoint_is_quicker(self.spec.directions, self._numbers_per_run) and self._has_adjoint

    def _solvers_with(self, needs: Capability) -> list[Solver]:
        """The solvers that support this model and these outputs, and have `needs` besides."""
        if self._problem.peaked:
            needs |= Capability.PEAKS
        if self._problem.has_reproduction_peak:
            needs |= Capability.REPRODUCTION_PEAKS
        able = [solver for solver in supporting(self.spec.system, BATCH_SOLVERS) if needs in solver.capabilities]
        within_budget = [solver for solver in able if Capability.STEP_BUDGET in solver.capabilities]
        return (within_budget or able[:1]) if self.spec.budget else able

    @cached_property
    def _sensitivity_solvers(self) -> list[Solver]:
        """There are none for a peak's time, a reproduction number, or a jump whose time depends on an input."""
        spec, problem = self.spec, self._problem
        if (
            any(is_level_peak(output) and output.gives_time for output in spec.outputs if isinstance(output, Extreme))
            or problem.has_reproduction_number
            or problem.program.has_moving_jump(spec.inputs[: spec.directions])
        ):
            return []
        forward = self._solvers_with(Capability.FORWARD_SENSITIVITIES)
        return [Adjoint(), *forward] if self._prefers_adjoint else forward

    @cached_property
    def _precise(self) -> "Batch":
        """The same runs, to the far tighter tolerance that finite differences need."""
        budget = _PRECISE_BUDGET * self.spec.budget if self.spec.budget else None
        return Batch(replace(self.spec, rtol=_PRECISE_RTOL, directions=0, budget=budget))

    def _run(self, given: ArrayLike, gradients: bool, executor: Executor | None, progress: bool | None) -> BatchResult:
        spec, values = self.spec, self._table(given)
        solve = self._solve_with_gradients if gradients else self._solve
        rows, copies = len(values), 1 + spec.directions if gradients else 1
        width = self._numbers_per_run * copies + 1
        passes = 1 + self._numbers_per_run if gradients and self._prefers_adjoint else copies
        cost = rows * (passes * self._operations + width // _NUMBERS_PER_OPERATION)
        if executor is None and not progress and cost < _SMALL_CALL:
            return solve(values, _NEVER_HALT)

        kept = sum(1 if isinstance(output, Extreme) else len(spec.times) for output in spec.outputs)
        require_memory_for_runs(rows, len(spec.times), copies * kept)
        result = self._problem.empty_result(rows, gradients)

        def store(first: int, last: int, part: BatchResult) -> None:
            result.fill(slice(first, last), part)
            result.failed.update({first + row: reason for row, reason in part.failed.items()})

        if executor is None:
            solve(values[:0], _NEVER_HALT)  # which compiles, so that no two threads do
        least = 1 if gradients and not self._prefers_adjoint else LANES
        most = (_LOCAL_CHUNK if executor is None else _REMOTE_CHUNK) // width
        run_chunks(solve, values, store, executor=executor, progress=progress, least=least, most=most)
        return replace(result, failed=dict(sorted(result.failed.items())))

    def _try_in_turn(self, solvers: list[Solver], values: np.ndarray, gradients: bool, halt: np.ndarray) -> BatchResult:
        """Give each solver the rows that those before it did not finish."""
        result = solvers[0].solve(self._problem, values, gradients, halt)
        for solver in solvers[1:]:
            if not result.failed or halt[0]:
                break
            rows = sorted(result.failed)
            result = _merged(result, rows, solver.solve(self._problem, values[rows], gradients, halt))
        return result

    def _solve(self, values: np.ndarray, halt: np.ndarray) -> BatchResult:
        try:
            return self._try_in_turn(self._solvers, values, False, halt)
        except CompilationError as error:
            self._fall_back_to_scipy(error)
            return self._try_in_turn(self._solvers, values, False, halt)

    def _fall_back_to_scipy(self, error: CompilationError) -> None:
        """From now on, use no machine code."""
        warn_of_fallback(str(error))
        self._solvers = [supporting(self.spec.system, DENSE_SOLVERS)[0]]
        self._sensitivity_solvers, self._has_adjoint = [], False

    def _solve_with_gradients(self, values: np.ndarray, halt: np.ndarray) -> BatchResult:
        if not self._sensitivity_solvers:
            return self._by_differences(values, halt)
        try:
            result = self._try_in_turn(self._sensitivity_solvers, values, True, halt)
        except CompilationError as error:
            self._fall_back_to_scipy(error)
            return self._by_differences(values, halt)
        if not result.failed or self.spec.budget:
            return result
        rows = sorted(result.failed)
        return _merged(result, rows, self._by_differences(values[rows], halt))

    def _by_differences(self, values: np.ndarray, halt: np.ndarray) -> BatchResult:
        """Central differences, or one-sided ones where the run on the other side fails, as it does past a bound."""
        directions = self.spec.directions
        reasons: list[str] = []

        def all_outputs(rows: np.ndarray) -> np.ndarray:
            found = self._precise._solve(rows, halt)
            reasons.extend(found.failed.values())
            return np.column_stack(found.outputs)

        centres = self._precise._solve(values, halt)
        gradients = [np.full((*array.shape, directions), np.nan) for array in centres.outputs]
        result = replace(centres, gradients=gradients)
        ends = np.cumsum([np.prod(array.shape[1:], dtype=int) for array in centres.outputs])
        for row, centre in enumerate(values):
            if row in result.failed or halt[0]:
                continue
            steps = _DIFFERENCE_STEP * np.where(centre == 0, 1e-2, np.abs(centre))[:directions]
            derivatives = finite_differences(all_outputs, centre, steps).T
            if reasons and np.isnan(derivatives).any():
                result.fail(row, f"The run has no gradient, as those on both sides of it fail. {reasons[-1]}")
                continue
            for gradient, part in zip(gradients, np.split(derivatives, ends[:-1]), strict=True):
                gradient[row] = part.reshape(gradient.shape[1:])
        return result


class EquilibriumBatch(Batch):
    """Runs that each start from the steady state of their own values. That state is more inputs to a plain batch."""

    def __init__(self, spec: BatchSpecification) -> None:
        super().__init__(spec)
        assert spec.system.equilibrium is not None
        self._start, self._has_adjoint, count = spec.system.equilibrium, False, spec.directions
        inputs = (*spec.inputs[:count], *self._start.names, *spec.inputs[count:])
        directions = count + len(self._start.names) if count else 0
        self._plain = Batch(replace(spec, inputs=inputs, directions=directions))

    def bind(self, rows: int, gradients: bool) -> Iterator[BoundRun]:
        return iter(())

    @property
    def bound_positions(self) -> list[int] | None:
        return None

    def _with_start(self, values: np.ndarray, by: Sequence[str]) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
        """The plain batch's values, the start's derivatives, and the rows that have no start."""
        levels, slopes = self._start.levels(dict(zip(self.spec.inputs, values.T, strict=True)), len(values), by)
        missing = np.flatnonzero(np.isnan(levels).any(axis=1)).tolist()
        first, rest = np.split(values, [self.spec.directions], axis=1)
        return self._plain._table(np.hstack([first, levels, rest])), slopes, dict.fromkeys(missing, _NO_EQUILIBRIUM)

    def _solve(self, values: np.ndarray, halt: np.ndarray) -> BatchResult:
        table, _, failed = self._with_start(values, ())
        result = self._plain._solve(table, halt)
        return replace(result, failed=result.failed | failed)

    def _solve_with_gradients(self, values: np.ndarray, halt: np.ndarray) -> BatchResult:
        count = self.spec.directions
        table, slopes, failed = self._with_start(values, self.spec.inputs[:count])
        result = self._problem.empty_result(len(values), True)
        rows = [row for row in range(len(values)) if row not in failed]
        found = self._plain._solve_with_gradients(table[rows], halt)
        gradients = [
            gradient[..., :count] + np.einsum("r...c,rcd->r...d", gradient[..., count:], slopes[rows])
            for gradient in found.gradients or ()
        ]
        result = _merged(result, rows, replace(found, gradients=gradients))
        return replace(result, failed=result.failed | failed).with_failures_blank()


def _merged(result: BatchResult, rows: list[int], retried: BatchResult) -> BatchResult:
    """A result whose failed rows have been tried again."""
    result.fill(rows, retried)
    return replace(result, failed={rows[row]: reason for row, reason in retried.failed.items()})
