"""The result of a sensitivity analysis: its table, its notes and its pictures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import pandas as pd

from compartments.display.document import DataTable, Displayable, Document, Heading, Note
from compartments.display.plots import sensitivity as plots
from compartments.display.plots.style import panels, plain, returned, time_label
from compartments.display.tables import write_csv
from compartments.errors import AnalysisError, ModelError, UnknownNameError, listed, suggest
from compartments.sensitivity.outputs import OutputColumn, Runs
from compartments.structure.argument_types import FilePath, Quantity
from compartments.structure.lazy_imports import mpl

_MAX_BARS, _MAX_LINES, _MAX_SCATTERS = 25, 8, 12  # inputs that each kind of plot shows by default
_TIMES_PRINTED = 5


@dataclass(frozen=True)
class IndexLayout:
    """How a method's indices are shown."""

    name: str
    axis: str
    bars: Mapping[str, str]  # columns and their legends; the first ranks the inputs
    intervals: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    limits: tuple[float, float] | None = None

    @property
    def main_index(self) -> str:
        return next(iter(self.bars))


@dataclass(frozen=True, repr=False, eq=False)
class Indices(Displayable):
    """How much each input matters to each output: the result of a method of `Sensitivity`.

    Attributes
    ----------
    table : pandas.DataFrame
        The indices, a row for each input.
    notes : tuple of str
        What was assumed or left out.

    Examples
    --------
    >>> from compartments import Sensitivity, load
    >>> indices = Sensitivity(load("sir")).elasticities()
    >>> round(float(indices.table.loc["beta", "elasticity"]), 3)
    1.0
    """

    _layout: IndexLayout
    _design: str  # such as "2,000 Latin hypercube samples"
    _runs: Runs
    _columns: Sequence[OutputColumn]  # those of the runs' columns that have indices
    _measures: Mapping[str, np.ndarray]  # each inputs by _columns
    _time_unit: str
    notes: tuple[str, ...]
    _pairs: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The indices.

        Returns
        -------
        pandas.DataFrame
            A row for each input. Several outputs add an index level "output", and several times a level "time".
        """
        return self._frame(self._measures, [(name,) for name in self._runs.names], ["parameter"])

    @property
    def interactions(self) -> pd.DataFrame:
        """Sobol's second-order indices, which `sobol(second_order=True)` estimates.

        Returns
        -------
        pandas.DataFrame
            A row for each pair of inputs.
        """
        if not self._pairs:
            raise AnalysisError(
                "Second-order indices need two or more inputs and more runs. Ask for .sobol(n, second_order=True)."
            )
        names = self._runs.names
        pairs = [(first, second) for i, first in enumerate(names) for second in names[i + 1 :]]
        return self._frame(self._pairs, pairs, ["parameter", "other"])

    @property
    def samples(self) -> pd.DataFrame:
        """The inputs of each run.

        Returns
        -------
        pandas.DataFrame
            A row for each run, and a column for each input.
        """
        return pd.DataFrame(self._runs.inputs, columns=list(self._runs.names), copy=True).rename_axis("run")

    @property
    def outputs(self) -> pd.DataFrame:
        """The outputs of each run.

        Returns
        -------
        pandas.DataFrame
            A row for each run, NaN where it failed. Over time, the columns are (output, time).
        """
        columns = self._runs.columns
        labels = pd.Index([column.label for column in columns])
        if self._over_time:
            labels = pd.MultiIndex.from_arrays([labels, [c.time for c in columns]], names=["output", "time"])
        return pd.DataFrame(self._runs.values, columns=labels, copy=True).rename_axis("run")

    @property
    def failed(self) -> pd.DataFrame:
        """The runs that failed.

        Returns
        -------
        pandas.DataFrame
            The inputs of each, and a column "reason".
        """
        rows = sorted(self._runs.failed)
        frame = self.samples.iloc[rows].copy()
        frame.insert(frame.shape[1], "reason", [self._runs.failed[row] for row in rows], allow_duplicates=True)
        return frame

    def plot(
        self,
        output: Quantity | None = None,
        *,
        time: float | None = None,
        top: int | None = None,
        ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
    ) -> mpl.axes.Axes | np.ndarray:
        """Draw a tornado plot, or the indices over time, with a panel for each output.

        Parameters
        ----------
        output : quantity, optional
            The output to show. The default is all of them.
        time : float, optional
            One of the study's times, at which to draw a tornado.
        top : int, optional
            How many of the most influential inputs to show.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel. The default is a new figure.

        Returns
        -------
        Axes or array of Axes
            The panels.
        """
        groups = [self._positions(label, time) for label in self._labels(output)]
        ranked = [self._most_influential(group, top, _MAX_LINES if len(group) > 1 else _MAX_BARS) for group in groups]
        if any(len(group) > 1 for group in groups):
            axes = panels(len(groups), ax, columns=1, size=(6.8, 3.0))
        else:
            height = 1.2 + max(map(len, ranked)) * (0.16 + 0.08 * len(self._layout.bars))
            axes = panels(len(groups), ax, size=(4.2, max(height, 2.6)))
        lines = (order for group, order in zip(groups, ranked, strict=True) if len(group) > 1)
        styled = list(dict.fromkeys(self._runs.names[i] for order in lines for i in order))
        for axis, group, order in zip(axes, groups, ranked, strict=True):
            self._draw(axis, group, order, styled)
        return returned(axes)

    def scatter(
        self,
        output: Quantity | None = None,
        *,
        time: float | None = None,
        top: int | None = None,
        ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
    ) -> mpl.axes.Axes | np.ndarray:
        """Draw one output against each input, the most influential first.

        Parameters
        ----------
        output : quantity, optional
            The output to show. The default is the first.
        time : float, optional
            One of the study's times. The default is the last.
        top : int, optional
            How many of the most influential inputs to show.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel. The default is a new figure.

        Returns
        -------
        Axes or array of Axes
            The panels.
        """
        if self._layout.main_index == "elasticity":
            raise AnalysisError("Elasticities are taken at one point, so there is no scatter. Use .prcc().scatter().")
        position = self._positions(self._labels(output)[0], time)[-1]
        order = self._most_influential([position], top, _MAX_SCATTERS)
        values = self._runs.values[:, self._runs.columns.index(self._columns[position])]
        kept = np.isfinite(values)
        axes = panels(len(order), ax, columns=2 if len(order) == 4 else 3, size=(3.2, 2.6))
        inputs = {self._runs.names[i]: self._runs.inputs[kept, i] for i in order}
        plots.scatter(axes, inputs, values[kept], self._caption(self._columns[position]))
        return returned(axes)

    def to_csv(self, path: FilePath | IO[str] | None = None) -> str | None:
        """Write the table as CSV, which a spreadsheet opens.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write it.

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        return write_csv(self.table, path)

    def document(self) -> Document:
        if self._over_time:
            outputs = listed(dict.fromkeys(column.label for column in self._runs.columns)) + " over time"
        else:
            outputs = listed(column.describe(self._time_unit) for column in self._runs.columns)
        shown, notes = self._at_some_times() if self._over_time else (self.table, self.notes)
        return Document(
            Heading(f"{self._layout.name} of {outputs}, {self._design}"),
            DataTable(shown.apply(_rounded), exported=self.table),
            (Note(note, wrap="hyphens") for note in notes),
        )

    @property
    def _over_time(self) -> bool:
        return len({column.time for column in self._runs.columns} - {None}) > 1

    def _frame(
        self, measures: Mapping[str, np.ndarray], rows: Sequence[tuple[str, ...]], names: list[str]
    ) -> pd.DataFrame:
        keys = [(c.label, np.nan if c.time is None else c.time, *row) for c in self._columns for row in rows]
        # Levels in the order of the rows, or pandas would take the index for unsorted and warn at each look-up.
        codes, levels = zip(*(pd.Index(level).factorize() for level in zip(*keys, strict=True)), strict=True)
        index = pd.MultiIndex(levels, codes, names=["output", "time", *names])
        varies = {"output": len({column.label for column in self._runs.columns}) > 1, "time": self._over_time}
        index = index.droplevel([level for level in varies if not varies[level]])
        return pd.DataFrame({name: values.T.ravel() for name, values in measures.items()}, index=index)

    def _at_some_times(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """The main index at a few times, which is what fits on a page, and the notes to go with it."""
        table = self.table[self._layout.main_index]
        times = table.index.get_level_values("time")
        known = times.dropna().unique()
        spread = np.unique(np.linspace(0, len(known) - 1, _TIMES_PRINTED).round().astype(int))
        chosen = known[spread] if len(known) else []
        columns = {f"{self._time_unit} {t:g}": table[times == t].droplevel("time") for t in chosen}
        if times.hasnans:
            columns["whole run"] = table[times.isna()].droplevel("time")
        note = f"Shown: {self._layout.main_index} at {len(chosen)} of {len(known):,} times. .table has them all."
        return pd.concat(columns, axis=1, sort=False), (note, *self.notes)

    def _labels(self, output: Quantity | None) -> list[str]:
        labels = list(dict.fromkeys(column.label for column in self._columns))
        if output is None:
            return labels
        label = getattr(output, "label", None) or getattr(output, "name", None) or str(output)
        if label not in labels:
            raise UnknownNameError(f"This result has no indices for {label!r}. {suggest(label, labels)}")
        return [label]

    def _positions(self, label: str, time: float | None) -> list[int]:
        columns = {i: column for i, column in enumerate(self._columns) if column.label == label}
        times = {i: column.time for i, column in columns.items() if column.time is not None}
        if time is None or not times:
            return list(columns)
        nearest = min(times, key=lambda i: abs(times[i] - time))
        if not np.isclose(times[nearest], time, rtol=1e-9):
            raise ModelError(f"{label} has no indices at time {time:g}. The nearest time is {times[nearest]:.10g}.")
        return [nearest]

    def _most_influential(self, positions: list[int], top: int | None, default: int) -> np.ndarray:
        if top is not None and (not isinstance(top, int | np.integer) or top < 1):
            raise ModelError(f"top= is how many inputs to show, a whole number from 1 up, not {top!r}.")
        sizes = np.abs(self._measures[self._layout.main_index][:, positions]).max(axis=1)
        return np.argsort(-sizes, kind="stable")[: top or default]

    def _caption(self, column: OutputColumn) -> str:
        return column._replace(label=plots.quantity_label(column.label)).describe(plain(self._time_unit))

    def _draw(self, ax: mpl.axes.Axes, positions: list[int], order: np.ndarray, styled: list[str]) -> None:
        layout, first = self._layout, self._columns[positions[0]]
        names = [self._runs.names[i] for i in order]
        if len(positions) == 1:
            table = {key: values[order, positions[0]] for key, values in self._measures.items()}
            plots.tornado(ax, names, table, layout.bars, layout.intervals)
            ax.set(xlabel=layout.axis, xlim=layout.limits)
            title = self._caption(first)
        else:
            times = np.array([self._columns[position].time for position in positions])
            tables = {
                name: {key: values[i, positions] for key, values in self._measures.items()}
                for i, name in zip(order, names, strict=True)
            }
            plots.over_time(ax, times, tables, layout.main_index, layout.intervals.get(layout.main_index), styled)
            ax.set(xlabel=time_label(self._time_unit), ylabel=layout.bars[layout.main_index], ylim=layout.limits)
            title = plots.quantity_label(first.label)
        count = len(self._runs.names)
        ax.set_title(f"{title}: {len(order)} of {count} inputs" if len(order) < count else title, fontsize="medium")


def _rounded(column: pd.Series) -> pd.Series:
    """A column with one number of decimals, where that loses nothing that a reader needs."""
    if column.name == "p_value":
        return column.map(lambda p: "<0.001" if p < 0.001 else f"{p:.3f}")
    if not 0.01 <= column.abs().max() < 1000:
        return column
    return column.map(lambda value: "-" if np.isnan(value) else f"{round(value, 3) + 0.0:.3f}")
