"""Data to fit by eye, and the times of a page's run, which counts in the data decide."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from compartments.apps.horizon import horizon
from compartments.errors import DataError, ModelError, warn
from compartments.fitting.noise import Gaussian
from compartments.fitting.observation_times import Clock, DataSeries, format_time, make_clock, make_series, unit_notes
from compartments.fitting.observed_data import checked_data
from compartments.model import Model, system_of
from compartments.simulation.settings import output_times
from compartments.structure.argument_types import Quantity, Times
from compartments.structure.quantities import Count, Level, resolve_quantity

Data: TypeAlias = pd.Series | pd.DataFrame | Mapping[Quantity, pd.Series]
_POINTS = 401  # of a smooth curve
_MOST_TIMES = 5000


def by_quantity(data: Data | None, outputs: Sequence[Quantity]) -> dict[Quantity, pd.Series]:
    """Each series, by what it measures. A series on its own measures the only one of `outputs`."""
    if data is None:
        return {}
    if isinstance(data, pd.Series) and len(outputs) == 1:
        data = {outputs[0]: data}
    if not isinstance(data, Mapping | pd.DataFrame):
        raise DataError('Say what each series in data= measures, as in data={"I": cases}. Each is a pandas Series.')
    return {quantity: checked_data(series, f"The data for {quantity}") for quantity, series in data.items()}


def placed(model: Model, data: Mapping[Quantity, pd.Series]) -> tuple[list[DataSeries], Clock]:
    """The series in the model's time. If they are dated, time 0 is one interval before the first row ends."""
    starts = [_start(series.index) for series in data.values() if series.index.dtype.kind not in "iuf" and len(series)]
    clock = make_clock(model.time_unit, min(starts, default=0.0), [series.index for series in data.values()], False)
    found = []
    for quantity, series in data.items():
        if series.isna().all():
            raise DataError(f"The data for {quantity} hold no number. Leave them out.")
        for note in unit_notes(series, clock):
            warn(note)
        found.append(make_series(series, resolve_quantity(system_of(model), quantity), Gaussian(), clock))
    return found, clock


def _start(index: pd.Index) -> pd.Timestamp:
    if isinstance(index, pd.PeriodIndex):
        return index[0].start_time
    if len(index) > 2 and index.is_month_start.all():
        return index[0]
    return index[0] - (index[1] - index[0] if len(index) > 1 else pd.Timedelta(days=1))


def run_times(
    model: Model, times: Times | None, outputs: Sequence[Level | Count], data: Sequence[DataSeries], clock: Clock
) -> np.ndarray:
    """The times of the run. An incidence is counted over the data's intervals, or else over each unit of time."""
    counted = [series for series in data if series.is_incidence]
    if times is None:
        times = max((float(series.ends[-1]) for series in data), default=0) or horizon(model)
    if isinstance(times, Iterable):
        grid = output_times(times)
    else:
        [end] = output_times([times])
        if counted:
            grid = _edges(counted[0].extended_to(end, clock))
        elif end <= 0 or any(isinstance(output, Count) and not output.cumulative for output in outputs):
            grid = output_times(end)
        else:
            grid = np.array([float(f"{time:.12g}") for time in np.linspace(0, end, _POINTS)])
    if not 2 <= len(grid) <= _MOST_TIMES:
        raise ModelError(
            f"A page draws from 2 to {_MOST_TIMES:,} times, not {len(grid):,}. Give times= a list of that length. "
            "An Incidence is counted between one and the next."
        )
    for series in counted:
        _require_intervals(series.observed, grid)
    return grid


def _edges(series: DataSeries) -> np.ndarray:
    """Where the rows begin and end, and times at the same spacing back to 0."""
    first, length = series.begins[0], series.ends[0] - series.begins[0]
    earlier = np.arange(first, 0, -length) if first > 0 and length > 0 else np.empty(0)
    return np.unique(np.round([0, *earlier, *series.begins, *series.ends], 9))


def _require_intervals(series: DataSeries, grid: np.ndarray) -> None:
    """Refuse counts beside a curve that counts over other intervals, since their heights could not be compared."""
    begins = np.append(0, grid[:-1])
    for when, begin, end in zip(series.index, series.begins, series.ends, strict=True):
        if grid[0] <= end <= grid[-1] and not (np.isclose(begins, begin) & np.isclose(grid, end)).any():
            raise DataError(
                f"The row at {format_time(when)} of the data for {series.output.label} counts from time {begin:g} to "
                f"{end:g}, but the page's curve does not. Leave out times=, and give all counts the same intervals."
            )
