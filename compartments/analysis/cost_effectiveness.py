"""Cost-effectiveness ratios and dominance (Drummond et al. 2015, Methods for the Economic Evaluation of Health Care
Programmes, chapter 4). Optimal strategies and fixed scenarios share this table.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import IO

import numpy as np
import pandas as pd

from compartments.display.document import DataTable, Displayable, Document, Heading, Note
from compartments.display.formulas import number
from compartments.display.plots.cost_effectiveness import draw_plane
from compartments.display.plots.style import panels
from compartments.display.tables import write_csv
from compartments.structure.argument_types import FilePath
from compartments.structure.lazy_imports import mpl

EFFICIENT, DOMINATED, EXTENDEDLY_DOMINATED = "efficient", "dominated", "extendedly dominated"
_INTERVAL = (0.025, 0.975)
_HEADINGS = {"acer": "ACER", "icer": "ICER"}


@dataclass(frozen=True, eq=False, repr=False)
class CostEffectiveness(Displayable):
    """What each option spends and averts: the result of `Comparison.cost_effectiveness`, and the base of `Strategies`.

    An option is *dominated* if another averts as many cases for no more, and *extendedly dominated* if a mix of two
    others does. Doing nothing counts as an option. The rest are *efficient*.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each option, in order of cases averted: `spending`, `cases`, `averted`, `acer` (the extra spending for
        each case averted), `icer` (the same against the efficient option before it) and `status`. With a posterior the
        figures are means and ratios of means, and columns that end in `_low` and `_high` hold 95% credible intervals.
    baseline : pandas.Series
        The spending and the cases of doing nothing.
    notes : tuple of str
        What was counted, assumed or left out.
    """

    table: pd.DataFrame
    baseline: pd.Series
    notes: tuple[str, ...]
    _title: str
    _draws: Mapping[str, np.ndarray]  # for each option, the cases averted and the extra spending, by draws
    _frontier: tuple[str | None, ...]  # the efficient options in order. None is doing nothing

    def plot(self, *, ax: mpl.axes.Axes | None = None) -> mpl.axes.Axes:
        """Draw the cost-effectiveness plane, with a line through the efficient options.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Axes
            The panel.
        """
        [axis] = panels(1, ax, size=(7.2, 4.2))
        draw_plane(
            axis, {name: self._draws[name] for name in self.table.index}, self._frontier, str(self.baseline.name)
        )
        return axis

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
        shown, exported = (self._with_intervals_below(as_text).rename(columns=_HEADINGS) for as_text in (True, False))
        notes = (Note(note, wrap="spaces") for note in self.notes)
        return Document(Heading(self._title), DataTable(shown, exported=exported), notes)

    def _with_intervals_below(self, as_text: bool) -> pd.DataFrame:
        table = self.table
        columns = [column for column in table if not column.endswith(("_low", "_high"))]

        def interval(row: pd.Series, column: str) -> str | tuple[float, float]:
            low, high = row.get(f"{column}_low", np.nan), row.get(f"{column}_high", np.nan)
            if not low < high:
                return ""
            return f"{number(low)} to {number(high)}" if as_text else (low, high)

        if len(columns) == len(table.columns):
            return table
        rows, names = [], []
        for name, row in table.iterrows():
            rows += [row[columns].tolist(), [interval(row, column) for column in columns]]
            names += [name, ""]
        return pd.DataFrame(rows, pd.Index(names, name=table.index.name), columns, dtype=object)


def cost_effectiveness(
    names: Sequence[str], spending: np.ndarray, cases: np.ndarray, title: str, notes: Sequence[str], accuracy: float
) -> CostEffectiveness:
    """The table for these options, the first of which is doing nothing.

    `spending` and `cases` are options by draws. Figures that differ by less than the share `accuracy` are equal.
    """
    extra, averted = spending - spending[0], cases[0] - cases
    ties = accuracy * np.abs(spending).max(), accuracy * np.abs(cases).max()
    statuses, frontier = dominance(extra.mean(axis=1), averted.mean(axis=1), *ties)
    # If doing nothing is not efficient, the cheapest option is still measured against it.
    compared = {frontier[0]: 0} | {later: earlier for earlier, later in pairwise(frontier)}
    has_draws, rows = cases.shape[1] > 1, {}
    for option in sorted(range(1, len(names)), key=lambda option: averted[option].mean()):
        figures = {"spending": spending[option], "cases": cases[option], "averted": averted[option]}
        estimates = {key: [draws.mean(), *np.quantile(draws, _INTERVAL)] for key, draws in figures.items()}
        other = compared.get(option, option)
        estimates["acer"] = _ratio(extra[option], averted[option], ties[1])
        estimates["icer"] = _ratio(extra[option] - extra[other], averted[option] - averted[other], ties[1])
        endings = ("", "_low", "_high") if has_draws else ("",)
        row = {
            key + end: value for key, values in estimates.items() for end, value in zip(endings, values, strict=False)
        }
        rows[names[option]] = {**row, "status": statuses[option]}

    baseline = pd.Series({"spending": spending[0].mean(), "cases": cases[0].mean()}, name=names[0])
    remarks = [
        f"{names[0].capitalize()}: {number(baseline['cases'])} cases, and {number(baseline['spending'])} spent. "
        "ACER is the extra spending for each case averted, and ICER is the same against the efficient option before."
    ]
    if has_draws:
        remarks.append(
            f"Figures are means of {cases.shape[1]:,} paired draws, or ratios of means, over their 95% intervals. "
            "A ratio has no interval where it is in doubt that any cases are averted."
        )
    return CostEffectiveness(
        table=pd.DataFrame.from_dict(rows, orient="index").rename_axis("option"),
        baseline=baseline,
        notes=(*remarks, *notes),
        _title=title,
        _draws={name: np.array([averted[option], extra[option]]) for option, name in enumerate(names)},
        _frontier=tuple(names[option] if option else None for option in frontier),
    )


def dominance(
    spending: np.ndarray, averted: np.ndarray, same_spending: float = 0, same_cases: float = 0
) -> tuple[list[str], list[int]]:
    """Each option's status, and the efficient ones in order. Of two that tie, the first is kept."""
    statuses = [DOMINATED] * len(spending)
    kept: list[int] = []

    def is_as_good(option: int, other: int) -> bool:
        return spending[option] <= spending[other] + same_spending and averted[option] >= averted[other] - same_cases

    for option in range(len(spending)):
        if not any(is_as_good(other, option) for other in kept):
            kept = [*(other for other in kept if not is_as_good(option, other)), option]

    def ratio(earlier: int, later: int) -> float:
        return (spending[later] - spending[earlier]) / (averted[later] - averted[earlier])

    frontier: list[int] = []
    for option in sorted(kept, key=lambda option: averted[option]):
        while len(frontier) > 1 and ratio(frontier[-2], frontier[-1]) > ratio(frontier[-1], option):
            statuses[frontier.pop()] = EXTENDEDLY_DOMINATED
        frontier.append(option)
        statuses[option] = EFFICIENT
    return statuses, frontier


def _ratio(spending: np.ndarray, averted: np.ndarray, negligible: float) -> list[float]:
    """The ratio of the means and its interval, as far as cases are averted. A draw that averts none has no limit."""
    if averted.mean() <= negligible:
        return [np.nan] * 3
    averts = averted > negligible
    ratios = np.where(averts, spending / np.where(averts, averted, 1), np.inf)
    ends = np.quantile(ratios, _INTERVAL, method="nearest")
    return [spending.mean() / averted.mean(), *(ends if np.isfinite(ends).all() else [np.nan] * 2)]
