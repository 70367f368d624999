"""From the cells of the time column to an index of numbers, dates or periods."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from compartments.errors import DataError
from compartments.io.cases.cells import EPOCH_1900, quoted, read_numbers, strip_footnote
from compartments.io.cases.dates import (
    WEEK_FREQUENCIES,
    ParsedTime,
    TimeCell,
    from_excel_serial,
    full_year,
    named_week_system,
    parse_time,
    read_dates,
    read_weeks,
    split_range,
)
from compartments.io.cases.options import Options, either

_PER_YEAR = {"week": 53, "month": 12, "quarter": 4}
# Excel's serial numbers for 1971 to 2064. Smaller ones may be days from 1960 or 1970, as Stata, SAS and R count.
_FIRST_SERIAL, _LAST_SERIAL = 26_000, 60_000
# Seconds and milliseconds since 1970: the units in a day, and the range that they take from 1980 to 2065.
_UNIX_TIMES = ((86_400, 3e8, 3e9), (86_400_000, 3e11, 3e12))
_COMPACT_DATE = re.compile(r"((?:1[6-9]|20)\d\d)(\d\d)(\d\d)?")


@dataclass(frozen=True)
class TimeHints:
    """What the file says about its times, apart from the times themselves."""

    unit: str | None  # named by the heading
    context: str  # the headings and titles
    others: Callable[[], Iterable[str]]  # the file's other cells
    year_hint: str = ""  # a setting that would bring in a year column
    epoch: dt.date = EPOCH_1900  # the day from which a workbook counts


def read_times(times: Sequence[TimeCell], hints: TimeHints, options: Options) -> pd.Index:
    """One label for each cell, in the order of the cells."""
    unit = options.time_as.removesuffix("s") if options.time_as else hints.unit
    if all(time.parsed.kind in ("number", "counter") for time in times):
        times = _resolve_dotted_months(times, unit)
    if all(time.parsed.kind in ("number", "counter") for time in times):
        return _from_numbers(times, unit, hints, options)
    if options.time_as == "numbers" and any(time.parsed.year or len(time.parsed.parts) > 1 for time in times):
        raise times[0].error('is not a plain number. Leave out time_as="numbers".')
    times = _resolve_month_names(_resolve_pairs(_resolve_stray_numbers(times, hints.epoch), unit), unit, options)
    kinds = ["date" if time.parsed.kind == "numeric" else time.parsed.kind for time in times]
    kind = max(dict.fromkeys(kinds), key=kinds.count)
    for time, its_kind in zip(times, kinds, strict=True):
        if its_kind != kind:
            usual = times[kinds.index(kind)]
            raise time.error(
                f"is not the same kind of time as {quoted(usual.text)} on line {usual.line}. Correct or remove it."
            )
    if kind == "range":
        return _from_ranges(times, hints, options)
    if kind == "date":
        times = _add_years(times, hints, options)
        if times[0].parsed.kind == "date" and times[0].parsed.year is None:
            raise times[0].error("has no year. Give the year of the first row, such as year=2023.")
        return _from_dates(times, unit, hints, options)
    return _from_periods(times, kind, hints, options)


def is_number_for_date(cell: str) -> bool:
    """Whether digits may be a date: 20240331, 202413, Excel's serial number, or a time since 1970."""
    ranges = [(10_000, _LAST_SERIAL), *((low, high) for _, low, high in _UNIX_TIMES)]
    return _COMPACT_DATE.fullmatch(cell) is not None or any(low <= float(cell) < high for low, high in ranges)


def _from_ranges(times: Sequence[TimeCell], hints: TimeHints, options: Options) -> pd.Index:
    """The periods of cells that each give a first and a last day."""
    halves = [(time.line, half) for time in times for half in split_range(time.text) or ()]
    bounds = [TimeCell(line, half, parsed) for line, half in halves if (parsed := parse_time(half))]
    days = pd.DatetimeIndex(read_dates(bounds, options, hints.others(), monthly=False))
    periods = periods_between(days[::2], days[1::2])
    if periods is None:
        raise times[0].error(
            "and the other ranges are not all whole weeks, or all whole months or years. Keep rows of one length "
            "with where=, or write only the last day of each."
        )
    return periods


