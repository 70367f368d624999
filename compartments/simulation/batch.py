"""Many runs of one model that differ in some of its values, on the compiled path.

A run goes to the first of these that can finish it: the Runge-Kutta kernel, LSODA on the compiled right-hand side,
and the reference solver, which gives the reason if the run fails.
"""

import pickle
import sys
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from compartments.equations import finite_differences as differences
from compartments.equations.program import write_program
from compartments.errors import CompartmentsError, ModelError, SimulationError
from compartments.simulation.native.abi import LANES
from compartments.simulation.native.compiled_program import Code, compile_program
from compartments.simulation.native.kernel_cache import integrator
from compartments.simulation.outputs import compartment_levels, output_of, several
from compartments.simulation.parallel import run_chunks
from compartments.simulation.settings import checked_rtol, instant, output_times, require_memory, zero_margin
from compartments.structure import assembly
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import System

RTOL = 1e-8
# The steps that a stiff run may take before LSODA would be quicker: alone, and with tangents.
_STIFF_STEPS = (40_000, 400_000)
_MOST_STEPS = 2_000_000
_OVER_BUDGET = "The run is too stiff for a quick search, or cannot be finished."
_SMALL_CALL = 50_000  # runs times operations: below this, threads cost more than they save
_GOING = np.zeros(1, dtype=bool)


@dataclass(frozen=True)
class Solved:
    """For each output, runs by times, or runs alone for a peak. A failed run is NaN, and `failed` has its reason."""

    outputs: list[np.ndarray]
    failed: dict[int, str]
    gradients: list[np.ndarray] | None = None  # as `outputs`, and then by inputs


