"""What stretch of the model's time each row of a series stands for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from compartments.errors import DataError, warn
from compartments.fitting.clock import Clock
from compartments.fitting.noise import Gaussian
from compartments.fitting.observation import Observation, shown
from compartments.structure.quantities import Count, Output

_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Rows:
    """An observation on the model's clock. An incidence is over (begins, ends]; all else is read at ends."""

    observation: Observation
    output: Output
    index: pd.Index
    begins: np.ndarray
    ends: np.ndarray
    values: np.ndarray

    @property
    def is_incidence(self) -> bool:
        return isinstance(self.output, Count) and not self.output.cumulative

    @property
    def is_cumulative(self) -> bool:
        return isinstance(self.output, Count) and self.output.cumulative

    @cached_property
    def observed(self) -> "Rows":
        """Only the rows that have a value."""
        keep = ~np.isnan(self.values)
        return Rows(
            self.observation, self.output, *(a[keep] for a in (self.index, self.begins, self.ends, self.values))
        )

    def axis_times(self, times: np.ndarray, clock: Clock) -> np.ndarray:
        """The model's `times` for a plot: dates if the data are dated, with a period's count in its middle."""
        if not isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex):
            return times
        ends = self.index
        if isinstance(self.index, pd.PeriodIndex):
            begins, ends = self.index.start_time, (self.index + 1).start_time
            if self.is_incidence:
                return (begins + (ends - begins) / 2).to_numpy()
        seconds = np.interp(times, [clock.start, *self.ends], np.append(0, (ends - clock.origin).total_seconds()))
        return (clock.origin + pd.to_timedelta(seconds.round(), "s")).to_numpy()

    def until(self, end: float, clock: Clock) -> "Rows":
        """With blank rows added up to the time `end`, at the spacing of the last rows."""
        length = self.ends[-1] - (self.ends[-2] if len(self.ends) > 1 else self.begins[-1])
        if isinstance(self.index, pd.PeriodIndex):
            length = self.ends[-1] - self.begins[-1]
        count = int(1.2 * max(end - self.ends[-1], 0) / (length or 1)) + 2
        if count > _MOST_ROWS:
            raise DataError(f"That forecast would have over {_MOST_ROWS:,} rows. Give an earlier end.")
        later = _continued(self.index, count, length or 1)
        ends = _spans(later, clock)[1]
        # The last row is the one that holds `end`.
        count = int(np.sum(np.append(self.ends[-1], ends)[:-1] < end - 1e-9 * (length or 1)))
        ends = np.append(self.ends, ends[:count])
        return replace(
            self,
            index=self.index.append(later[:count]).rename(self.index.name),
            begins=np.append(self.begins, ends[len(self.ends) - 1 : -1]),
            ends=ends,
            values=np.append(self.values, np.full(count, np.nan)),
        )


def make_rows(observation: Observation, output: Output, clock: Clock) -> Rows:
    """Place an observation on the clock, or say why it cannot be."""
    index, values = observation.data.index, observation.data.to_numpy()
    what = f"The data for {output.label}"
    if isinstance(output, Count) and isinstance(index, pd.DatetimeIndex):
        index = _as_periods(index, values, clock, what)
    begins, ends = _spans(index, clock)
    rows = Rows(observation, output, index, begins, ends, values)
    early = (begins if rows.is_incidence and isinstance(index, pd.PeriodIndex) else ends) < clock.start
    if (early & ~np.isnan(values)).any():
        raise DataError(
            f"{what} have a row at {shown(index[early & ~np.isnan(values)][0])}, which begins before the start, "
            f"{clock}. Give an earlier start=, or leave out the rows before it."
        )
    if rows.is_incidence and not isinstance(index, pd.PeriodIndex) and not early.any():
        _settle_intervals(rows, clock, what)
    rows = Rows(
        observation, output, index[~early], np.maximum(begins, clock.start)[~early], ends[~early], values[~early]
    )
    seen = rows.observed
    if isinstance(output, Count) and len(seen.ends) and seen.ends[0] == clock.start and seen.values[0] != 0:
        message = (
            f"{what} count {seen.values[0]:g} at the start, {clock}, when the model has had no time to count any. "
            "Move start= back to when that count began, or leave out the row"
            + (" and subtract it from the others." if rows.is_cumulative else ".")
        )
        if not isinstance(observation.noise, Gaussian):
            raise DataError(message)
        warn(message)
    falls = np.count_nonzero(np.diff(seen.values) < 0)
    if rows.is_cumulative and falls > len(seen.values) / 4 and not observation._is_synthetic:
        warn(f"{what} often fall, which a running total cannot. If they are new cases, observe Incidence instead.")
    return rows


