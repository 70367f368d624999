"""Dates and numbered weeks: parsing a cell, the order of day and month, short years and Excel's serial numbers."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from compartments.errors import DataError
from compartments.io.cases.cells import TypedCell, parse_number, quoted, strip_footnote
from compartments.io.cases.options import Options, either
from compartments.io.cases.vocabulary import (
    DASHES,
    MONTHS,
    UNITS,
    WEEK_ABBREVIATIONS,
    WEEKDAYS,
    is_missing,
    normalise,
    words,
)

GREGORIAN_YEARS = range(1500, 2300)  # Persian and Hijri years come before these, and Thai years after
WEEK_FREQUENCIES = {"iso": "W-SUN", "cdc": "W-SAT"}
_WEEK_SYSTEM_NAMES = {
    "iso": re.compile(r"\b(iso(week|year)?|kw|kalenderwoche|meldewoche)\b"),
    # The "semana epidemiológica" of the Americas follows the CDC. "Epi week" is used for both kinds.
    "cdc": re.compile(r"\b(cdc|mmwr\w*|semanas? epi\w*|sun w)\b"),
}


class ParsedTime(NamedTuple):
    """What one cell says about time, before the rest of its column resolves any ambiguity.

    `year` is None if the cell leaves it out, and may have two digits. What `parts` holds depends on `kind`:

    kind       parts
    number     none
    counter    the 3 of "Day 3"
    date       month, day
    numeric    the three numbers of 01/02/2024, in the order written
    pair       the 5 of 2024-05: a month or a week
    named      month and the 4 of "Jan-04": a day or a year
    range      none: `split_range` gives its first and last days
    month, quarter, week    its number
    """

    kind: str
    year: int | None = None
    parts: tuple[int, ...] = ()
    seconds: float = 0

    @property
    def is_full_date(self) -> bool:
        return self.kind == "date" and self.year is not None


_TIME_OF_DAY = re.compile(
    r"(?:t|,? )(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.? ?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:[+-]\d\d:?(?:\d\d)?)?$"
)
_FILLERS = WEEKDAYS | {"de", "del", "of", "the", "st", "nd", "rd", "th", "er", "o", "epi", "iso", "mmwr", "cdc"}
_LETTERS = {
    **dict.fromkeys(UNITS["week"] | WEEK_ABBREVIATIONS | {"w", "s", "sunw"}, "w"),
    **dict.fromkeys(UNITS["quarter"] | {"q"}, "q"),
    **dict.fromkeys(UNITS["month"] | {"m"}, "m"),
    **dict.fromkeys(UNITS["day"], "d"),
}
# A shape has a letter for each token: Y four digits, n one or two, M a month's name, and those above.
_PERIOD_SHAPES = {
    "week": ("Ywn", "wnY", "wn"),
    "quarter": ("Yqn", "qnY"),
    "month": ("YM", "MY", "M", "Ymn", "mn"),
    "pair": ("Yn", "nY"),
}


@lru_cache(maxsize=65536)
def parse_time(cell: str) -> ParsedTime | None:
    """The time that a cell holds, or None if it holds none."""
    if parse_number(cell):
        return ParsedTime("number")
    if len(cell) > 60:
        return None
    return _parse_single_time(cell) or (ParsedTime("range") if split_range(cell) else None)


def split_range(cell: str) -> tuple[str, str] | None:
    """The first and last days in 2024-01-01/2024-01-07, or in "Week 1 2024-01-01 - 2024-01-07"."""
    cell = re.sub(r"^[^\W\d_]+ ?\d\d?:? \(?(?=\d+[-/.])|\)$", "", cell)
    for mark in re.finditer(r" ?[/–~-] ?| [^\W\d_]{1,3} ", cell):
        halves = cell[: mark.start()], cell[mark.end() :]
        if all((day := _parse_single_time(half)) and (day.kind == "numeric" or day.is_full_date) for half in halves):
            return halves
    return None


def _parse_single_time(cell: str) -> ParsedTime | None:
    text, seconds = _split_time_of_day(normalise(strip_footnote(cell)))
    text = re.sub(r"^x(?=\d{4}\.|\d+\.\d+\.\d+$)", "", text)  # R's prefix on a heading that starts with a digit
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"^(\d{4})[年년] ?(\d+)[月월] ?(?:(\d+)[日일])?$", r"\1-\2-\3", text)
    text = re.sub(r"^(?:(\d{4})[年년])? ?第? ?(\d+) ?[周週주]$", r"\1 w\2", text)
    text = re.sub(r"^(\d+)月$", r"m\1", text)
    text = re.sub("(كانون|تشرين) ", r"\1", text)  # months whose names have two words
    if day := re.fullmatch(r"(\d\d?)月 ?(\d\d?)日", text):
        return ParsedTime("date", None, (int(day[1]), int(day[2])), seconds)
    if re.search(r"[^\w ./,'\-–]|^-", text):
        return None
    tokens = [token for token in re.findall(r"[^\W\d_]+|\d+", text) if token not in _FILLERS]
    shape = "".join(map(_shape_letter, tokens))
    year = int(tokens[shape.index("Y")]) if "Y" in shape else None
    small = [int(token) for token, letter in zip(tokens, shape, strict=True) if letter == "n"]
    month = [MONTHS[token] for token, letter in zip(tokens, shape, strict=True) if letter == "M"]
    if shape in ("Ynn", "nMY", "MnY", "YMn"):
        return ParsedTime("date", year, (*month, *small), seconds)
    if shape in ("nMn", "Mnn"):
        return ParsedTime("date", small[1], (month[0], small[0]), seconds)
    if shape in ("nnY", "nnn"):
        return ParsedTime("numeric", None, tuple(map(int, tokens)), seconds)
    if shape in ("Mn", "nM"):
        return ParsedTime("named", None, (month[0], small[0]), seconds)
    if shape in ("dn", "dN", "dY", "wN", "mN"):
        return ParsedTime("counter", None, (int(tokens[1]),))
    kind = next((kind for kind, shapes in _PERIOD_SHAPES.items() if shape in shapes), None)
    return ParsedTime(kind, year, (*month, *small)) if kind else None


def _shape_letter(token: str) -> str:
    if token.isdecimal():
        return {1: "n", 2: "n", 3: "N", 4: "Y"}.get(len(token), "?")
    return "M" if token in MONTHS else _LETTERS.get(token, "?")


def _split_time_of_day(text: str) -> tuple[str, float]:
    """Split off a time of day. Its zone is dropped, so that the date stays the one that is written."""
    match = _TIME_OF_DAY.search(text)
    if match is None or int(match[1]) > 23:
        return text, 0
    hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
    return text[: match.start()], 3600 * hour + 60 * int(match[2]) + float(match[3] or 0)


def is_data(cell: str) -> bool:
    """Whether a cell holds a figure, a time or a sign for a missing figure, as opposed to a label."""
    return parse_time(cell) is not None or cell in DASHES or is_missing(cell)


class TimeCell(NamedTuple):
    """A cell of the time column."""

    line: int
    text: str
    parsed: ParsedTime

    def error(self, complaint: str) -> DataError:
        return DataError(f"line {self.line}: {quoted(self.text)} {complaint}")


def read_dates(times: Sequence[TimeCell], options: Options, others: Iterable[str], monthly: bool) -> list[dt.datetime]:
    """Read a column of dates. `others` are further cells that may show the order of day and month."""
    numeric = [time for time in times if time.parsed.kind == "numeric"]
    order = options.date_order or (_infer_date_order(numeric, options, others, monthly) if numeric else "dmy")
    dates = []
    for time in times:
        date = _to_datetime(time.parsed, order, options.year)
        if date is None:
            given = f' with date_order="{order}"' if options.date_order and time in numeric else ""
            year = time.parsed.year or max(time.parsed.parts)
            if year >= 1000 and year not in GREGORIAN_YEARS:
                raise time.error(
                    f"is not a Gregorian date. If {year} is a year of another calendar, convert the dates."
                )
            raise time.error(f"is not a date{given}. Correct the cell.")
        dates.append(date)
    _check_year_first(times, dates, order, options.year)
    _check_half_converted(times, dates)
    return dates


def full_year(year: int, near: int | None) -> int:
    """A two-digit year is the one nearest to `near`, or else the latest that is not after next year."""
    if year >= 100:
        return year
    latest = dt.date.today().year + 1 if near is None else near + 50
    return latest - (latest - year) % 100


def from_excel_serial(time: TimeCell, serial: float, epoch: dt.date) -> TimeCell:
    """The date of an Excel serial number, which counts days from the workbook's epoch."""
    if not 61 <= serial < 200_000:
        raise time.error('is not a date. Give time_as="numbers" if the times are numbers.')
    date = epoch + dt.timedelta(int(serial))
    return time._replace(parsed=ParsedTime("date", date.year, (date.month, date.day), round(serial % 1 * 86400)))


