"""The two compiled solvers, one explicit and one for stiff runs. The integration itself is in `integrator`."""

from collections.abc import Callable
from functools import cache

import numpy as np

from compartments.simulation.native import abi
from compartments.simulation.native.availability import compiling
from compartments.simulation.native.bound_call import BoundCall, BoundRun
from compartments.simulation.native.compiled_program import CompiledProgram
from compartments.simulation.native.kernel_cache import compile_once
from compartments.simulation.solvers.problem import BatchProblem, BatchResult
from compartments.simulation.solvers.protocol import Capability
from compartments.simulation.tolerances import MAX_STEPS, instant, zero_margin
from compartments.structure.features import Feature

KernelArguments = tuple[CompiledProgram, tuple[np.ndarray, ...]]

# The explicit steps that a stiff run may take before Rodas5P, whose steps cost several times more, is surely quicker.
# A large model with forward sensitivities gets more, as its linear algebra then costs far more.
# So does one with fixed stays, whose next solver is not compiled.
_STIFF_STEPS, _STIFF_STEPS_IF_LARGE, _LARGE = 40_000, 400_000, 100
# A user reads this only where a step budget leaves no other solver to try.
_UNFINISHED = "The run is too stiff for a quick search, or cannot be finished."


class _CompiledSolver:
    """Eight runs at a time, in machine code."""

    features = frozenset({Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.TRIGGERS})
    capabilities = Capability.PEAKS | Capability.FORWARD_SENSITIVITIES
    is_stiff: bool

    def _arguments(self, problem: BatchProblem, gradients: bool) -> KernelArguments:
        return problem.cached(
            ("kernel", self.is_stiff, gradients), lambda: kernel_arguments(problem, gradients, stiff=self.is_stiff)
        )

    def solve(self, problem: BatchProblem, values: np.ndarray, gradients: bool, halt: np.ndarray) -> BatchResult:
        """See `Solver.solve`."""
        code, fixed = self._arguments(problem, gradients)
        directions, copies = (problem.spec.directions, 2) if gradients else (1, 1)
        runs = len(values) * directions
        observed = np.empty((copies * len(problem.observed), runs, len(problem.spec.times)))
        peaks, done = np.empty((copies * len(problem.peaked), runs, 2)), np.empty(runs, dtype=bool)
        failed: dict[int, str] = {}
        if compiled_kernel()(*fixed, values, observed, peaks, done, halt, np.zeros(code.workspace_size)):
            unfinished = np.flatnonzero(~done.reshape(-1, directions).all(axis=1))
            failed = dict.fromkeys(unfinished.tolist(), _UNFINISHED)
        if gradients:
            return problem.read_with_gradients(observed, peaks, failed)
        return problem.read(values, observed, peaks, failed, halt)

    def bind(self, problem: BatchProblem, rows: int, gradients: bool) -> BoundRun:
        """See `NativeSolver.bind`."""
        code, fixed = self._arguments(problem, gradients)
        runs, copies = (rows * problem.spec.directions, 2) if gradients else (rows, 1)
        values = np.zeros((rows, len(problem.columns)))
        observed = np.zeros((copies * len(problem.observed), runs, len(problem.spec.times)))
        peaks, done = np.zeros((copies * len(problem.peaked), runs, 2)), np.zeros(runs, dtype=bool)
        halt, memory = np.zeros(1, dtype=bool), np.zeros(code.workspace_size)
        solve = BoundCall(compiled_kernel(), *fixed, values, observed, peaks, done, halt, memory)
        return BoundRun(values, observed, done, solve)


class Tsit5(_CompiledSolver):
    """Tsitouras's explicit Runge-Kutta method. It gives up on a run that is stiff."""

    features = _CompiledSolver.features | {Feature.FIXED_STAYS}
    capabilities = _CompiledSolver.capabilities | Capability.STEP_BUDGET
    is_stiff = False


class Rodas5P(_CompiledSolver):
    """Steinebach's Rosenbrock method on the exact Jacobian."""

    features = _CompiledSolver.features | {Feature.FRACTIONAL_ORDER}
    is_stiff = True


def kernel_arguments(problem: BatchProblem, gradients: bool, *, stiff: bool = False) -> KernelArguments:
    """The machine code, and the kernel's arguments that are the same in every call."""
    spec, code = problem.spec, problem.compiled(gradients, stiff)
    settings = np.zeros(abi.SETTINGS)
    settings[[abi.FIRST_TIME, abi.LAST_TIME]] = spec.start, spec.times[-1]
    settings[abi.INSTANT] = instant(spec.start, spec.times[-1])
    settings[[abi.RTOL, abi.MARGIN]] = spec.rtol, zero_margin(spec.rtol)
    settings[[abi.DIRECTIONS, abi.MAX_STEPS]] = spec.directions, spec.budget or MAX_STEPS
    is_large = gradients and code.header[abi.PRIMAL] > _LARGE
    settings[abi.STIFF_STEPS] = _STIFF_STEPS_IF_LARGE if is_large or code.header[abi.HISTORY] else _STIFF_STEPS
    times = np.append(spec.times, np.inf)
    return code, (code.header, code.floors, settings, times, problem.defaults, problem.columns, problem.bounds)


@cache
@compiling()
def compiled_kernel() -> Callable[..., int]:
    """`integrator.integrate` as machine code."""
    from numba import types

    from compartments.simulation.solvers.integrator import integrate

    floats, integers, flags = types.float64[::1], types.int64[::1], types.boolean[::1]
    table, blocks = types.Array(types.float64, 2, "C", readonly=True), types.float64[:, :, ::1]
    signature = (integers, floats, floats, floats, floats, integers, table, table, blocks, blocks, flags, flags, floats)
    return compile_once(integrate, signature, "the solver", _nrt=False)
