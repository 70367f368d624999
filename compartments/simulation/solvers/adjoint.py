"""Gradients in reverse mode, whose cost does not grow with the number of values. The sweep is in `adjoint_kernel`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from math import ceil

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native import abi, adjoint_abi
from compartments.simulation.native.abi import LANES
from compartments.simulation.native.availability import compiling
from compartments.simulation.native.bound_call import BoundCall, BoundRun, ReversePass
from compartments.simulation.native.compiled_adjoint import CompiledAdjoint, compile_adjoint
from compartments.simulation.native.compiled_program import CompiledProgram
from compartments.simulation.native.kernel_cache import compile_once
from compartments.simulation.solvers.compiled import compiled_kernel, kernel_arguments
from compartments.simulation.solvers.problem import BatchProblem, BatchResult
from compartments.simulation.solvers.protocol import Capability
from compartments.structure.features import Feature
from compartments.structure.quantities import Count, Level

# From some rows of a batch and their outputs, the derivative of one number for each run by each of those outputs.
OutputWeights = Callable[[Sequence[int], list[np.ndarray]], Sequence[np.ndarray]]

# A backward sweep costs about this many runs with forward sensitivities (benchmarks/solver.py measures both).
_SWEEP_COST = 0.9
_FIRST_TAPE, _LONGEST_TAPE = 2**20, 2**25  # numbers
_BOUND_STEPS = 2000  # on a tape that cannot grow
_NO_GRADIENT = "The run has no gradient in reverse mode."
_GOLDEN = (5**0.5 - 1) / 2


class Adjoint:
    """The gradient of each output at each time by a sweep of its own, which suits few of those and many values."""

    features = frozenset({Feature.TIME_VARYING_RATES, Feature.PULSES})
    capabilities = Capability.STEP_BUDGET

    def solve(self, problem: BatchProblem, values: np.ndarray, gradients: bool, halt: np.ndarray) -> BatchResult:
        """See `Solver.solve`. It always gives gradients."""
        code, times = prepare_adjoint(problem), len(problem.spec.times)
        observed = np.empty((len(problem.observed), len(values), times))
        derivatives = np.empty((*observed.shape, problem.spec.directions))
        failed = {}
        with code.borrowed_tape() as tape:
            for first in range(0, len(values), LANES):
                rows = slice(first, first + LANES)
                observed[:, rows], done = tape.record(values[rows], halt)
                for output, time in np.ndindex(len(observed), times):
                    weights = np.zeros((len(observed), len(done), times))
                    weights[output, :, time] = 1
                    derivatives[output, rows, time] = tape.sweep(weights, done)
                failed.update({first + row: _NO_GRADIENT for row in range(len(done)) if not done[row]})
        outputs = [observed[place] for place in problem.places]
        return BatchResult(outputs, failed, [derivatives[place] for place in problem.places]).with_failures_blank()

    def bind_one(self, problem: BatchProblem) -> BoundRun:
        """One run and its sweep, for native code. The sweep fails if the run is too long for the tape."""
        code = prepare_adjoint(problem, probe=False)
        values, done = np.zeros((1, len(problem.columns))), np.zeros(1, dtype=bool)
        observed, gradient = np.zeros((len(problem.observed), 1, len(code.times))), np.zeros((1, code.directions))
        memory, weights, halt = code.new_memory(_BOUND_STEPS), np.zeros(observed.shape), np.zeros(1, dtype=bool)
        run = BoundCall(compiled_kernel(), *code.arguments, values, observed, np.empty((0, 1, 2)), done, halt, memory)
        sweep = BoundCall(compiled_sweep(), code.backward.header, code.times, weights, gradient, memory)
        return BoundRun(values, observed, done, run, ReversePass(weights, gradient, sweep))


def supports_adjoint(problem: BatchProblem) -> bool:
    """Whether all the outputs are levels and counts, and nothing jumps at a time that moves with the values."""
    spec = problem.spec
    return (
        spec.system.structure.features.keys() <= Adjoint.features
        and all(isinstance(output, Level | Count) for output in spec.outputs)
        and not problem.program.has_moving_jump(spec.inputs[: spec.directions])
    )


def adjoint_is_quicker(directions: int, sweeps: int) -> bool:
    """Whether it beats forward sensitivities even for a single run, whose directions go eight at a time."""
    return 1 + _SWEEP_COST * sweeps < ceil(directions / LANES)


def weighted_gradients(
    problem: BatchProblem, values: np.ndarray, weigh: OutputWeights, halt: np.ndarray
) -> tuple[BatchResult, np.ndarray]:
    """The outputs, and for each run the gradient of the number whose derivatives by them `weigh` gives."""
    result, gradient = problem.empty_result(len(values), False), np.empty((len(values), problem.spec.directions))
    with prepare_adjoint(problem).borrowed_tape() as tape:
        for first in range(0, len(values), LANES):
            rows = slice(first, first + LANES)
            observed, done = tape.record(values[rows], halt)
            part = BatchResult([observed[place] for place in problem.places], {})
            weights = np.zeros(observed.shape)
            for place, weight in zip(problem.places, weigh(range(len(values))[rows], part.outputs), strict=True):
                weights[place] += weight
            gradient[rows] = tape.sweep(weights, done)
            result.fill(rows, part)
            result.failed.update({first + row: _NO_GRADIENT for row in range(len(done)) if not done[row]})
    return result.with_failures_blank(), gradient


@dataclass(frozen=True, eq=False)
class AdjointCode:
    """What the two kernels need for one problem. Native code calls them as `Tape` does."""

    forward: CompiledProgram
    backward: CompiledAdjoint
    arguments: tuple[np.ndarray, ...]  # the forward kernel's first, which are the same in every call
    times: np.ndarray
    directions: int
    probe: np.ndarray  # for each value, its relative change along the direction that the step control follows
    _spare_tapes: list["Tape"] = field(default_factory=list)

    def new_memory(self, steps: int = 0) -> np.ndarray:
        """Memory for both kernels, with a tape for at least so many steps if that is not too long."""
        header = self.backward.header.tolist()
        tape = (steps * adjoint_abi.entry_rows(header[adjoint_abi.SIZE])) * LANES
        return np.zeros((header[adjoint_abi.TAPE_ROW] + 2) * LANES + min(max(tape, _FIRST_TAPE), _LONGEST_TAPE))

    @contextmanager
    def borrowed_tape(self) -> Iterator["Tape"]:
        """A tape that no other thread has. Tapes are used again, as fresh memory is slower than a run."""
        try:
            tape = self._spare_tapes.pop()
        except IndexError:
            tape = Tape(self)
        yield tape
        self._spare_tapes.append(tape)


class Tape:
    """The steps of up to eight runs, over which any number of sweeps can be made."""

    def __init__(self, code: AdjointCode) -> None:
        self._code, self._memory = code, code.new_memory()
        self._arguments: tuple[np.ndarray, ...] = ()

    def record(self, values: np.ndarray, halt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the runs observe, by runs by times, and whether each finished."""
        code, outputs = self._code, self._code.forward.header[abi.OBSERVED]
        if len(code.probe):
            varied = np.abs(values[:, : len(code.probe)])
            values = np.concatenate([values, np.where(varied > 0, varied, 1) * code.probe], axis=1)
        observed, done = np.zeros((outputs, len(values), len(code.times))), np.empty(len(values), dtype=bool)
        self._arguments = (*code.arguments, values, observed, np.empty((0, len(values), 2)), done, halt)
        if compiled_kernel()(*self._arguments, self._memory):
            observed[:, ~done] = np.nan
        return observed[: outputs // 2] if len(code.probe) else observed, done

    def sweep(self, weights: np.ndarray, done: np.ndarray) -> np.ndarray:
        """The gradient of the weighted sum of what each run observed. A run that has none is struck from `done`."""
        code = self._code
        gradient = np.full((len(done), code.directions), np.nan)
        status = compiled_sweep()(code.backward.header, code.times, weights, gradient, self._memory)
        if status < 0 and done.any() and len(longer := code.new_memory(-2 * status)) > len(self._memory):
            self._memory, finished = longer, done.copy()
            compiled_kernel()(*self._arguments, self._memory)  # which writes `done` afresh
            done &= finished
            status = compiled_sweep()(code.backward.header, code.times, weights, gradient, self._memory)
        if status:
            done &= (np.abs(gradient) < LARGEST).all(axis=1)
        return gradient


def prepare_adjoint(problem: BatchProblem, *, probe: bool = True) -> AdjointCode:
    """The machine code for a problem that `supports_adjoint`.

    Steps that suit the state may be far too long for its derivatives, as they are at an equilibrium. With `probe`, the
    run carries its forward sensitivities along one generic direction, so that the step control sees those too.
    Without, it costs a quarter less, and the gradient is exactly that of the outputs as they were computed.
    """
    return problem.cached((Adjoint, probe), lambda: _prepare(problem, probe))


def _prepare(problem: BatchProblem, probe: bool) -> AdjointCode:
    spec = problem.spec
    varied = spec.inputs[: spec.directions]
    forward, (header, floors, settings, times, defaults, columns, bounds) = kernel_arguments(problem, probe)
    backward = problem.shared(
        ("adjoint", varied, probe),
        lambda: compile_adjoint(problem.new_program(), varied, forward.workspace_size // LANES),
    )
    settings[abi.TAPE_ROW] = backward.header[adjoint_abi.TAPE_ROW]
    direction = np.empty(0)
    if probe:
        # Unequal changes of alternate signs, since equal ones in all rates would only rescale time.
        positions = np.arange(len(varied))
        direction = (-1.0) ** positions * (0.5 + positions * _GOLDEN % 1) / np.sqrt(len(varied))
        columns = np.concatenate([columns, len(defaults) + columns[: len(varied)]])
        bounds = np.column_stack([bounds, np.tile([[-np.inf], [np.inf]], len(varied))])
        bounds.flags.writeable = False
    arguments = (header, floors, settings, times, defaults, columns, bounds)
    return AdjointCode(forward, backward, arguments, np.array(spec.times), len(varied), direction)


@cache
@compiling()
def compiled_sweep() -> Callable[..., int]:
    """`adjoint_kernel.backward` as machine code."""
    from numba import types

    from compartments.simulation.solvers.adjoint_kernel import backward

    floats = types.float64[::1]
    signature = (types.int64[::1], floats, types.float64[:, :, ::1], types.float64[:, ::1], floats)
    return compile_once(backward, signature, "the solver for gradients", _nrt=False)
