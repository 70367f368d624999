"""Finding a label, such as "World", whose counts are the total of other labels' counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from compartments.io.cases.cells import parse_number
from compartments.io.cases.rows import Entry
from compartments.io.cases.vocabulary import is_total

_CANDIDATES = 5  # so many of the largest labels are tried as totals
_SEARCH_STEPS = 2000
_LARGEST = 12  # searched on their own too, since the next level, such as continents, is among them
_MOST_CELLS = 20_000_000  # in the table of labels against times
_SLACK = 0.02  # published totals often hold a few cases of unknown place
_SUBSET_SLACK = 0.005  # less, since some one of many subsets may match by chance
# A total is certain, or likely, if a coincidence would match as well with less than this chance.
_CERTAIN, _LIKELY = 0.05, 0.2


class Total(NamedTuple):
    """A label that sums up others in its column."""

    column: int
    label: str
    line: int
    is_certain: bool


def find_total(series: pd.Series, entries: list[Entry], sources: np.ndarray, columns: Sequence[int]) -> Total | None:
    """The label that is a total by its name or by its arithmetic. `sources` place each count among the entries."""
    repeated = np.flatnonzero(series.index.duplicated(False))
    row_of, used = pd.factorize(sources[repeated])
    rows = [entries[i].row for i in used]
    times, distinct_times = pd.factorize(series.index[repeated])
    counts = np.nan_to_num(series.to_numpy()[repeated])
    found = []
    for column in columns:
        row_codes, labels = pd.factorize(np.array([row.cell(column) for row in rows], dtype=object))
        codes = row_codes[row_of]
        size = len(labels) * len(distinct_times)
        are_figures = all(parse_number(label) for label in labels if label and not is_total(label))
        named = [i for i, label in enumerate(labels) if is_total(label)]
        if len(labels) < 2:
            continue
        if 0 < len(named) < len(labels):
            total, chance = named[0], 0.0
        elif size > _MOST_CELLS or (are_figures and size > 1.5 * len(codes)):  # a measurement, and not a code
            continue
        else:
            sums = np.bincount(codes * len(distinct_times) + times, counts, size).reshape(len(labels), -1)
            total, chance = _likeliest_total(sums, np.bincount(codes))
        if chance < _LIKELY:
            line = rows[int(np.argmax(row_codes == total))].line
            found.append((chance, are_figures, Total(column, labels[total], line, chance < _CERTAIN)))
    return min(found)[-1] if found else None


def _likeliest_total(sums: np.ndarray, row_counts: np.ndarray) -> tuple[int, float]:
    """The row of `sums` (labels by times) that best matches a sum of others, and the chance of a coincidence."""
    order = np.argsort(-sums.sum(axis=1), kind="stable")
    best = (1.0, 0)
    for place, label in enumerate(order[:_CANDIDATES]):
        total, smaller = sums[label], order[place + 1 :]
        # A count that is not a total would hit a given value about once in the root of its size.
        chance = float(np.prod(1 / (1 + np.sqrt(abs(total)))))
        parts, steps = _find_parts(total, sums[smaller], 0.0)
        if len(parts) > 1:
            best = min(best, (chance * (1 + steps - len(parts)), int(label)))
        elif parts and row_counts[smaller[parts[0]]] != row_counts[label]:
            # Two levels, such as "city" and "state", have equal sums. The total is the one with fewer rows.
            best = min(best, (chance * steps, int(min(label, smaller[parts[0]], key=row_counts.__getitem__))))
        elif place == 0 and chance < _CERTAIN and _is_nearly_total(total, sums[smaller], row_counts[smaller]):
            best = min(best, (_CERTAIN, int(label)))
    return best[1], best[0]


def _is_nearly_total(total: np.ndarray, others: np.ndarray, row_counts: np.ndarray) -> bool:
    """Whether the others add up to nearly the total, or to a multiple of it, as several nested levels do."""
    whole = others.sum(axis=0)
    levels = max(1, round(whole.sum() / total.sum())) if total.sum() > 0 else 1
    if row_counts.sum() < 2 * levels * np.count_nonzero(total):
        return False
    if len(others) > 1 and (others - total).clip(min=0).sum() > _SLACK * total.sum():
        return False
    if abs(whole - levels * total).sum() <= _SLACK * total.sum():
        return True
    # Either some of the largest are the parts, or they are the subtotals without which the rest add up.
    for target, some in ((total, others[:_LARGEST]), (whole - total, others[:_LARGEST]), (total, others)):
        parts, steps = _find_parts(target, some, _SUBSET_SLACK * total.sum())
        # Among counts of like size, a near match at one time may be an even chance.
        if len(parts) > 1 and steps * 0.5 ** int(np.count_nonzero(total)) < _CERTAIN:
            return True
    return False


def _find_parts(total: np.ndarray, others: np.ndarray, allowance: float) -> tuple[list[int], int]:
    """Rows of `others` that add up to `total` at every time, by a depth-first search, and its number of steps."""
    tolerance = allowance + 1e-12 * abs(total).sum()
    # What the rows from each one on could add at most and at least. A correction may be negative.
    most, least = (np.cumsum(part[::-1], axis=0)[::-1] for part in (others.clip(min=0), others.clip(max=0)))
    pending: list[tuple[int, np.ndarray, list[int]]] = [(0, total, [])]
    for step in range(_SEARCH_STEPS + 2 * len(others)):
        if not pending:
            break
        row, rest, parts = pending.pop()
        if abs(rest).sum() <= tolerance:
            return parts, step
        if row < len(others) and abs(rest - rest.clip(least[row], most[row])).sum() <= tolerance:
            pending += [(row + 1, rest, parts), (row + 1, rest - others[row], [*parts, row])]
    return [], 0
