"""A reporting fraction or a noise's scale that may differ by row: a formula in time, a Series, or one by weekday."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy

from compartments.equations.formula_function import FormulaFunction
from compartments.equations.tracing import Operand, Traced
from compartments.errors import DataError, ModelError, listed
from compartments.fitting.noise import ByRow, Scale
from compartments.fitting.observation_parameters import WHEN, ObservationParameter, nan_if_negative
from compartments.fitting.observation_times import DataSeries, format_time
from compartments.fitting.observed_data import checked_index, positions_in
from compartments.structure.expressions import is_number
from compartments.structure.schedules import RandomWalk, Schedule, Steps
from compartments.structure.symbols import as_expression

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# Gauss-Legendre quadrature on (-1, 1), for the mean of a smooth formula over a row's interval.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True, eq=False)
class _Part:
    """A formula's share in some `rows`: for each, the sum of `weights` times the formula at `times`."""

    formula: ObservationParameter
    rows: np.ndarray
    times: np.ndarray  # rows by nodes
    weights: np.ndarray

    @cached_property
    def _function(self) -> FormulaFunction:
        return FormulaFunction(self.formula.expression, (*self.formula.symbols, WHEN))

    def _arguments(self, values: np.ndarray) -> list[np.ndarray]:
        return [*(values[:, column, None, None] for column in self.formula.columns), self.times]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self._function(self._arguments(values)) * self.weights).sum(axis=-1)

    def derivatives(self, values: np.ndarray) -> list[np.ndarray]:
        """By each of the formula's columns."""
        return [(slope * self.weights).sum(axis=-1) for slope in self._function.gradient(self._arguments(values))[:-1]]

    def traced(self, values: Sequence[Traced]) -> list[Traced]:
        graph, known = values[0].graph, [values[column].node for column in self.formula.columns]
        rows = []
        for times, weights in zip(self.times.tolist(), self.weights.tolist(), strict=True):
            nodes = [self._function.on_graph(graph, [*known, graph.const(time)]) for time in times]
            rows.append(Traced(graph, graph.linear(zip(weights, nodes, strict=True))))
        return rows


@dataclass(frozen=True, eq=False)
class RowValues:
    """A value for each row of a series, or one for them all: `known`, plus the `parts` that hold estimated values."""

    known: np.ndarray
    parts: tuple[_Part, ...] = ()

    @cached_property
    def constant(self) -> float | None:
        return float(self.known[0]) if len(self.known) == 1 and not self.parts else None

    def __call__(self, values: np.ndarray) -> Scale:
        """Runs by rows, or what broadcasts to that. NaN where it is negative."""
        if self.constant is not None:
            return self.constant
        result = np.tile(self.known, (len(values), 1))
        for part in self.parts:
            result[:, part.rows] += part(values)
        return nan_if_negative(result)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Its derivatives, as runs by rows (or by 1) by names."""
        gradient = np.zeros((len(values), len(self.known), values.shape[1]))
        for part in self.parts:
            for column, derivative in zip(part.formula.columns, part.derivatives(values), strict=True):
                gradient[:, part.rows, column] += derivative
        return gradient

    def traced(self, values: Sequence[Traced], rows: int) -> list[Operand]:
        """For each of so many rows, a number or a formula on the graph of the estimated values."""
        result: list[Operand] = self.known.tolist()
        for part in self.parts:
            for row, term in zip(part.rows, part.traced(values), strict=True):
                result[row] = result[row] + term
        result = [nan_if_negative(entry) if isinstance(entry, Traced) else entry for entry in result]
        return result * rows if len(result) == 1 else result

    def scaled(self, factors: np.ndarray) -> "RowValues":
        """Multiplied by a number for each row."""
        parts = self.parts
        if len(self.known) == 1:
            rows = np.arange(len(factors))
            parts = tuple(replace(part, rows=rows, times=np.tile(part.times, (len(rows), 1))) for part in parts)
        parts = tuple(replace(part, weights=part.weights * factors[part.rows, None]) for part in parts)
        return RowValues(self.known * factors, parts)


def _row_values(size: int, parts: Sequence[_Part]) -> RowValues:
    """With the parts that hold no estimated value worked out."""
    known = np.zeros(size)
    for part in parts:
        if not part.formula.columns:
            known[part.rows] += part(np.empty((1, 0)))
    return RowValues(known, tuple(part for part in parts if part.formula.columns))


def _whole_rows(formula: ObservationParameter, rows: np.ndarray) -> _Part:
    return _Part(formula, rows, np.zeros((len(rows), 1)), np.ones((len(rows), 1)))


class RowSetting(ABC):
    """What a user gave for all the rows that a series has or may gain. `what` names it in messages."""

    what: str

    @abstractmethod
    def at(self, series: DataSeries) -> RowValues:
        """Its values at the rows of a series."""

    def assumed_rows(self, series: DataSeries) -> np.ndarray:
        """Which rows it says nothing of. They take the value of the last row before them that has one."""
        return np.zeros(len(series.ends), dtype=bool)

    @property
    def is_tabulated(self) -> bool:
        """Whether it has values at the rows alone, and none between them."""
        return False


@dataclass(frozen=True, eq=False)
class _Constant(RowSetting):
    what: str
    formula: ObservationParameter

    @cached_property
    def _values(self) -> RowValues:
        if self.formula.constant is not None:
            return RowValues(np.array([self.formula.constant]))
        return RowValues(np.zeros(1), (_whole_rows(self.formula, np.zeros(1, dtype=int)),))

    def at(self, series: DataSeries) -> RowValues:
        return self._values


class _Stretch(NamedTuple):
    """All or part of a row's interval, and its share of that."""

    row: int
    begin: float
    end: float
    share: float