def prepare(
    system: System,
    inputs: Iterable[Any],
    outputs: Any,
    times: Any,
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
    structure = system.structure
    symbols = [structure.find(key, (Parameter, Compartment), "parameter or compartment") for key in inputs]
    for symbol in symbols:
        if symbols.count(symbol) > 1:
            raise ModelError(f"{symbol} is given twice among the values that vary. Keep one.")
        if symbol in structure.schedules:
            raise ModelError(
                f"{symbol} follows a schedule, so one number for each run would wipe that out. Make the schedule's "
                f"levels parameters and vary those, or drop the schedule with with_values({symbol}=...)."
            )
    names = tuple(symbol.name for symbol in symbols)
    resolved = tuple(output_of(system, quantity, names) for quantity in several(outputs))
    grid, directions = output_times(times, start), len(names) if directions is None else directions
    return Batch(system, names, resolved, grid, float(start), checked_rtol(rtol, RTOL), directions, budget)


class Batch:
    """Runs rows of values. It pickles, and any number of threads may call it at once."""

    def __init__(
        self,
        system: System,
        inputs: tuple[str, ...],
        outputs: tuple[Output, ...],
        times: np.ndarray,
        start: float,
        rtol: float,
        directions: int,
        budget: int | None,
    ) -> None:
        self.system, self.inputs, self.outputs = system, inputs, outputs
        self.times, self.start, self.rtol, self.directions = times, start, rtol, directions
        self.budget, structure = budget, system.structure
        symbols = [structure.symbols[name] for name in inputs]
        self._freed = frozenset(
            s.name for s in symbols if s in structure.definitions or s in structure.initial_formulas
        )
        inner = [output.of if isinstance(output, Extreme) else output for output in outputs]
        self._numbers = [part for part in inner if isinstance(part, Reproduction)]
        observed = compartment_levels(system) if self._numbers else []
        pairs = list(zip(inner, outputs, strict=True))
        kept = [part for part, output in pairs if isinstance(part, Count) or isinstance(output, Level)]
        self._observed = tuple(dict.fromkeys([*observed, *kept]))
        self._peaked = tuple(dict.fromkeys(p for p, o in pairs if isinstance(p, Level) and isinstance(o, Extreme)))
        tables = [self._peaked if isinstance(p, Level) and p is not o else self._observed for p, o in pairs]
        self._places = [table.index(p) if p in table else -1 for table, p in zip(tables, inner, strict=True)]
        self._only_reference = any(isinstance(p, Reproduction) and p is not o for p, o in pairs)
        self._key: Any = self._freed, self._observed, self._peaked
        self._program = program = structure.cached(("program", self._key), lambda: write_program(structure, *self._key))
        if any(parameter.name not in system.values for parameter in structure.inputs):
            system.require_values("Simulating", given=[*inputs, *program.unset()])
        self._operations = len(structure.transfers) + len(program.graph.nodes)
        self._base = np.array([system.values.get(name, 1.0) for name in program.names])
        self._columns = np.array([program.names.index(name) for name in inputs], dtype=np.int64)
        bounds = np.reshape([getattr(symbol, "bounds", (0, np.inf)) for symbol in symbols], (-1, 2)).T
        self._bounds = np.ascontiguousarray(np.clip(bounds, -sys.float_info.max, sys.float_info.max))
        self._bounds.flags.writeable = False
        common = [
            start,
            times[-1],
            instant(start, times[-1]),
            rtol,
            zero_margin(rtol),
            directions,
            budget or _MOST_STEPS,
        ]
        self._settings = [np.array([*common, steps]) for steps in _STIFF_STEPS]
        self._times = np.append(times, np.inf)
        self._codes: dict[bool, Code] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (
            self.system,
            self.inputs,
            self.outputs,
            self.times,
            self.start,
            self.rtol,
            self.directions,
            self.budget,
        )

    def run(self, values: Any, *, executor: Executor | None = None, progress: bool | None = False) -> Solved:
        """The outputs for each row of `values`, which is runs by inputs."""
        return self._run(values, False, executor, progress)

    def run_with_gradients(
        self, values: Any, *, executor: Executor | None = None, progress: bool | None = False
    ) -> Solved:
        """The outputs, and their derivatives with respect to each input."""
        if self.directions:
            return self._run(values, True, executor, progress)
        solved = self.run(values, executor=executor, progress=progress)
        return Solved(solved.outputs, solved.failed, [np.empty((*array.shape, 0)) for array in solved.outputs])

    def _run(self, values: Any, gradients: bool, executor: Executor | None, progress: bool | None) -> Solved:
        values = np.ascontiguousarray(values, dtype=float)
        if values.ndim != 2 or values.shape[1] != len(self.inputs):
            raise ModelError(f"The values must be runs by {len(self.inputs)} inputs, not of shape {values.shape}.")
        rows, each = len(values), 1 + gradients * self.directions
        width = (len(self._observed) * len(self.times) + 2 * len(self._peaked)) * each + 1
        if executor is None and not progress and rows * (each * self._operations + width // 50) < _SMALL_CALL:
            return self._chunk(values, gradients, _GOING)
        shapes = [() if isinstance(output, Extreme) else (len(self.times),) for output in self.outputs]
        require_memory(
            rows * each * sum(len(self.times) if shape else 1 for shape in shapes),
            f"The result of {rows:,} runs at {len(self.times):,} times",
            "Ask for fewer runs or times, or keep only what you need with outputs=.",
        )
        slopes = [np.empty((rows, *shape, each - 1)) for shape in shapes] if gradients else None
        solved = Solved([np.empty((rows, *shape)) for shape in shapes], {}, slopes)

        def store(first: int, last: int, part: Solved) -> None:
            for whole, piece in zip(_arrays(solved), _arrays(part), strict=True):
                whole[first:last] = piece
            solved.failed.update({first + row: reason for row, reason in part.failed.items()})

        if executor is None:
            self._code(gradients and not self._needs_differences)
            integrator()
        work = partial(_work, _Parcel(self))
        run_chunks(
            rows,
            lambda first, last: partial(work, values[first:last], gradients),
            store,
            executor=executor,
            progress=progress,
            least=1 if gradients else LANES,
            most=(100_000 if executor is None else 2_000_000) // width,
        )
        return Solved(solved.outputs, dict(sorted(solved.failed.items())), slopes)

    def _code(self, tangents: bool) -> Code:
        if tangents not in self._codes:
            structure = self.system.structure

            def make() -> Code:  # on a graph of its own if it adds to it, since other threads may be reading this one
                program = write_program(structure, *self._key) if tangents else self._program
                return compile_program(structure, program, tangents=tangents)

            self._codes[tangents] = structure.cached(("machine code", self._key, tangents), make)
        return self._codes[tangents]

    @cached_property
    def _needs_differences(self) -> bool:
        timed = any(isinstance(o, Extreme) and o.gives_time and isinstance(o.of, Level) for o in self.outputs)
        return timed or bool(self._numbers) or self._program.has_moving_jump(self.inputs[: self.directions])

    @cached_property
    def _precise(self) -> "Batch":
        budget = self.budget and 20 * self.budget  # for the far tighter tolerance
        return Batch(self.system, self.inputs, self.outputs, self.times, self.start, differences.RTOL, 0, budget)

    def _chunk(self, values: np.ndarray, gradients: bool, halt: np.ndarray) -> Solved:
        if gradients:
            return self._with_gradients(values, halt)
        out, peaks, left = self._integrate(values, False, halt)
        left = range(len(values)) if self._only_reference else left
        outputs = [self._read(o, place, out, peaks) for o, place in zip(self.outputs, self._places, strict=True)]
        solved = Solved(outputs, {})
        if self._numbers and not self._only_reference:
            left = sorted({*left, *self._add_numbers(values, out, outputs, set(left), halt)})
        for row in left:
            if halt[0]:
                break
            try:
                found = self._by_reference(values[row])
            except CompartmentsError as error:
                solved.failed[row], found = str(error), [np.array(np.nan)] * len(outputs)
            for array, entry in zip(outputs, found, strict=True):
                array[row] = entry
        return solved

    def _integrate(self, values: np.ndarray, tangents: bool, halt: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """What the program observes and its peaks, and the rows that neither the kernel nor LSODA finished."""
        code, each = self._code(tangents), self.directions if tangents else 1
        runs = len(values) * each
        out = np.empty((len(self._observed) << tangents, runs, len(self.times)))
        peaks, done = np.empty((len(self._peaked) << tangents, runs, 2)), np.empty(runs, dtype=bool)
        given = self._settings[tangents], self._times, self._base, self._columns, self._bounds
        if not integrator()(code.plan, code.floors, *given, values, out, peaks, done, halt, np.zeros(code.room)):
            return out, peaks, ()
        from compartments.simulation.solvers.lsoda_compiled import solve_stiff

        left: list[int] = []
        within = np.all((self._bounds[0] <= values) & (values <= self._bounds[1]), axis=1)
        for run in np.flatnonzero(~done).tolist():
            row, column = divmod(run, each)
            found, seed = None, 1.0
            if within[row] and not (self.budget or self._peaked or halt[0] or left[-1:] == [row]):
                numbers = np.concatenate([self._base, np.zeros(len(self._base) * tangents)])
                numbers[self._columns] = values[row]
                if tangents:
                    seed = numbers[len(self._base) + self._columns[column]] = abs(values[row, column]) or 1.0
                found = solve_stiff(code, numbers, self.times, self.start, self.rtol)
            if found is None:
                out[:, run], peaks[:, run] = np.nan, np.nan
                left += [row] * (left[-1:] != [row])
            else:
                found[len(self._observed) :] /= seed
                out[:, run] = found
        return out, peaks, left

    def _read(self, output: Output, place: int, out: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        if place < 0:
            return np.empty(out.shape[1:2] if isinstance(output, Extreme) else out.shape[1:])
        if not isinstance(output, Extreme):
            return out[place]
        if isinstance(output.of, Level):
            return peaks[place, :, int(output.gives_time)]
        return self.times[out[place].argmax(axis=1)] if output.gives_time else out[place].max(axis=1)

    def _add_numbers(
        self, values: np.ndarray, out: np.ndarray, outputs: list[np.ndarray], skipped: set[int], halt: np.ndarray
    ) -> list[int]:
        """Fill in the effective reproduction numbers, and give the rows that have none."""
        size, left = len(self.system.structure.compartments), []
        for row in range(len(values)):
            for output, array in zip(self.outputs, outputs, strict=True):
                if isinstance(output, Reproduction) and row not in skipped and not halt[0]:
                    try:
                        array[row] = output.values_along(out[:size, row].T, self.times, self._changes(values[row]))
                    except CompartmentsError:
                        array[row] = np.nan
                    left += [] if np.isfinite(array[row]).all() else [row]
        return left

    def _changes(self, row: np.ndarray) -> dict[str, float]:
        return dict(zip(self.inputs, row.tolist(), strict=True))

    def _by_reference(self, row: np.ndarray) -> list[np.ndarray]:
        from compartments.simulation.measures import measure
        from compartments.simulation.solvers.lsoda import solve

        if self.budget and not self._only_reference:
            raise SimulationError(_OVER_BUDGET)
        changes, numbers = self._changes(row), self._base.copy()
        assembly.with_values(self.system, changes.items())  # which says what is wrong with any value
        numbers[self._columns] = row
        solution = solve(self.system, numbers, self._freed, self.start, self.times[-1], self.rtol)
        found = [measure(self.system, solution, output, self.times, changes) for output in self.outputs]
        for output, array in zip(self.outputs, found, strict=True):
            if not np.isfinite(array).all():
                when = f" at time {self.times[~np.isfinite(array)][0]:g}" if array.ndim else ""
                raise SimulationError(
                    f"{output.label} is not finite{when}. Look for a division by zero, or the logarithm of zero."
                )
        return found

    def _with_gradients(self, values: np.ndarray, halt: np.ndarray) -> Solved:
        rows, each = len(values), self.directions
        if self._needs_differences:
            solved, left = self._precise._chunk(values, False, halt), range(rows)
            outputs, slopes = solved.outputs, [np.empty((*array.shape, each)) for array in solved.outputs]
        else:
            out, peaks, left = self._integrate(values, True, halt)
            outputs, slopes = [], []
            for output, place in zip(self.outputs, self._places, strict=True):
                outputs.append(self._read(output, place, out[:, ::each], peaks[:, ::each]))
                slopes.append(self._read_slopes(output, place, out, peaks, each))
        failed = {}
        for row in left:
            if halt[0]:
                break
            run = partial(self._precise._pair, halt=halt)
            hopeless = self.budget and not self._needs_differences
            centre, reasons = ([], {0: _OVER_BUDGET}) if hopeless else run(values[row : row + 1])
            found = reasons.get(0) or differences.difference(run, values[row], [a[0] for a in centre], each)
            if isinstance(found, str):
                failed[row] = found
            for position, (array, slope) in enumerate(zip(outputs, slopes, strict=True)):
                array[row], slope[row] = (np.nan, np.nan) if row in failed else (centre[position][0], found[position])
        return Solved(outputs, failed, slopes)

    def _pair(self, values: np.ndarray, halt: np.ndarray) -> tuple[list[np.ndarray], dict[int, str]]:
        solved = self._chunk(values, False, halt)
        return solved.outputs, solved.failed

    def _read_slopes(self, output: Output, place: int, out: np.ndarray, peaks: np.ndarray, each: int) -> np.ndarray:
        if isinstance(output, Extreme) and isinstance(output.of, Level):
            return peaks[len(self._peaked) + place, :, 0].reshape(-1, each)
        slopes = out[len(self._observed) + place].reshape(-1, each, len(self.times)).transpose(0, 2, 1)
        if not isinstance(output, Extreme):
            return slopes
        highest = slopes[np.arange(len(slopes)), out[place, ::each].argmax(axis=1)]
        return np.zeros_like(highest) if output.gives_time else highest


def _arrays(solved: Solved) -> list[np.ndarray]:
    return [*solved.outputs, *(solved.gradients or ())]


class _Parcel:
    """A batch on its way to a worker, which unpacks and compiles it once however many chunks it is sent."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    @cached_property
    def _packed(self) -> bytes:
        return pickle.dumps(self.batch)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, (self._packed,)


@dataclass(frozen=True)
class _Packed:
    contents: bytes

    @property
    def batch(self) -> Batch:
        return _unpack(self.contents)


_unpack = lru_cache(maxsize=2)(pickle.loads)


def _work(parcel: _Parcel | _Packed, values: np.ndarray, gradients: bool, halt: np.ndarray) -> Solved:
    return parcel.batch._chunk(values, gradients, halt)
