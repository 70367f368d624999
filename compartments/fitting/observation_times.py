"""Dates and periods as the model's time, and the stretch of that time which each row of data stands for."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from compartments.errors import DataError, listed, warn
from compartments.fitting.noise import Gaussian, Noise
from compartments.structure.expressions import is_number
from compartments.structure.quantities import Count, Output

TimeOrDate: TypeAlias = float | str | datetime.date | np.datetime64 | pd.Period
"""A time of the model, a date such as "2020-03-01", or a period such as "2026" or "2026-03"."""

_MAX_FORECAST_ROWS = 20_000
_EVEN_SPACING = 1.2  # intervals within this ratio count as equal, as months do
_DAYS_IN = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "fortnight": 14.0}
# These follow the calendar, so that every month or year of data is one unit long.
_CALENDAR = {"month": "M", "quarter": "Q", "year": "Y"}
_MEAN_DAYS_IN = _DAYS_IN | {"month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
_GAP = 1.7  # an interval this many times the usual one has a row missing
_ABBREVIATIONS = {"d": "day", "h": "hour", "hr": "hour", "wk": "week", "y": "year", "yr": "year"}


def format_time(when: object) -> str:
    """A time, date or period, as a message gives it."""
    if isinstance(when, pd.Timestamp):
        return str(when).removesuffix(" 00:00:00")
    return f"{when:.10g}" if _is_number(when) else str(when)


@dataclass(frozen=True)
class Clock:
    """The initial values hold at the model's time `start`, which is the date `origin` if there is one."""

    unit: str
    start: float
    origin: pd.Timestamp | None

    def times(self, dates: pd.Index) -> np.ndarray:
        """The model's time at each of some numbers or dates."""
        if not isinstance(dates, pd.DatetimeIndex):
            return dates.to_numpy(dtype=float)
        unit = _unit_name(self.unit)
        if unit in _DAYS_IN:
            return np.asarray((dates - self.origin) / pd.Timedelta(days=1)) / _DAYS_IN[unit]
        if unit not in _CALENDAR:
            raise DataError(
                f"Dates cannot be turned into the model's time unit, {self.unit!r}. Declare time_unit as one of "
                f"{listed([*_DAYS_IN, *_CALENDAR])}, or index the data by numbers."
            )
        both = dates.insert(0, self.origin)
        periods = both.to_period(_CALENDAR[unit])
        share = np.asarray((both - periods.start_time) / ((periods + 1).start_time - periods.start_time))
        return (periods.asi8[1:] - periods.asi8[0]) + (share[1:] - share[0])

    def time_of(self, when: TimeOrDate, what: str) -> float:
        """The model's time at a number or a date, or at the end of a period. "2026" and "2026-03" are periods."""
        if _is_number(when) and not (self.origin is not None and self._is_year(when)):
            if not math.isfinite(when):
                raise DataError(f"{what} is {when}. Give a finite time.")
            return float(when)
        if self.origin is None:
            raise DataError(f"{what} is {when!r}, but the data are indexed by numbers. Give a number.")
        moment = _parse_date(when, what)
        date = (moment + 1).start_time if isinstance(moment, pd.Period) else moment
        return float(self.times(pd.DatetimeIndex([date]))[0])

    def _is_year(self, number: float) -> bool:
        assert self.origin is not None
        if not _looks_like_year(number) or number < self.origin.year:
            return False
        if _unit_name(self.unit) not in _CALENDAR:
            raise DataError(f'{number} could be a year or a time. Write "{number:g}" for the year, or give a date.')
        return True

    def __str__(self) -> str:
        return format_time(self.start if self.origin is None else self.origin)