def _to_datetime(parsed: ParsedTime, order: str, near: int | None) -> dt.datetime | None:
    if parsed.kind == "numeric":
        year, month, day = (parsed.parts[order.index(letter)] for letter in "ymd")
    else:
        year, (month, day) = parsed.year or 0, parsed.parts
    try:
        return dt.datetime(full_year(year, near), month, day) + dt.timedelta(seconds=parsed.seconds)
    except ValueError:
        return None


def _infer_date_order(times: list[TimeCell], options: Options, others: Iterable[str], monthly: bool) -> str:
    """The one order of day, month and year that the file allows."""
    if all(time.parsed.parts[0] > 31 for time in times):
        return "ymd"
    read = {
        order: [_to_datetime(time.parsed, order, options.year) for time in times] for order in ("dmy", "mdy", "ymd")
    }
    valid = {order: [date for date in dates if date] for order, dates in read.items()}
    orders = [order for order in ("dmy", "mdy") if all(read[order])]
    if not orders and not all(read["ymd"]):
        return _order_despite_bad_date(times, read)
    if len(orders) == 2 and (read["dmy"] == read["mdy"]):
        orders = ["dmy"]
    if len(orders) == 2 and monthly:
        orders = [order for order in orders if {date.day for date in valid[order]} == {1}] or orders
    if len(orders) == 2:
        parsed_times = {parsed for parsed in map(parse_time, others) if parsed and parsed.kind == "numeric"}
        orders = [
            order for order in orders if all(_to_datetime(parsed, order, None) for parsed in parsed_times)
        ] or orders
    # 21-03-14 may have its year at either end. It is last, as is usual, if that packs the dates closer.
    extent = {order: max(dates) - min(dates) for order, dates in valid.items() if dates}
    if all(read["ymd"]) and not any(extent[order] < extent["ymd"] for order in orders):
        orders.append("ymd")
    if len(orders) == 1 and orders != ["ymd"]:
        return orders[0]
    i = next((i for i in range(len(times)) if len({read[order][i] for order in orders}) > 1), 0)
    offers = " or ".join(f"{either('date_order', order)} for {valid[order][i]:%d %B %Y}" for order in orders)
    raise times[i].error(f"does not show the order of day, month and year, nor does the file. Give {offers}.")


