"""The plain rows of a long file whose rows are all added up, held as arrays of codes and counts."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np

from compartments.io.cases.cells import clean
from compartments.io.cases.columns import column_kind, interval_columns
from compartments.io.cases.dates import parse_time
from compartments.io.cases.long_files import has_every_year, with_rows_for
from compartments.io.cases.options import Options
from compartments.io.cases.rows import Entry
from compartments.io.cases.table import Table
from compartments.io.cases.time_index import has_own_year
from compartments.io.cases.vocabulary import CODES, words


@dataclass(frozen=True)
class Key:
    """Some columns, with a code for each combination of their cells and the code of each tallied row."""

    columns: Sequence[int]
    known: dict[object, int] = field(default_factory=dict)
    examples: list[tuple[str, ...]] = field(default_factory=list)
    codes: array = field(default_factory=lambda: array("i"))

    def add(self, combination: object, cells: list[str]) -> None:
        if combination not in self.known:
            self.known[combination] = len(self.examples)
            self.examples.append(tuple(clean(cells[column]) for column in self.columns))

    def places(self, entries: list[Entry]) -> np.ndarray:
        """For each tallied row, the place of an entry with the same cells."""
        place = {tuple(map(entry.row.cell, self.columns)): i for i, entry in enumerate(entries)}
        return np.array([place[example] for example in self.examples], dtype=np.int32)[np.asarray(self.codes)]


@dataclass(frozen=True)
class Tally:
    """Rows that need no reading: each has a whole count, and a time and labels that earlier rows have had."""

    times: Key
    labels: Key
    counts: array = field(default_factory=lambda: array("d"))


def tally_rows(table: Table, times: tuple[int, ...], value: int | None, options: Options) -> tuple[Table, Tally | None]:
    """The rows that must be read in full, and a tally of the others. With no `value`, each row counts 1."""
    if table.sheet.scan is None or options.where or options.missing or options.year or not has_own_year(table, times):
        return with_rows_for(table, options.where), None
    timed = [*times, *(interval_columns(table, times[0]) or ())]
    labels = [
        column
        for column, name in enumerate(table.names)
        if value is not None and column not in (*timed, value)
        if column_kind(table, column) is None or CODES.intersection(words(name))
    ]
    tally = Tally(Key(timed), Key(labels))
    time_of, labels_of = itemgetter(*timed), itemgetter(*labels) if labels else len
    # These are looked up once, since `keep` runs for every row.
    time_code, label_code, width = tally.times.known.get, tally.labels.known.get, len(table.names)
    add_time, add_label, add_count = tally.times.codes.append, tally.labels.codes.append, tally.counts.append

    def keep(cells: list[str]) -> bool:
        if len(cells) != width:
            return True
        time, label = time_code(time_of(cells)), label_code(labels_of(cells))
        count = "1" if value is None else cells[value]
        if time is None or label is None or not count.isdecimal():
            if all(parse_time(clean(cells[column])) for column in times):
                tally.times.add(time_of(cells), cells)
                tally.labels.add(labels_of(cells), cells)
            return True
        add_time(time)
        add_label(label)
        add_count(float(count))
        return False

    rows = [row for row in table.sheet.scan(keep) if row.line > table.heading.line and row.cells != table.heading.cells]
    remaining = replace(table, rows=rows)
    if not has_every_year(remaining) or (value is not None and _has_twins(tally)):
        return with_rows_for(table, ()), None
    return remaining, tally


def _has_twins(tally: Tally) -> bool:
    """Whether rows share a time and labels, so that some other column, which may hide a total, tells them apart."""
    pairs = np.asarray(tally.times.codes, dtype=np.int64) * len(tally.labels.known) + np.asarray(tally.labels.codes)
    return bool((np.diff(np.sort(pairs)) == 0).any())