@dataclass(frozen=True, eq=False)
class OverTime(RowSetting):
    """A formula in time. An incidence takes its mean over the row's interval, and all else its value at the end."""

    what: str
    formula: ObservationParameter
    jumps: Mapping[sympy.Basic, float]  # its conditions on time, and when each changes
    _pieces: dict[int, ObservationParameter] = field(default_factory=dict)

    def at(self, series: DataSeries) -> RowValues:
        breaks, stretches = np.unique(list(self.jumps.values())), dict[int, list[_Stretch]]()
        begins = series.begins if series.is_incidence else series.ends
        for row, (begin, end) in enumerate(zip(begins, series.ends, strict=True)):
            for low, high in pairwise([begin, *breaks[(begin < breaks) & (breaks < end)], end]):
                middle = (low + high) / 2
                piece = int(np.sum(breaks < middle) + np.sum(breaks <= middle))  # a break is a piece of its own
                if piece not in self._pieces:
                    self._pieces[piece] = self._piece_at(middle)
                share = (high - low) / (end - begin) if end > begin else 1.0
                stretches.setdefault(piece, []).append(_Stretch(row, low, high, share))
        return _row_values(len(begins), [self._part(self._pieces[piece], each) for piece, each in stretches.items()])

    def _piece_at(self, moment: float) -> ObservationParameter:
        decided = {condition: condition.xreplace({WHEN: sympy.Float(moment)}) for condition in self.jumps}
        return replace(self.formula, expression=self.formula.expression.xreplace(decided))

    @staticmethod
    def _part(formula: ObservationParameter, stretches: Sequence[_Stretch]) -> _Part:
        rows, begins, ends, shares = (np.array(column)[:, None] for column in zip(*stretches, strict=True))
        if not formula.expression.has(WHEN) or (begins == ends).all():
            return _Part(formula, rows[:, 0], ends, shares)
        return _Part(formula, rows[:, 0], begins + (ends - begins) * (1 + _NODES) / 2, shares * _NODE_WEIGHTS / 2)


@dataclass(frozen=True, eq=False)
class _Table(RowSetting):
    """Entries by time or by weekday. Each is one of `numbers`, or else the formula at its place in `formulas`."""

    what: str
    index: pd.Index
    numbers: np.ndarray
    formulas: Mapping[ObservationParameter, np.ndarray]  # and the entries that each stands in

    @property
    def is_tabulated(self) -> bool:
        return True

    def _entries(self, series: DataSeries) -> np.ndarray:
        if not _is_by_weekday(self.index):
            return positions_in(self.index, series.index, self.what)
        if not isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
            raise DataError(f"{self.what} is by weekday, so the data must be indexed by dates, not by numbers.")
        return self.index.get_indexer([_WEEKDAYS[day] for day in series.index.day_of_week])

    def assumed_rows(self, series: DataSeries) -> np.ndarray:
        return self._entries(series) < 0

    def at(self, series: DataSeries) -> RowValues:
        entries = pd.Series(self._entries(series))
        lacking = (entries < 0).to_numpy() & (~np.isnan(series.values) | (entries < 0).all())
        if lacking.any():
            raise DataError(
                f"{self.what} has no value at {format_time(series.index[lacking][0])}. A Series needs one for each "
                "row of data. For a value that holds until the next, give Steps."
            )
        held = entries.where(entries >= 0).ffill().bfill().to_numpy(dtype=int)
        parts = (_whole_rows(f, np.flatnonzero(np.isin(held, stands_in))) for f, stands_in in self.formulas.items())
        return RowValues(self.numbers[held], tuple(part for part in parts if len(part.rows)))


def _is_by_weekday(index: pd.Index) -> bool:
    return len(index) > 0 and isinstance(index[0], str) and index[0] in _WEEKDAYS


def _weekday(name: object) -> str | None:
    """The day that a name such as "sat" or "Saturday" stands for."""
    word = name.strip().title() if isinstance(name, str) else ""
    return next((day for day in _WEEKDAYS if len(word) >= 3 and day.startswith(word)), None)


