"""What a study measures, and its values for a table of inputs."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from compartments.equations.evaluation import Evaluator
from compartments.errors import ModelError
from compartments.structure.argument_types import Quantities, Times
from compartments.structure.clock import counted_from
from compartments.structure.expressions import is_number
from compartments.structure.old_names import among_parts
from compartments.structure.quantities import Extreme, Output, Reproduction, resolve_quantity
from compartments.structure.symbols import time
from compartments.structure.system import System

RTOL = 1e-6  # indices need few digits, and `within_solver_error` finds the outputs that need more
_ROUND_OFF = 1e-12
_CHECKED_RUNS = 32  # repeated at a tighter tolerance, to measure the solver's error
_NOISE_SHARE = 0.1  # of an output's spread; beyond it, indices would describe the solver


class OutputColumn(NamedTuple):
    """One output at one time. The time is None for a number that belongs to the whole run."""

    label: str
    time: float | None = None

    def describe(self, unit: str) -> str:
        return self.label if self.time is None else f"{self.label} at {unit} {self.time:g}"


@dataclass(frozen=True, eq=False)
class Runs:
    """The inputs and outputs of a design's runs. A failed run's values are all NaN."""

    names: tuple[str, ...]
    inputs: np.ndarray  # runs by names
    columns: tuple[OutputColumn, ...]
    values: np.ndarray  # runs by columns
    failed: Mapping[int, str]

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.isnan(self.values[:, 0])


@dataclass(frozen=True, eq=False)
class Outputs:
    """What a study measures: reproduction numbers, which need no run, and simulated quantities."""

    reproduction_numbers: tuple[Reproduction, ...]
    simulated: tuple[Output, ...]
    times: np.ndarray
    peak_times: np.ndarray  # the grid of Peak and PeakTime, which is finer if only an end was given
    start: float
    rtol: float

    def run(
        self,
        system: System,
        names: tuple[str, ...],
        inputs: np.ndarray,
        *,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Runs:
        """Every output for each row of `inputs`."""
        changed = dict(zip(names, inputs.T, strict=True))
        failed = invalid_rows(system, changed)
        columns = [OutputColumn(number.label) for number in self.reproduction_numbers]
        blocks = [
            np.broadcast_to(number.for_system(counted_from(system, self.start)).values_over(changed), len(inputs))
            for number in self.reproduction_numbers
        ]
        groups = [(self.times, self.simulated)]
        if len(self.peak_times) > len(self.times) and any(isinstance(o, Extreme) for o in self.simulated):
            groups = [(self.peak_times if isinstance(o, Extreme) else self.times, (o,)) for o in self.simulated]
        for times, outputs in groups if self.simulated else ():
            from compartments.simulation.batch import prepare  # R0 alone does not wait for the compiler

            batch = prepare(system, names, outputs, times, start=self.start, rtol=self.rtol)
            solved = batch.run(inputs, progress=progress, executor=executor)
            failed = {**solved.failed, **failed}
            blocks += solved.outputs
            for output in outputs:
                moments = [None] if isinstance(output, Extreme) else times.tolist()
                columns += [OutputColumn(label_over_time(output), moment) for moment in moments]
        values = np.column_stack(blocks).astype(float, copy=False)
        finite = np.isfinite(values)
        for row in np.flatnonzero(~finite.all(axis=1)).tolist():
            failed.setdefault(row, f"{columns[np.argmin(finite[row])].describe(system.time_unit)} has no finite value")
        values[list(failed)] = np.nan
        return Runs(names, inputs, tuple(columns), values, failed)

    def within_solver_error(self, system: System, runs: Runs) -> np.ndarray:
        """Whether each column varies by little more than the solver's error, judged by a few tighter runs."""
        if not self.simulated:
            return np.zeros(len(runs.columns), dtype=bool)
        rows = np.flatnonzero(runs.succeeded)
        chosen = np.random.default_rng(0).choice(rows, min(_CHECKED_RUNS, len(rows)), replace=False)
        tighter = replace(self, rtol=max(self.rtol / 100, 1e-13)).run(system, runs.names, runs.inputs[chosen])
        scale = np.abs(runs.values[rows]).max(axis=0) + 1e-300  # squares of what has died out would underflow
        errors = np.nan_to_num(tighter.values - runs.values[chosen]) / scale
        return np.sqrt(np.mean(errors**2, axis=0)) > _NOISE_SHARE * (runs.values[rows] / scale).std(axis=0)


def invalid_rows(system: System, values: Mapping[str, np.ndarray]) -> dict[int, str]:
    """The rows of `values` that break one of the model's constraints, each with the reason."""
    values = among_parts(system, values)
    known = {**system.values, **values}
    evaluate = Evaluator(system.structure, known, {})
    invalid: dict[int, str] = {}
    for constraint in system.structure.constraints:
        formula = system.structure.expand(constraint.formula, schedules=True)
        names = {symbol.name for symbol in formula.free_symbols}
        if formula.has(time, *system.structure.triggers) or names.isdisjoint(values) or not names <= known.keys():
            continue
        low, high = constraint.low, constraint.high
        terms = np.array(np.broadcast_arrays(*map(evaluate, sympy.Add.make_args(formula))))
        with np.errstate(all="ignore"):
            total, slack = terms.sum(axis=0), _ROUND_OFF * np.abs(terms).max(axis=0)
            inside = np.isfinite(total) & (total >= low - slack) & (total <= high + slack)
        for row in np.flatnonzero(~inside).tolist():
            invalid.setdefault(row, f"{constraint.label} is {total[row]:.4g}, outside its bounds, {low:g} to {high:g}")
    return invalid


def label_over_time(output: Output) -> str:
    """An output's label along a run, where a reproduction number is the effective one."""
    return f"effective {output.label}" if isinstance(output, Reproduction) else output.label


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether each column is the same in every row, to round-off."""
    return np.ptp(values, axis=0) <= _ROUND_OFF * np.abs(values).max(axis=0)


def read_outputs(
    system: System, output: Quantities | None, times: Times | None, start: float, rtol: float | None
) -> Outputs:
    """The outputs that a user asked for, checked."""
    from compartments.simulation.settings import checked_rtol, output_times

    rtol = checked_rtol(rtol, RTOL)
    if output is None:
        from compartments.analysis.r0.reproduction_number import basic_reproduction_number

        if times is not None:
            raise ModelError(
                'times= was given, but the output is R0, which has no time. Name what to follow: output="I", '
                "or output=model.r0() for the effective number."
            )
        output = basic_reproduction_number(system, None)
    asked = output if isinstance(output, list | tuple) else [output]
    outputs = [resolve_quantity(system, quantity) for quantity in asked]
    labels = [quantity.label for quantity in outputs]
    if not outputs or len(set(labels)) < len(labels):
        raise ModelError(f"output= must list at least one quantity, and none twice, but it lists {labels}.")
    reproduction_numbers = tuple(quantity for quantity in outputs if isinstance(quantity, Reproduction))
    simulated: tuple[Output, ...] = tuple(quantity for quantity in outputs if not isinstance(quantity, Reproduction))
    if times is None:
        if simulated:
            raise ModelError(
                f"{simulated[0].label} comes from a run, so it needs times=: one time, such as times=365, "
                "or several, such as times=range(1, 366)."
            )
        return Outputs(reproduction_numbers, (), np.empty(0), np.empty(0), start, rtol)
    if not simulated:
        reproduction_numbers, simulated = (), reproduction_numbers
    grid = output_times(times, start)
    return Outputs(reproduction_numbers, simulated, grid[-1:] if is_number(times) else grid, grid, start, rtol)