def _order_despite_bad_date(times: list[TimeCell], read: dict[str, list[dt.datetime | None]]) -> str:
    """Refuse a column that mixes the two orders. Otherwise it has a bad date, for the caller to name."""
    pairs = list(zip(times, read["dmy"], read["mdy"], strict=True))
    day_first = next((time for time, dmy, mdy in pairs if dmy and not mdy), None)
    month_first = next((time for time, dmy, mdy in pairs if mdy and not dmy), None)
    if day_first and month_first:
        raise month_first.error(
            f"has the month first, but {quoted(day_first.text)} on line {day_first.line} has the day first. "
            "Correct one of them in the file."
        )
    return "mdy" if month_first else "dmy"


def _check_year_first(times: Sequence[TimeCell], dates: list[dt.datetime], order: str, near: int | None) -> None:
    """Excel, set for the year first, turns 2/1/20 into 2002/1/20 and leaves 2/13/20 as it is."""
    converted = [i for i, time in enumerate(times) if time.parsed.kind == "date"]
    if len(converted) in (0, len(times)):
        return
    restored = list(dates)
    for i in converted:
        typed = ParsedTime("numeric", None, (dates[i].year % 100, dates[i].month, dates[i].day))
        if (date := _to_datetime(typed, order, near)) is None:
            return
        restored[i] = date
    if 2 * (max(restored) - min(restored)) < max(dates) - min(dates):
        raise times[converted[0]].error(
            f"has the year first, unlike other dates, so a spreadsheet has probably misread it for "
            f"{restored[converted[0]]:%d %B %Y}. Read the file as it was published, or correct the dates."
        )


