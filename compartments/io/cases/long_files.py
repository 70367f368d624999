"""The rows of a long text file, of which only those that can matter are cleaned and kept."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter

from compartments.io.cases.cells import RowFilter, clean
from compartments.io.cases.columns import column_kind, first_cells
from compartments.io.cases.dates import is_data
from compartments.io.cases.options import Conditions
from compartments.io.cases.rows import matching_cells, where_column
from compartments.io.cases.table import Table
from compartments.io.cases.vocabulary import unit_of


def with_rows_for(table: Table, where: Conditions) -> Table:
    """The table with every further row that `where` may select. `select_rows` makes the exact choice."""
    if table.sheet.scan is None:
        return table
    conditions = [(columns, labels) for name, labels in where if (columns := _columns_for(table, name, labels[0]))]
    if conditions:
        columns = sorted({column for its_columns, _ in conditions for column in its_columns})

        @lru_cache(maxsize=65536)
        def matches(cell: str, labels: tuple[str, ...]) -> bool:
            return any(matching_cells(label, [clean(cell)]) for label in labels)

        def is_wanted(cells: list[str]) -> bool:
            return all(any(matches(cells[column], labels) for column in where) for where, labels in conditions)

        narrowed = _with_rows(table, _filter(columns, is_wanted))
        if has_every_year(narrowed):
            return narrowed
    return _with_rows(table, None)


def has_every_year(table: Table) -> bool:
    """Whether no year is left blank. One that is written once holds for the rows below, so none can be left out."""
    years = [column for column, name in enumerate(table.names) if unit_of(name) == "year"]
    return all(row.cell(column) for row in table.rows if any(row.cells[1:]) for column in years)


def with_rows_of_one_time(table: Table, times: tuple[int, ...]) -> Table:
    """The table with the further rows that have the time of its first: enough to show that times repeat."""
    first = list(map(table.rows[0].cell, times))
    return _with_rows(table, _filter(times, lambda cells: [clean(cells[column]) for column in times] == first))


def _columns_for(table: Table, name: str | None, label: str) -> list[int]:
    """The columns in which a condition could be met, or none if that may be any of them."""
    if name is not None:
        return [where_column(table, name)]
    columns = [column for column in range(len(table.names)) if column not in table.wide]
    holding = [column for column in columns if matching_cells(label, list(set(first_cells(table, column))))]
    if is_data(label) and not holding:
        return []
    return [column for column in columns if column in holding or column_kind(table, column) is None]


def _filter(columns: Sequence[int], is_wanted: Callable[[list[str]], bool]) -> RowFilter:
    """Keep the wanted rows, and for messages also the row after each and the first with any new label."""
    labels_of, last = itemgetter(*columns), max(columns)
    verdicts: dict[object, bool] = {}
    was_wanted = False

    def keep(cells: list[str]) -> bool:
        nonlocal was_wanted
        if len(cells) <= last:
            return True
        labels = labels_of(cells)
        wanted = verdicts.get(labels)
        if wanted is None:
            was_wanted = verdicts[labels] = is_wanted(cells)
            return True
        kept, was_wanted = wanted or was_wanted, wanted
        return kept

    return keep


def _with_rows(table: Table, keep: RowFilter | None) -> Table:
    if table.sheet.scan is None:
        return table
    read = table.sheet.rows[-1].line
    further = (row for row in table.sheet.scan(keep) if row.line > read and row.cells != table.heading.cells)
    return replace(table, rows=[*table.rows, *further])