def make_clock(unit: str, start: TimeOrDate | None, indexes: Sequence[pd.Index], all_counts: bool) -> Clock:
    """The clock for data at `indexes`. `all_counts` says that every series counts a flow."""
    indexes = [index for index in indexes if len(index)]
    dated = [index for index in indexes if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)]
    numbered = [index for index in indexes if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)]
    if dated and start is None:
        first = min(index[0].start_time if isinstance(index, pd.PeriodIndex) else index[0] for index in dated)
        if all_counts and not numbered and all(isinstance(index, pd.PeriodIndex) for index in dated):
            return Clock(unit, 0.0, first)
        raise DataError(
            f"The data begin on {format_time(first)}, but it is unclear when the model's initial values hold. "
            f'Give that date as start=, such as start="{format_time(first - pd.Timedelta(days=1))}" for the day before.'
        )
    if dated and _is_number(start) and not _looks_like_year(start):
        raise DataError(f'The data are dated, so start={start} is unclear. Give a date, such as start="2020-03-01".')
    if dated or not (start is None or _is_number(start)):
        moment = _parse_date(start, "start")
        clock = Clock(unit, 0.0, moment.start_time if isinstance(moment, pd.Period) else moment)
    elif _is_number(start) and not math.isfinite(start):
        raise DataError(f"start is {start}. Give the time at which the model's initial values hold.")
    else:
        clock = Clock(unit, float(start) if _is_number(start) else 0.0, None)
    for index in numbered:
        years = index[0] > index[-1] - index[0] and index[0] >= 1000
        if years and not (_is_number(start) and clock.origin is None):
            raise DataError(
                f"The data begin at time {format_time(index[0])}, far from time 0, so it is unclear when the "
                "model's initial values hold. Give that time as a number, such as "
                f"start={format_time(index[0] - 1)}, or start=0."
            )
        if years and _looks_like_year(start) and all(map(_looks_like_year, index)) and _unit_name(unit) != "year":
            warn(
                f"The times {format_time(index[0])} to {format_time(index[-1])} look like years, but are taken in "
                f"the model's unit, {unit}. If they are years, use "
                'data.index = pandas.PeriodIndex(data.index, freq="Y").'
            )
    return clock


def unit_notes(data: pd.Series, clock: Clock) -> list[str]:
    """A note if the data's times are numbers whose heading names another unit than the model's."""
    own, named = _unit_name(clock.unit), [_unit_name(str(data.index.name)), data.attrs.get("time_unit")]
    theirs = next((unit for unit in named if unit in _MEAN_DAYS_IN), own)
    if data.index.dtype.kind not in "iuf" or len(data) < 2 or theirs == own or own not in _MEAN_DAYS_IN:
        return []
    ratio = _MEAN_DAYS_IN[theirs] / _MEAN_DAYS_IN[own]
    step = np.diff(data.index).min()
    is_converted = step > ratio / _EVEN_SPACING if ratio > 1 else not math.isclose(step, round(step))
    if is_converted or (theirs == "year" and all(map(_looks_like_year, data.index))):  # make_clock speaks of those
        return []
    factor = f"* {ratio:.6g}" if ratio > 1 else f"/ {1 / ratio:.6g}"
    return [
        f"The data's times are headed as {theirs}s, but are taken in the model's unit, {own}s, so the fitted rates "
        f"may be wrong by that ratio. Convert them, with data.index = data.index {factor}, or give the model "
        f'time_unit="{theirs}" and rates to match.'
    ]


def _is_number(when: object) -> TypeGuard[float]:
    return is_number(when)


def _unit_name(name: str) -> str:
    word = name.strip().lower().removesuffix("s")
    return _ABBREVIATIONS.get(word, word)


def _looks_like_year(number: object) -> TypeGuard[float]:
    return _is_number(number) and 1500 <= number <= 2200 and number == int(number)


def _parse_date(when: TimeOrDate, what: str) -> pd.Timestamp | pd.Period:
    """A user's date or period, if it has only one reading."""
    text = str(int(when)) if _looks_like_year(when) else when.strip() if isinstance(when, str) else None
    try:
        if isinstance(when, pd.Period):
            return when
        if text is not None and re.fullmatch(r"\d{4}(-\d\d?)?", text):
            return pd.Period(text)
        # 01/02/2020 has two readings, so the year must come first or the month be a word.
        clear = text is not None and re.match(r"\d{4}[-/.]\d|(?=.*\d{4}).*[A-Za-z]{3}", text)
        if (clear or isinstance(when, datetime.date | np.datetime64)) and not pd.isna(when):
            return pd.Timestamp(when).tz_localize(None)
    except ValueError:
        pass
    raise DataError(f'{what} is {when!r}, which is not a clear date. Write year-month-day, such as "2020-03-01".')