def join_year(year: TimeCell, rest: Sequence[TimeCell], units: Sequence[str | None]) -> TimeCell:
    """Join a year to its week, month or quarter, or to its month and day."""
    text = " ".join(time.text for time in (year, *rest))
    if not re.fullmatch(r"\d{4}(\.0)?", strip_footnote(year.text)):
        raise year.error("is not a year of four digits. Correct the cell, or name other columns with time=.")
    if len(rest) == 2 and "week" not in units:  # three columns are a year, a month and a day
        units = ["day", "month"] if units[0] == "day" or units[1] == "month" else ["month", "day"]
    year_number = int(strip_footnote(year.text)[:4])
    parts = {}
    for time, unit in zip(rest, units, strict=True):
        if time.parsed.kind in _PER_YEAR and time.parsed.year is None:
            parts[time.parsed.kind] = time.parsed.parts[0]
        elif not re.fullmatch(r"\d{1,2}(\.0)?", strip_footnote(time.text)):
            raise time.error("is not a week, a month or a day of the month. Name other columns with time=.")
        elif unit in (*_PER_YEAR, "day"):
            parts[unit] = int(float(strip_footnote(time.text)))
        else:
            raise time.error(f"may be a week or a month. Give {either('time_as', 'weeks', 'months')}.")
    if set(parts) == {"month", "day"}:
        return TimeCell(year.line, text, ParsedTime("date", year_number, (parts["month"], parts["day"])))
    if len(rest) > 1 or "day" in parts:
        raise DataError("time= takes a year with a week, a month or a quarter, or a year, a month and a day.")
    ((kind, number),) = parts.items()
    return TimeCell(year.line, text, ParsedTime(kind, year_number, (number,)))


def periods_between(starts: pd.Index, ends: pd.Index) -> pd.Index | None:
    """The periods that run from each first day to each last day, if they are all of one kind."""
    if not (isinstance(starts, pd.DatetimeIndex) and isinstance(ends, pd.DatetimeIndex)):
        return starts if starts.equals(ends) else None
    if starts.normalize().equals(ends.normalize()):
        return starts
    day = np.timedelta64(1, "D")
    week = f"W-{(starts[:1] - day).day_name()[0][:3].upper()}"
    for frequency in (week, "M", "Q", "Y"):
        periods = starts.to_period(frequency)
        opens = ((starts - day).to_period(frequency) == periods - 1).all()
        # The end is the period's last day, or in some files the first day of the next.
        for last in (ends, ends - day):
            closes = (last.to_period(frequency) == periods) & ((last + day).to_period(frequency) != periods)
            if opens and closes.all():
                return periods
    return None


def _resolve_dotted_months(times: Sequence[TimeCell], unit: str | None) -> Sequence[TimeCell]:
    """Read 03.2024 and 2024.03, which look like numbers, as a year with a month or a week."""
    spellings = [r"(?P<n>\d\d)\.(?P<year>(19|20)\d\d)"]
    if unit in ("month", "week"):
        spellings = [r"(?P<n>\d\d?)\.(?P<year>\d{4})", r"(?P<year>\d{4})\.(?P<n>\d\d)"]
    for spelling in spellings if unit != "number" else ():
        found = [match for time in times if (match := re.fullmatch(spelling, time.text))]
        if len(found) == len(times):
            parsed_times = [ParsedTime("pair", int(match["year"]), (int(match["n"]),)) for match in found]
            return [time._replace(parsed=parsed) for time, parsed in zip(times, parsed_times, strict=True)]
    return times


