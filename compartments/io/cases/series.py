"""From entries to one sorted series: the counts, repeated times, and totals over longer periods."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from compartments.errors import DataError, listed
from compartments.io.cases.cells import (
    Cell,
    UncalculatedFormula,
    clean,
    decimal_marks,
    parse_number,
    quoted,
    read_numbers,
)
from compartments.io.cases.options import Options, either
from compartments.io.cases.rows import Entry, Report, matching_cells, uncalculated_error, where_option
from compartments.io.cases.table import Table
from compartments.io.cases.tally import Tally
from compartments.io.cases.time_index import year_hint
from compartments.io.cases.totals import Total, find_total
from compartments.io.cases.vocabulary import COUNTS, DASHES, is_missing, is_total, normalise, words

_PERIODS = {"months": "M", "quarters": "Q", "years": "Y"}
_NESTED = "DMQY"  # each fits wholly into the next


class RepeatedTimeError(DataError):
    """Several rows have one time, and no option says what to do with them."""


def read_counts(
    table: Table, entries: list[Entry], columns: tuple[int, ...], options: Options, report: Report
) -> np.ndarray:
    """The count of each entry, or NaN."""
    marks = {normalise(clean(mark)) for mark in options.missing}
    codes = [parse_number(mark) for mark in marks if parse_number(mark)]
    values = np.full(len(entries), np.nan)
    figures, dashes = [], []
    for i, entry in enumerate(entries):
        text = entry.value
        if marks and (normalise(text) in marks or parse_number(text) in codes):
            continue
        if parse_number(text):
            figures.append(i)
        elif not text or text in DASHES:
            values[i] = 0 if options.blank == "zero" else np.nan
            dashes += [entry] if text else []
        elif isinstance(text, UncalculatedFormula):
            raise uncalculated_error(entry.row.line, text)
        elif not is_missing(text):
            raise DataError(
                f"line {entry.row.line}: {quoted(text)} is not a number. Correct the cell, or give "
                f"missing={quoted(text)} to read it as missing."
            )
    cells = [(entries[i].row.line, entries[i].value) for i in figures]
    decimal = options.decimal or _thousands_by_comma(table, cells, columns, report)
    values[figures] = read_numbers(cells, decimal, table.other_cells(columns))
    if np.isnan(values).all():
        raise DataError('every count is missing. Name another column with value=, or give blank="zero".')
    if dashes and options.blank is None and not (values == 0).any():
        report(
            f"line {dashes[0].row.line}: {quoted(dashes[0].value)} was read as missing, but no count is 0, so it "
            f"may stand for zero. Give {either('blank', 'zero', 'missing')}."
        )
    if (values < 0).any():
        entry = entries[int(np.argmax(values < 0))]
        report(
            f"line {entry.row.line}: {quoted(entry.value)} is negative, and was kept. If it is a code for no "
            f"data, give missing={quoted(entry.value)}."
        )
    return values


def _thousands_by_comma(table: Table, cells: list[Cell], columns: tuple[int, ...], report: Report) -> str | None:
    """Among whole numbers below 1000, "1,250" in a comma-separated file is how an English Excel saves 1250."""
    marked = [(line, text) for line, text in cells if not text.isdecimal()]
    whole = [float(text) for _, text in cells if text.isdecimal()]
    if (
        table.sheet.separator != ","
        or not (marked and 0 < max(whole, default=0) < 1000)
        or not all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) for _, text in marked)
        or decimal_marks(table.other_cells(columns))
    ):
        return None
    line, text = marked[0]
    report(
        f"line {line}: {quoted(text)} was read as {text.replace(',', '')}, since the other counts are whole. "
        'Give decimal="." to confirm that, or decimal="," if the comma is a decimal mark.'
    )
    return "."


def resolve_repeats(
    series: pd.Series,
    table: Table,
    entries: list[Entry],
    used: tuple[int, ...],
    options: Options,
    report: Report,
    tally: Tally | None = None,
) -> pd.Series:
    """Sort the series and resolve repeated times. `used` are the columns of times and counts."""
    labels = [column for column in range(len(table.names)) if column not in used]
    sources = np.arange(len(entries))
    if tally is not None:
        labels, sources = list(tally.labels.columns), np.append(sources, tally.labels.places(entries))
        index = series.index.append(series.index[tally.times.places(entries)])
        series = pd.Series(np.append(series, tally.counts), index=index, name=series.name)
    repeats = series.index.duplicated()
    if not repeats.any():
        return series.sort_index()
    if options.repeated in ("first", "last"):
        return series[~series.index.duplicated(options.repeated)].sort_index()
    total = find_total(series, entries, sources, labels)
    if options.repeated == "sum":
        if total is not None:
            _check_total(table, total, options, report)
        incomplete = series.isna().groupby(level=0).any()
        return series.groupby(level=0).sum().mask(incomplete)
    second = int(np.argmax(repeats))
    group = [entries[i] for i in np.flatnonzero(series.index == series.index[second])]
    hint = "" if table.wide else year_hint(table, used[:-1])
    may_be_cases = not table.wide and not COUNTS.intersection(words(table.names[used[-1]]))
    raise _repeated_time_error(table, group, labels, hint, total, may_be_cases)


def _check_total(table: Table, total: Total, options: Options, report: Report) -> None:
    """Refuse to add a total to its parts. Warn if it may be a coincidence, or if the user listed it as a part."""
    fix = f"{where_option(table, total.column, total.label)}, or list the parts in where="
    is_listed = any(matching_cells(label, [total.label]) for _, labels in options.where for label in labels)
    if is_total(total.label) or (total.is_certain and not is_listed):
        raise DataError(
            f'line {total.line}: repeated="sum" would add {quoted(total.label)} to its own parts. Give {fix}.'
        )
    report(
        f"line {total.line}: {quoted(total.label)} has about the sum of other rows' counts, and was added to them. "
        f"If it is their total, give {fix}."
    )


def _repeated_time_error(
    table: Table, group: list[Entry], labels: Sequence[int], hint: str, total: Total | None, may_be_cases: bool
) -> DataError:
    first, second = group[:2]
    offers = [hint] if hint else []
    differing = [column for column in labels if first.row.cell(column) != second.row.cell(column)]
    worded = [column for column in differing if not parse_number(first.row.cell(column))]
    for column in [total.column] if total else (worded or ([] if hint else differing))[:1]:
        held = sorted(dict.fromkeys(entry.row.cell(column) for entry in group), key=bool)  # a blank may be the whole
        example = total.label if total else held[0]
        offers.append(f"{where_option(table, column, example)} to pick from {listed(map(quoted, held), 4)}")
    if not hint and not (total and total.is_certain):
        offers.append('repeated="sum" if the rows are parts of one count')
        offers.append(f"{either('repeated', 'first', 'last')} if they are versions of it")
        if may_be_cases:
            offers.append("count=True if it is a line list, with a row for each case")
    where = "twice" if first.row is second.row else f"on line {first.row.line} too"
    return RepeatedTimeError(
        f"line {second.row.line}: {quoted(' '.join(second.time))} is {where}, with the counts "
        f"{quoted(first.value)} and {quoted(second.value)}. Give {', or '.join(offers)}."
    )


def sum_to_periods(series: pd.Series, unit: object, absent: float, report: Report) -> pd.Series:
    """The total for each month, quarter or year, which is NaN unless every part of it has a count.

    `absent` is the count of a part that has no row. pandas' own sum would take a missing count for zero.
    """
    if not isinstance(unit, str) or unit not in _PERIODS:
        raise DataError(f'sum_to={unit!r} is not known. Give "months", "quarters" or "years".')
    index, long = series.index, _PERIODS[unit]
    parts = index.to_period("D") if isinstance(index, pd.DatetimeIndex) else index
    if not isinstance(parts, pd.PeriodIndex):
        raise DataError(f"the times are plain numbers, so they cannot be summed to {unit}. Give time_as= or year=.")
    if parts.freqstr[0] not in _NESTED[: _NESTED.index(long) + 1] or parts.has_duplicates:
        raise DataError(f"the rows are not whole days or periods that fit into {unit}. Leave out sum_to=.")
    first, last = parts[0].asfreq(long).asfreq(parts.freq, "start"), parts[-1].asfreq(long).asfreq(parts.freq, "end")
    every = pd.period_range(first, last, name=index.name)
    counts, periods = series.set_axis(parts).reindex(every, fill_value=absent), every.asfreq(long)
    totals = counts.groupby(periods).sum().mask(counts.isna().groupby(periods).any())
    if totals.isna().all():
        raise DataError(
            f'none of the {unit} has a count for every part of it. Give blank="zero" if blanks are zeros, or '
            'time_as="months" if each date stands for its month.'
        )
    if totals.hasnans:
        report(
            f"some counts are missing from {listed(totals.index[totals.isna()])}, so the total is missing too. "
            'Give blank="zero" if blanks are zeros.'
        )
    return totals