@dataclass(frozen=True, eq=False)
class DataSeries:
    """A series of data on the model's clock. An incidence is over (begins, ends]; all else is read at ends."""

    output: Output
    noise: Noise
    synthetic: bool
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
    def observed(self) -> "DataSeries":
        """Only the rows that have a value."""
        return self.select(~np.isnan(self.values))

    def select(self, keep: np.ndarray) -> "DataSeries":
        index, values = self.index[keep], self.values[keep]
        return replace(self, index=index, begins=self.begins[keep], ends=self.ends[keep], values=values)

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

    def extended_to(self, end: float, clock: Clock) -> "DataSeries":
        """With blank rows added up to the time `end`, at the spacing of the last rows."""
        length = self.ends[-1] - (self.ends[-2] if len(self.ends) > 1 else self.begins[-1])
        if isinstance(self.index, pd.PeriodIndex):
            length = self.ends[-1] - self.begins[-1]
        length = length or 1
        count = int(_EVEN_SPACING * max(end - self.ends[-1], 0) / length) + 2  # more than enough
        if count > _MAX_FORECAST_ROWS:
            raise DataError(f"That forecast would have over {_MAX_FORECAST_ROWS:,} rows. Give an earlier end.")
        later = _continue_index(self.index, count, length)
        # Rows that are dated by their start end later than their dates.
        ends = _intervals(later, clock)[1] + (self.ends[-1] - _intervals(self.index, clock)[1][-1])
        # The last row is the one that holds `end`.
        count = int(np.sum(np.append(self.ends[-1], ends)[:-1] < end - 1e-9 * length))
        ends = np.append(self.ends, ends[:count])
        return replace(
            self,
            index=self.index.append(later[:count]).rename(self.index.name),
            begins=np.append(self.begins, ends[len(self.ends) - 1 : -1]),
            ends=ends,
            values=np.append(self.values, np.full(count, np.nan)),
        )


def make_series(data: pd.Series, output: Output, noise: Noise, clock: Clock) -> DataSeries:
    """Place data on the clock, or say why it cannot be."""
    index, values = data.index, data.to_numpy()
    what = f"The data for {output.label}"
    counted_by_date = isinstance(output, Count) and isinstance(index, pd.DatetimeIndex)
    dated_by_start = counted_by_date and len(index) > 1 and data.attrs.get("dates_are") == "starts"
    if counted_by_date and not dated_by_start:
        index = _as_periods(index, values, clock, what)
    begins, ends = _intervals_from_starts(clock.times(index)) if dated_by_start else _intervals(index, clock)
    has_own_begins = dated_by_start or isinstance(index, pd.PeriodIndex)
    series = DataSeries(output, noise, bool(data.attrs.get("synthetic")), index, begins, ends, values)
    early = (begins if series.is_incidence and has_own_begins else ends) < clock.start
    if (early & ~np.isnan(values)).any():
        raise DataError(
            f"{what} have a row at {format_time(index[early & ~np.isnan(values)][0])}, which begins before the start, "
            f"{clock}. Give an earlier start=, or leave out the rows before it."
        )
    if series.is_incidence and not has_own_begins and not early.any():
        _check_intervals(series, clock, what)
    series = replace(series, begins=np.maximum(series.begins, clock.start)).select(~early)
    seen = series.observed
    if isinstance(output, Count) and len(seen.ends) and seen.ends[0] == clock.start and seen.values[0] != 0:
        message = (
            f"{what} count {seen.values[0]:g} at the start, {clock}, when the model has had no time to count any. "
            "Move start= back to when that count began, or leave out the row"
            + (" and subtract it from the others." if series.is_cumulative else ".")
        )
        if not isinstance(noise, Gaussian):
            raise DataError(message)
        warn(message)
    falls = np.count_nonzero(np.diff(seen.values) < 0)
    if series.is_cumulative and falls > len(seen.values) / 4 and not series.synthetic:
        warn(f"{what} often fall, which a running total cannot. If they are new cases, observe Incidence instead.")
    return series