def _check_half_converted(times: Sequence[TimeCell], dates: list[dt.datetime]) -> None:
    """Excel, set for the other order, swaps day and month where it can and leaves the rest as text."""
    typed = [isinstance(time.text, TypedCell) for time in times]
    if not any(typed):  # saved as text again, the converted dates keep another spelling
        typed = [time.parsed.kind == "date" for time in times]
    if (
        all(typed)
        or not any(typed)
        or any(is_typed != (date.day <= 12) for is_typed, date in zip(typed, dates, strict=True))
    ):
        return
    swapped = [
        date.replace(month=date.day, day=date.month) if is_typed else date
        for is_typed, date in zip(typed, dates, strict=True)
    ]
    if _total_gap(swapped) < _total_gap(dates):
        raise times[typed.index(True)].error(
            "is not written like the days after the 12th, so Excel has probably swapped its day "
            "and month. Read the file that the workbook was made from, or correct the column."
        )


def _total_gap(dates: list[dt.datetime]) -> int:
    """The days between successive rows, added up. It is least when the dates are in order."""
    return sum(abs((second - first).days) for first, second in pairwise(dates))


def read_weeks(times: Sequence[TimeCell], system: str | None, context: str) -> pd.PeriodIndex:
    """Periods for numbered weeks. `context` is the text of the headings and titles.

    ISO weeks run from Monday and the CDC's from Sunday. Week 1 of both holds 4 January.
    """
    system = system or _infer_week_system(times, context)
    starts = []
    for time in times:
        start = _week_start(time, system)
        if start is None:
            other = "cdc" if system == "iso" else "iso"
            fix = f'Give weeks="{other}" if the file counts those' if _week_start(time, other) else "Correct the cell"
            raise time.error(f"is not among the {system.upper()} weeks of {time.parsed.year}. {fix}.")
        starts.append(start)
    return pd.PeriodIndex(starts, freq=WEEK_FREQUENCIES[system])


def named_week_system(context: str) -> str | None:
    """The kind of week that some text names, if it names just one."""
    text = " ".join(words(context))
    named = [system for system, pattern in _WEEK_SYSTEM_NAMES.items() if pattern.search(text)]
    return named[0] if len(named) == 1 else None


def _week_start(time: TimeCell, system: str) -> dt.date | None:
    year, (week,) = time.parsed.year or 0, time.parsed.parts
    if not 1000 <= year <= 9000:
        return None
    fourth = dt.date(year, 1, 4)
    days_into_week = fourth.weekday() if system == "iso" else (fourth.weekday() + 1) % 7
    start = fourth + dt.timedelta(7 * (week - 1) - days_into_week)
    return start if (start + dt.timedelta(3)).year == year else None


def _infer_week_system(times: Sequence[TimeCell], context: str) -> str:
    if named := named_week_system(f"{context} {times[0].text}"):
        return named
    if all(re.fullmatch(r"\d{4}-?W\d\d?", time.text, re.IGNORECASE) for time in times):
        return "iso"  # the notation of ISO 8601
    possible = [system for system in WEEK_FREQUENCIES if all(_week_start(time, system) for time in times)]
    if len(possible) < 2:  # a week 53 decides it, or is wrong in both
        return (possible or ["iso"])[0]
    iso, cdc = (f"{_week_start(times[0], system):%A %d %B %Y}" for system in WEEK_FREQUENCIES)
    raise times[0].error(
        f"starts on {iso} as an ISO week and on {cdc} as a CDC (MMWR) week. Give {either('weeks', *WEEK_FREQUENCIES)}."
    )
