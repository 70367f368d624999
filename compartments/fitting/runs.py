"""Runs of a fitted model, for any quantity and not only those that were observed."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from compartments.display.plots.fitted_curves import FittedCurves
from compartments.errors import CompartmentsWarning, DataError, ModelError, SimulationError, warn
from compartments.fitting.axis_labels import axis_label
from compartments.fitting.noise import Gaussian
from compartments.fitting.observation_parameters import observation_parameter
from compartments.fitting.observation_times import DataSeries, TimeOrDate
from compartments.fitting.problem import Problem
from compartments.fitting.reporting import Reporting, make_reporting
from compartments.model import system_of
from compartments.simulation.ensemble import Ensemble
from compartments.simulation.outputs import output_of, requested
from compartments.structure.argument_types import Quantities, Quantity
from compartments.structure.quantities import Extreme, Reproduction

_CURVE_POINTS = 300


def _rows_until(problem: Problem, until: TimeOrDate | None) -> DataSeries:
    """The rows of the series that goes on longest, carried on as in a forecast."""
    if not problem.series:
        raise ModelError("There is no observation to take times from. Give one whose data are NaN at those you want.")
    series = max(problem.series, key=lambda each: (each.ends[-1], len(each.ends)))
    if until is None:
        return series
    end = problem.clock.time_of(until, "The end")
    if end < series.ends[-1]:
        raise DataError(f"The runs would end at {until}, before the data do. Give when they end, not their length.")
    return series.extended_to(end, problem.clock)


def quantity_curves(
    problem: Problem,
    values: np.ndarray,
    quantities: Sequence[Quantity],
    until: TimeOrDate | None,
    rng: np.random.Generator,
) -> list[FittedCurves]:
    """A curve of each quantity for each row of `values`. An incidence is over the rows of the data."""
    rows, clock = _rows_until(problem, until), problem.clock
    walked, values = problem.walked_on(values, rows.ends[-1], rng)
    system, panels = system_of(walked.model), []
    resolve = partial(observation_parameter, system=system, extra={}, names=walked.names)
    for quantity in quantities:
        output = output_of(system, quantity, walked.names)
        if isinstance(output, Extreme):
            raise ModelError(f"{output.label} is one number, with no curve. Plot {output.of.label} instead.")
        series = by_row = replace(rows, output=output, noise=Gaussian())
        if not series.is_incidence:
            # A walk's next level would begin at the very end.
            times = np.linspace(clock.start, np.nextafter(rows.ends[-1], -np.inf), _CURVE_POINTS)
            series = replace(series, begins=times, ends=times)
        in_full = make_reporting(1, 0, None, by_row, clock.start, resolve)
        label, shown = axis_label(by_row, in_full, system), by_row.axis_times(series.ends, clock)
        curves = _curves(walked, series, in_full, values)
        panels.append(FittedCurves(label, shown, curves, isinstance(output, Reproduction)))
    return panels


def _curves(problem: Problem, series: DataSeries, reporting: Reporting, values: np.ndarray) -> np.ndarray:
    forward_model = problem.forward_model([series], [reporting])
    curves = forward_model(values)[0]
    solved = np.isfinite(curves).all(axis=1)
    if not solved.any():
        raise SimulationError(f"No run has a value for {series.output.label}. {forward_model.last_failure}")
    if not solved.all():
        warn(f"{np.sum(~solved):,} of {len(solved):,} runs failed, and are left out. {forward_model.last_failure}")
    return curves[solved]


def end_of_data(problem: Problem) -> np.ndarray:
    """When the last value was observed, as a plot's axis has it. It is empty if there are none."""
    seen = [series.observed for series in problem.series if len(series.observed.ends)]
    last = sorted(seen, key=lambda series: series.ends[-1])[-1:]
    return np.array([series.axis_times(series.ends, problem.clock)[-1] for series in last])


def stochastic_runs(
    problem: Problem,
    values: np.ndarray,
    until: TimeOrDate | None,
    outputs: Quantities | None,
    method: str,
    rng: np.random.Generator,
) -> Ensemble:
    """A run in whole individuals for each row of `values`, reported at the start and at the rows of the data."""
    start = problem.clock.start
    times = np.union1d([start], _rows_until(problem, until).ends)
    walked, values = problem.walked_on(values, times[-1], rng)
    system = system_of(walked.model)
    kept = [output_of(system, quantity, walked.names) for quantity in requested(system, outputs)]
    runs = []
    with warnings.catch_warnings():
        # An estimated initial value is never whole, and the manual says how it is rounded.
        warnings.filterwarnings("ignore", "A stochastic run counts whole individuals", CompartmentsWarning)
        for row in values:
            run = walked.model_at(row).simulate_stochastic(
                times, seed=rng, method=method, outputs=kept, start=start, progress=False
            )
            runs.append([run[output][0] for output in kept])
    arrays = [np.array(part) for part in zip(*runs, strict=True)]
    table = pd.DataFrame(values, columns=list(walked.names))[[name for name in walked.names if system.knows(name)]]
    return Ensemble(system, times, list(zip(kept, arrays, strict=True)), {}, values=table)