def _intervals(index: pd.Index, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(index, pd.PeriodIndex):
        return clock.times(index.start_time), clock.times((index + 1).start_time)
    ends = clock.times(index)
    return np.append(clock.start, ends)[:-1], ends


def _intervals_from_starts(begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row runs until the next begins. The last, and any before a gap, has the usual length."""
    steps = np.diff(begins)
    usual = np.median(steps)
    following = np.append(begins[1:], np.inf)
    return begins, np.where(following - begins > _GAP * usual, begins + usual, following)


def _months_apart(index: pd.DatetimeIndex) -> int:
    """The spacing of dates that all begin a month or all end one, if it is even. Otherwise 0."""
    if len(index) < 2 or not (index.is_month_start.all() or index.is_month_end.all()):
        return 0
    steps = np.diff(index.to_period("M").asi8)
    return int(steps[0]) if (steps == steps[0]).all() else 0


def _as_periods(index: pd.DatetimeIndex, values: np.ndarray, clock: Clock, what: str) -> pd.Index:
    """Counts dated the first of each month, as periods if the start shows that they cover the month that follows."""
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
        f"{what} are dated {format_time(index[0])}, {format_time(index[1])} and so on, and it is unclear whether "
        f'each count begins or ends on its date. If it begins there, pass data.to_period("{unit}"). If it ends there, '
        "start one interval before the first row."
    )


def _check_intervals(series: DataSeries, clock: Clock, what: str) -> None:
    """A count runs from the row before. Warn where that is unlikely to be meant, and shorten a long first one."""
    steps, seen = np.diff(series.ends), ~np.isnan(series.values)
    if len(steps) < 2:
        return
    if seen[0] and series.ends[0] - clock.start > _EVEN_SPACING * steps.max():
        even = steps.max() < _EVEN_SPACING * steps.min()
        if even:
            series.begins[0] = series.ends[0] - steps[0]
        warn(
            f"{what} begin at {format_time(series.index[0])}, well after the start, {clock}. The first count is "
            f"taken to cover {'one interval, like the others' if even else 'all the time since the start'}. To say "
            "when it begins, put a blank (NaN) row there."
        )
    usual = np.isclose(steps, np.median(steps), rtol=0.15)
    skipped = np.flatnonzero(usual[:-2] & usual[2:] & (steps[1:-1] > _GAP * np.median(steps)) & seen[2:-1]) + 2
    if len(skipped) and usual.mean() >= 0.75:
        before, after = series.index[skipped[0] - 1], series.index[skipped[0]]
        warn(
            f"{what} skip from {format_time(before)} to {format_time(after)}, so the later "
            "count is taken to cover the whole gap. Add any missing rows as NaN, or as 0 if there were no cases."
        )


def _continue_index(index: pd.Index, count: int, length: float) -> pd.Index:
    """The next `count` entries of an index."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=count)
    if not isinstance(index, pd.DatetimeIndex):
        step = index[-1] - index[-2] if len(index) > 1 else length
        return pd.Index(index[-1] + step * np.arange(1, count + 1))
    if months := _months_apart(index[-4:]):
        step = (pd.offsets.MonthBegin if index[-1].day == 1 else pd.offsets.MonthEnd)(months)
    elif len(index) > 1:
        step = index[-1] - index[-2]
    else:
        raise DataError("One dated row has no spacing for a forecast to continue. Add a blank (NaN) row after it.")
    return pd.date_range(index[-1], periods=count + 1, freq=step)[1:]