def checked_entries(given: pd.Series, what: str) -> pd.Series:
    """A Series of floats and expressions, without its blanks. It is indexed by time, or by the days' full names."""
    days = [_weekday(name) for name in given.index]
    if any(days) and sorted(map(str, days)) != sorted(_WEEKDAYS):
        raise DataError(f"{what} is by weekday, so it needs each of {listed(_WEEKDAYS)} once, and nothing else.")
    index = pd.Index(days) if any(days) else checked_index(given.index, f"The entries of {what[0].lower()}{what[1:]}")
    entries = {}
    for position, (when, entry) in enumerate(zip(index, given, strict=True)):
        if not any(days) and pd.isna(entry) is True:
            continue
        place = f"{what} at {format_time(when)}"
        if is_number(entry) and not 0 <= entry < math.inf:
            raise DataError(f"{place} is {entry}. Give a number that is not negative, or a Parameter to estimate.")
        entries[position] = float(entry) if is_number(entry) else as_expression(entry, place)
    return pd.Series(list(entries.values()), index=index[list(entries)], dtype=object)


def formulas_in(given: ByRow | None, what: str) -> list[sympy.Expr]:
    """Every formula that a setting holds, once it has been checked."""
    if given is None:
        return []
    if isinstance(given, pd.Series):
        return list(dict.fromkeys(entry for entry in checked_entries(given, what) if not isinstance(entry, float)))
    if isinstance(given, RandomWalk):
        raise ModelError(f"{what} cannot be a RandomWalk. Give Steps or Interpolated, whose values are parameters.")
    return list(given.terms) if isinstance(given, Schedule) else [as_expression(given, what)]


def row_setting(
    given: ByRow, what: str, series: DataSeries, resolve: Callable[..., ObservationParameter]
) -> RowSetting:
    """A user's setting for a series. `resolve` is `observation_parameter`, with the fit's names given."""
    first = series.begins[0] if series.is_incidence else series.ends[0]
    if isinstance(given, Steps) and not (isinstance(given.times[0], float) and given.times[0] <= first):
        raise ModelError(f"{what} is {given!r}, which does not say what it is at time {first:g}. Add that value.")
    if isinstance(given, pd.Series):
        setting: RowSetting = _table(checked_entries(given, what), what, series, resolve)
    else:
        formula = resolve(given.formula() if isinstance(given, Schedule) else given, what, timed=True)
        setting = _over_time(formula, what) if formula.expression.has(WHEN) else _Constant(what, formula)
    values = setting.at(series)
    if not values.parts and not (valid := (values.known >= 0) & np.isfinite(values.known)).all():
        when, value = format_time(series.index[~valid][0]), values.known[~valid][0]
        raise ModelError(f"{what} is {value:.4g} at {when}. It must be a number that is not negative.")
    return setting


def _table(entries: pd.Series, what: str, series: DataSeries, resolve: Callable[..., ObservationParameter]) -> _Table:
    if _is_by_weekday(entries.index) and _covers_several_days(series):
        raise DataError(f"{what} is by weekday, but the rows of data cover more than a day. Give one value.")
    numbers, formulas = np.zeros(len(entries)), dict[ObservationParameter, list[int]]()
    resolved = {entry: resolve(entry, what) for entry in set(entries) if not isinstance(entry, float)}
    for position, entry in enumerate(entries):
        if isinstance(entry, float) or resolved[entry].constant is not None:
            numbers[position] = entry if isinstance(entry, float) else resolved[entry].constant
        else:
            formulas.setdefault(resolved[entry], []).append(position)
    return _Table(what, entries.index, numbers, {formula: np.array(places) for formula, places in formulas.items()})


def _covers_several_days(series: DataSeries) -> bool:
    index, day = series.index, pd.Timedelta(days=1)
    if isinstance(index, pd.PeriodIndex):
        return bool(index[0].end_time - index[0].start_time > day)
    is_dated_count = series.is_incidence and isinstance(index, pd.DatetimeIndex) and len(index) > 1
    return is_dated_count and bool((index[1:] - index[:-1]).median() > day)


def _over_time(formula: ObservationParameter, what: str) -> OverTime:
    expression = formula.expression.replace(sympy.Heaviside, lambda x, *_: sympy.Piecewise((0, x < 0), (1, True)))
    jumps = {}
    for condition in expression.atoms(sympy.Rel):
        gap = condition.lhs - condition.rhs
        if gap.has(WHEN) and gap.free_symbols != {WHEN}:
            raise ModelError(
                f"{what} jumps at a time that is estimated, which is not supported. Fix that time, or write a smooth "
                "change, such as low + (high - low) / (1 + exp(middle - time))."
            )
        if gap.has(WHEN) and gap.is_polynomial(WHEN) and sympy.degree(gap, WHEN) == 1:
            jumps[condition] = float(-gap.subs(WHEN, 0) / gap.diff(WHEN))
    return OverTime(what, replace(formula, expression=expression), jumps)
