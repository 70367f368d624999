"""What a solver is given, and what it gives back."""

import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from compartments.equations.caputo import KernelGrid, kernel_grid, with_caputo_derivatives
from compartments.equations.program import Program, write_program
from compartments.errors import CompartmentsError
from compartments.simulation.measures import reproduction_numbers
from compartments.simulation.native.compiled_program import CompiledProgram, compile_program
from compartments.simulation.outputs import compartment_levels
from compartments.simulation.tolerances import first_peak, instant
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.system import System

T = TypeVar("T")
_SHORTEST_SHARE = 1e-4


@dataclass(frozen=True)
class BatchResult:
    """For each output, runs by times, or runs alone for a peak. A failed run is NaN, and `failed` has its reason."""

    outputs: list[np.ndarray]
    failed: dict[int, str]
    gradients: list[np.ndarray] | None = None  # as `outputs`, and then by inputs

    def fill(self, rows: int | slice | list[int], part: "BatchResult") -> None:
        """Put the arrays of `part` in these rows."""
        for whole, piece in zip(self._arrays(), part._arrays(), strict=True):
            whole[rows] = piece

    def fail(self, row: int, reason: str) -> None:
        """Mark a run as failed."""
        self.failed[row] = reason
        for array in self._arrays():
            array[row] = np.nan

    def with_failures_blank(self) -> "BatchResult":
        """This result, with NaN written over every run that failed."""
        if self.failed:
            for array in self._arrays():
                array[list(self.failed)] = np.nan
        return self

    def _arrays(self) -> list[np.ndarray]:
        return [*self.outputs, *(self.gradients or ())]


@dataclass(frozen=True, eq=False)
class BatchSpecification:
    """All that decides the runs of a batch but their values. It pickles."""

    system: System
    inputs: tuple[str, ...]  # the parameters and initial values that vary
    outputs: tuple[Output, ...]
    times: np.ndarray
    start: float
    rtol: float
    directions: int  # gradients are with respect to this many of the first inputs
    budget: int | None  # the most steps for a run