def _from_numbers(times: Sequence[TimeCell], unit: str | None, hints: TimeHints, options: Options) -> pd.Index:
    cells = [(time.line, str(time.parsed.parts[0]) if time.parsed.parts else time.text) for time in times]
    numbers = read_numbers(cells, options.decimal, hints.others())
    whole = all(number.is_integer() and abs(number) < 2**53 for number in numbers)
    low, high = min(numbers), max(numbers)
    plain = pd.Index(numbers, dtype="int64" if whole else "float64")
    if unit == "number" or times[0].parsed.kind == "counter":
        return plain
    compact = [_COMPACT_DATE.fullmatch(f"{number:.0f}") for number in numbers]
    if whole and 2 * sum(map(bool, compact)) > len(compact):
        return read_times(_split_compact_dates(times, compact, unit), hints, options)
    if unit == "year" and whole and (options.time_as or high >= 1000):
        for time, number in zip(times, numbers, strict=True):
            if not 1000 <= number <= 2999:
                raise time.error('is not a year of four digits. Correct it, or give time_as="numbers".')
        return pd.PeriodIndex([dt.date(int(number), 1, 1) for number in numbers], freq="Y")
    for per_day, first, last in _UNIX_TIMES if unit == "date" or (unit == "time" and low > _UNIX_TIMES[1][1]) else ():
        if first <= low and high < last:
            if not options.time_as and any(number % per_day for number in numbers):
                raise times[0].error(
                    "may count seconds or milliseconds since 1970, in an unknown time zone. "
                    'Give time_as="dates" for the dates in UTC, or write the dates out.'
                )
            epoch = dt.date(1970, 1, 1)
            days = [from_excel_serial(time, n / per_day, epoch) for time, n in zip(times, numbers, strict=True)]
            return read_times(days, hints, options)
    serial = low >= _FIRST_SERIAL and high < _LAST_SERIAL
    if options.time_as == "dates" or (serial and unit in ("date", "month", "week")):
        return read_times(
            [from_excel_serial(*pair, hints.epoch) for pair in zip(times, numbers, strict=True)], hints, options
        )
    if (serial and unit in (None, "time")) or (unit == "date" and low > 10000):
        raise times[0].error(f"may be Excel's number for a date. Give {either('time_as', 'dates', 'numbers')}.")
    if whole and low >= 1500 and high <= 2100 and unit in (None, "time", "date"):
        raise times[0].error(f"may be a year or a plain number. Give {either('time_as', 'years', 'numbers')}.")
    if whole and unit in _PER_YEAR and (options.year or (low >= 1 and high <= _PER_YEAR[unit])):
        parsed_times = [ParsedTime(unit, None, (int(number),)) for number in numbers]
        numbered = [time._replace(parsed=parsed) for time, parsed in zip(times, parsed_times, strict=True)]
        return _from_periods(numbered, unit, hints, options)
    if options.time_as:
        raise times[0].error(f'cannot be read with time_as="{options.time_as}". Leave that out.')
    if options.year:
        raise times[0].error(f"needs {either('time_as', 'weeks', 'months')} to be placed in year={options.year}.")
    return plain


def _split_compact_dates(
    times: Sequence[TimeCell], compact: Sequence[re.Match[str] | None], unit: str | None
) -> list[TimeCell]:
    """20240331 is a date; 202403 is a month or a week."""
    unpacked = []
    for time, match in zip(times, compact, strict=True):
        if match is None:
            raise time.error('is not a date like those round it. Correct it, or give time_as="numbers".')
        if not match[3] and unit not in ("week", "month"):
            raise time.error(
                f"may be a year with a week or a month. Give {either('time_as', 'weeks', 'months', 'numbers')}."
            )
        parts = tuple(int(part) for part in match.groups()[1:] if part)
        unpacked.append(time._replace(parsed=ParsedTime("date" if match[3] else "pair", int(match[1]), parts)))
    return unpacked


def _resolve_stray_numbers(times: Sequence[TimeCell], epoch: dt.date) -> Sequence[TimeCell]:
    """Among dates, a number within their range is one that lost its format; "Week 100" follows "Week 99"."""
    if any(time.parsed.kind == "counter" for time in times):
        all_weeks = all(time.parsed.kind in ("week", "counter") for time in times)
        return _change_kind(times, "counter", "week") if all_weeks else times
    years = [time.parsed.year for time in times if time.parsed.kind == "date" and time.parsed.year]
    first, last = min(years, default=0), max(years, default=0)
    resolved = []
    for time in times:
        if time.parsed.kind == "number" and re.fullmatch(r"\d{5}", time.text):
            dated = from_excel_serial(time, int(time.text), epoch)
            time = dated if first <= (dated.parsed.year or 0) <= last else time
        resolved.append(time)
    return resolved


def _resolve_pairs(times: Sequence[TimeCell], unit: str | None) -> Sequence[TimeCell]:
    """2024-05 is a month unless the heading says week, or every one spans two years as 2004-05 does."""
    pairs = [time.parsed for time in times if time.parsed.kind == "pair"]
    seasons = len(pairs) > 1 and all(((parsed.year or 0) + 1) % 100 == parsed.parts[0] for parsed in pairs)
    if seasons and unit not in ("month", "week"):
        raise times[0].error(
            "looks like a season that spans two years, which is no calendar period. Write the date on which "
            'each season ends, or give time_as="months" if these are months.'
        )
    return _change_kind(times, "pair", "week" if unit == "week" else "month")


def _change_kind(times: Sequence[TimeCell], old: str, new: str) -> list[TimeCell]:
    return [time._replace(parsed=time.parsed._replace(kind=new)) if time.parsed.kind == old else time for time in times]