def _spans(index: pd.Index, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(index, pd.PeriodIndex):
        return clock.times(index.start_time), clock.times((index + 1).start_time)
    ends = clock.times(index)
    return np.append(clock.start, ends)[:-1], ends


def _months_apart(index: pd.DatetimeIndex) -> int:
    """The spacing of dates that all begin a month or all end one, if it is even. Otherwise 0."""
    if len(index) < 2 or not (index.is_month_start.all() or index.is_month_end.all()):
        return 0
    steps = np.diff(index.to_period("M").asi8)
    return int(steps[0]) if (steps == steps[0]).all() else 0


def _as_periods(index: pd.DatetimeIndex, values: np.ndarray, clock: Clock, what: str) -> pd.Index:
    """Counts dated the first of each month may be for the month that follows or the one before."""
    if len(index) < 3 or not index.is_month_start.all():
        return index
    months = int(np.diff(index.to_period("M").asi8).min())
    unit = {1: "M", 3: "Q", 12: "Y"}.get(months)
    if unit is None or (index.to_period(unit).start_time != index).any():
        return index
    if clock.origin == index[0] - pd.DateOffset(months=months):
        return index
    if clock.origin == index[0] and (values[0] > 0 or np.isnan(values).all()):  # that count cannot end at the start
        return index.to_period(unit)
    raise DataError(
        f"{what} are dated {shown(index[0])}, {shown(index[1])} and so on, and it is unclear whether each count "
        f'begins or ends on its date. If it begins there, pass data.to_period("{unit}"). If it ends there, '
        "start one interval before the first row."
    )


def _settle_intervals(rows: Rows, clock: Clock, what: str) -> None:
    """A count runs from the row before. Say so where that is unlikely to be meant."""
    steps, seen = np.diff(rows.ends), ~np.isnan(rows.values)
    if len(steps) < 2:
        return
    if seen[0] and rows.ends[0] - clock.start > 1.2 * steps.max():
        even = steps.max() < 1.2 * steps.min()
        if even:
            rows.begins[0] = rows.ends[0] - steps[0]
        warn(
            f"{what} begin at {shown(rows.index[0])}, well after the start, {clock}. The first count is taken to "
            f"cover {'one interval, like the others' if even else 'all the time since the start'}. To say when it "
            "begins, put a blank (NaN) row there."
        )
    usual = np.isclose(steps, np.median(steps), rtol=0.15)
    skipped = np.flatnonzero(usual[:-2] & usual[2:] & (steps[1:-1] > 1.7 * np.median(steps)) & seen[2:-1]) + 2
    if len(skipped) and usual.mean() >= 0.75:
        warn(
            f"{what} skip from {shown(rows.index[skipped[0] - 1])} to {shown(rows.index[skipped[0]])}, so the later "
            "count is taken to cover the whole gap. Add any missing rows as NaN, or as 0 if there were no cases."
        )


def _continued(index: pd.Index, count: int, length: float) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count)
    if not isinstance(index, pd.DatetimeIndex):
        step: Any = index[-1] - index[-2] if len(index) > 1 else length
        return pd.Index(index[-1] + step * np.arange(1, count + 1))
    if months := _months_apart(index[-4:]):
        step = (pd.offsets.MonthBegin if index[-1].day == 1 else pd.offsets.MonthEnd)(months)
    elif len(index) > 1:
        step = index[-1] - index[-2]
    else:
        raise DataError("One dated row has no spacing for a forecast to continue. Add a blank (NaN) row after it.")
    return pd.date_range(index[-1], periods=count + 1, freq=step)[1:]