class BatchProblem:
    """A specification as a program on the expression graph, and the way back from the program to the outputs."""

    def __init__(self, spec: BatchSpecification) -> None:
        self.spec = spec
        system, structure = spec.system, spec.system.structure
        symbols = [structure.symbols[name] for name in spec.inputs]
        self.freed = frozenset(s.name for s in symbols if s in structure.definitions or s in structure.initial_formulas)
        peaks = [output.of for output in spec.outputs if isinstance(output, Extreme)]
        curves = [output.of if isinstance(output, Extreme) else output for output in spec.outputs]
        self.has_reproduction_number = any(isinstance(curve, Reproduction) for curve in curves)
        self.has_reproduction_peak = any(isinstance(peak, Reproduction) for peak in peaks)
        # The program observes these at each time. A reproduction number is worked out from the whole state.
        observed: list[Level | Count] = []
        if self.has_reproduction_number:
            observed += [*compartment_levels(system), *(Level(t, "a measure") for t in structure.triggers)]
        observed += [c for c in curves if isinstance(c, Count) or (isinstance(c, Level) and c in spec.outputs)]
        self.observed = tuple(dict.fromkeys(observed))
        self.peaked = tuple(dict.fromkeys(peak for peak in peaks if isinstance(peak, Level)))
        self.places = [self._place(output) for output in spec.outputs]

        self._grid = None if structure.order is None else _kernel_grid(spec)
        self._key = self.freed, self.observed, self.peaked, self._grid
        self.program = structure.cached(("program", self._key), self.new_program)
        if any(parameter.name not in system.values for parameter in structure.inputs):
            system.require_values("Simulating", given=[*spec.inputs, *self.program.unset()])
        # The program's values are `defaults`, with a run's row put in `columns`.
        self.defaults = np.array([system.values.get(name, 1.0) for name in self.program.names])
        self.columns = np.array([self.program.names.index(name) for name in spec.inputs], dtype=np.int64)
        bounds = np.reshape([getattr(symbol, "bounds", (0, np.inf)) for symbol in symbols], (-1, 2)).T
        self.bounds = np.ascontiguousarray(np.clip(bounds, -sys.float_info.max, sys.float_info.max))
        self.bounds.flags.writeable = False
        self._cache: dict[object, object] = {}

    def _place(self, output: Output) -> int:
        """An output's position among what is peaked or observed."""
        curve = output.of if isinstance(output, Extreme) else output
        if isinstance(curve, Reproduction):
            return 0
        return self.peaked.index(curve) if is_level_peak(output) else self.observed.index(curve)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What a solver prepares once for all its calls."""
        if key not in self._cache:
            self._cache.setdefault(key, make())  # so that all threads get the same one
        return cast(T, self._cache[key])

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """What is prepared once for every problem with this model and these outputs, whatever its numbers."""
        return self.spec.system.structure.cached((key, self._key), make)

    def new_program(self) -> Program:
        """The program on a graph of its own, which derivatives may add to while other threads read the first."""
        program = write_program(self.spec.system.structure, self.freed, self.observed, self.peaked)
        return program if self._grid is None else with_caputo_derivatives(program, self._grid)

    def compiled(self, sensitivities: bool, stiff: bool = False) -> CompiledProgram:
        """The program as machine code, with or without its forward sensitivity equations and its Jacobian."""
        structure = self.spec.system.structure

        def make() -> CompiledProgram:
            program = self.new_program() if sensitivities or stiff else self.program
            return compile_program(structure, program, sensitivities=sensitivities, stiff=stiff)

        return self.shared(("machine code", sensitivities, stiff), make)

    def changes(self, row: np.ndarray) -> dict[str, float]:
        """A run's values by name."""
        return dict(zip(self.spec.inputs, row.tolist(), strict=True))

    def program_values(self, row: np.ndarray) -> np.ndarray:
        """Every value that the program names, in one run."""
        values = self.defaults.copy()
        values[self.columns] = row
        return values

    def empty_result(self, rows: int, gradients: bool) -> BatchResult:
        """A result to fill in."""
        spec = self.spec
        shapes = [(rows,) if isinstance(output, Extreme) else (rows, len(spec.times)) for output in spec.outputs]
        derivatives = [np.empty((*shape, spec.directions)) for shape in shapes] if gradients else None
        return BatchResult([np.empty(shape) for shape in shapes], {}, derivatives)

    def read(
        self, values: np.ndarray, observed: np.ndarray, peaks: np.ndarray, failed: dict[int, str], halt: np.ndarray
    ) -> BatchResult:
        """The outputs, from what the compiled program observed (by runs by times) and its peaks (by runs by 2)."""
        outputs = [
            self._reproduction_numbers(output, values, observed, failed, halt)
            if isinstance(output, Reproduction)
            else self._read_output(output, place, observed, peaks)
            for output, place in zip(self.spec.outputs, self.places, strict=True)
        ]
        return BatchResult(outputs, failed).with_failures_blank()

    def read_with_gradients(self, observed: np.ndarray, peaks: np.ndarray, failed: dict[int, str]) -> BatchResult:
        """The same with a run for each row and direction, in which the sensitivities follow the outputs."""
        directions, outputs, gradients = self.spec.directions, [], []
        for output, place in zip(self.spec.outputs, self.places, strict=True):
            outputs.append(self._read_output(output, place, observed[:, ::directions], peaks[:, ::directions]))
            if is_level_peak(output):
                gradients.append(peaks[len(self.peaked) + place, :, 0].reshape(-1, directions))
                continue
            gradient = observed[len(self.observed) + place].reshape(-1, directions, observed.shape[2]).swapaxes(1, 2)
            if isinstance(output, Extreme):
                at_peak = gradient[np.arange(len(gradient)), observed[place, ::directions].argmax(axis=1)]
                gradient = np.zeros_like(at_peak) if output.gives_time else at_peak
            gradients.append(gradient)
        return BatchResult(outputs, failed, gradients).with_failures_blank()

    def _read_output(self, output: Output, place: int, observed: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        if not isinstance(output, Extreme):
            return observed[place]
        if isinstance(output.of, Level):
            return peaks[place, :, int(output.gives_time)]
        return self.spec.times[first_peak(observed[place])] if output.gives_time else observed[place].max(axis=1)

    def _reproduction_numbers(
        self, number: Reproduction, values: np.ndarray, observed: np.ndarray, failed: dict[int, str], halt: np.ndarray
    ) -> np.ndarray:
        """The effective number, by runs by times. A run that has none is added to `failed`."""
        system, times = self.spec.system, self.spec.times
        found = np.full(observed.shape[1:], np.nan)
        for row in range(len(values)):
            if row not in failed and not halt[0]:
                with suppress(CompartmentsError):
                    found[row] = reproduction_numbers(
                        system, number, observed[:, row].T, times, self.changes(values[row])
                    )
                if not np.isfinite(found[row]).all():
                    failed[row] = f"{number.label} is not finite."
        return found


def _kernel_grid(spec: BatchSpecification) -> KernelGrid:
    """The grid for a fractional model, which resolves each gap between the times, and far less than the whole run."""
    span, gaps = float(spec.times[-1] - spec.start) or 1.0, np.diff(spec.times, prepend=spec.start)
    shortest = gaps[gaps > instant(spec.start, spec.times[-1])].min(initial=_SHORTEST_SHARE * span)
    return kernel_grid(shortest, span, spec.rtol)


def is_level_peak(output: Output) -> bool:
    """Whether an output is a peak that must be searched for between the output times."""
    return isinstance(output, Extreme) and isinstance(output.of, Level)