def _resolve_month_names(times: Sequence[TimeCell], unit: str | None, options: Options) -> Sequence[TimeCell]:
    """A cell such as "Jan-04" is a month of 2004 or the 4th of January."""
    named = [time for time in times if time.parsed.kind == "named"]
    if not named:
        return times
    parts = {time.parsed.parts for time in named}
    months = sorted(12 * number + month for month, number in parts)
    steps = [second - first for first, second in pairwise(months)]
    consecutive = len(steps) > 1 and 2 * steps.count(1) > len(steps) and named[0].text[0].isalpha()
    no_days = any(not 1 <= number <= 31 for _, number in parts)
    monthly = unit == "month" or no_days or (consecutive and options.time_as != "dates")
    if not monthly and options.year is None:
        raise named[0].error(
            'has no year if it is a day. Give the year of the first row, such as year=2023, or time_as="months" '
            "if the number is the year."
        )

    def resolved(month: int, number: int) -> ParsedTime:
        if monthly:
            return ParsedTime("month", full_year(number, options.year), (month,))
        return ParsedTime("date", None, (month, number))

    return [
        time._replace(parsed=resolved(*time.parsed.parts)) if time.parsed.kind == "named" else time for time in times
    ]


def _add_years(times: Sequence[TimeCell], hints: TimeHints, options: Options) -> Sequence[TimeCell]:
    """Give `year` to times that have none. Where they start again after December, it is the next year."""
    bare = [time for time in times if time.parsed.year is None and time.parsed.kind != "numeric"]
    if not bare:
        return times
    if len(bare) < len(times):
        raise bare[0].error("has no year, unlike other times in the file. Correct the cell.")
    turns = _new_years(times)
    if options.year is None and turns:
        raise times[turns[0]].error(
            f"follows {quoted(times[turns[0] - 1].text)}, so the times run into another year. Give "
            f"{hints.year_hint or 'the year of the first row, such as year=2023'}, or "
            'time_as="numbers" to sort them as they are.'
        )
    if options.year is None:
        return times
    years = options.year + np.searchsorted(turns, np.arange(len(times)), side="right")
    return [time._replace(parsed=time.parsed._replace(year=int(year))) for time, year in zip(times, years, strict=True)]


def _new_years(times: Sequence[TimeCell]) -> list[int]:
    """Where rows that are otherwise in order fall back by more than half a year."""
    places = [time.parsed.parts for time in times]
    falls = [i for i in range(1, len(places)) if places[i] < places[i - 1]]
    half = _PER_YEAR.get(times[0].parsed.kind, 12) / 2
    return falls if all(places[i - 1][0] - places[i][0] > half for i in falls) else []


def _from_periods(times: Sequence[TimeCell], kind: str, hints: TimeHints, options: Options) -> pd.Index:
    if options.time_as not in (None, "numbers", f"{kind}s"):
        raise times[0].error(f'is a {kind}. Leave out time_as="{options.time_as}".')
    if options.time_as != "numbers":
        times = _add_years(times, hints, options)
    if times[0].parsed.year is None:
        if options.weeks and kind == "week":
            raise times[0].error(f"has no year. Give {hints.year_hint or 'it too, such as year=2023'}.")
        return pd.Index([time.parsed.parts[0] for time in times], dtype="int64")
    if kind == "week":
        return read_weeks(times, options.weeks, hints.context)
    starts = []
    for time in times:
        (number,) = time.parsed.parts
        if not 1 <= number <= _PER_YEAR[kind] or not time.parsed.year:
            raise time.error(f'is not a {kind}. Correct the cell, or give time_as="weeks" if these are weeks.')
        starts.append(dt.date(time.parsed.year, number if kind == "month" else 3 * number, 1))
    return pd.PeriodIndex(starts, freq=kind[0].upper())


def _from_dates(times: Sequence[TimeCell], unit: str | None, hints: TimeHints, options: Options) -> pd.Index:
    read = read_dates(times, options, hints.others(), monthly=unit == "month")
    dates = pd.DatetimeIndex(np.array(read, dtype="datetime64[us]"))
    # A spreadsheet turns a typed month into its first day.
    if unit == "month" and (options.time_as or dates.is_month_start.all() or dates.is_month_end.all()):
        return dates.to_period("M")
    if unit == "year" and (options.time_as or dates.is_year_start.all() or dates.is_year_end.all()):
        return dates.to_period("Y")
    if options.time_as == "weeks":
        system = options.weeks or named_week_system(hints.context)
        if system is None:
            raise times[0].error(
                'needs weeks="iso" (Monday to Sunday) or weeks="cdc" (Sunday to Saturday) to be placed in a week.'
            )
        return dates.to_period(WEEK_FREQUENCIES[system])
    return dates
