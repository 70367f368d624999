"""Pictures of sensitivity indices: tornado, lines over time, and scatter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from compartments.display.plots.style import COLOURS, GREY, label_y, line_style, plain, symbol_label
from compartments.structure.lazy_imports import mpl

Columns = Mapping[str, np.ndarray]
_MAX_POINTS = 2000


def tornado(
    ax: mpl.axes.Axes,
    names: Sequence[str],
    table: Columns,
    bars: Mapping[str, str],
    intervals: Mapping[str, tuple[str, str]],
) -> None:
    """A bar for each of `names` and each column in `bars`, which maps columns of `table` to their legends."""
    rows = np.arange(len(names))
    height = 0.72 / len(bars)
    for position, (column, label) in enumerate(bars.items()):
        values = table[column]
        heights = rows + (position - (len(bars) - 1) / 2) * height
        colours = np.where(values < 0, COLOURS[1], COLOURS[0]) if len(bars) == 1 else (COLOURS[0], COLOURS[4])[position]
        ax.barh(heights, values, height, color=colours, label=label)
        if column in intervals:
            low, high = intervals[column]
            ax.hlines(heights, table[low], table[high], color="black", linewidth=1)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(rows, [symbol_label(name) for name in names])
    legend_room = min(1, 0.2 * len(names)) if len(bars) > 1 else 0
    ax.set_ylim(len(names) - 0.4 + legend_room, -0.6)
    ax.tick_params(axis="y", length=0)
    if len(bars) > 1:
        ax.legend(frameon=False, loc="lower right", ncols=2, borderaxespad=0.1, fontsize="small")


def over_time(
    ax: mpl.axes.Axes,
    times: np.ndarray,
    tables: Mapping[str, Columns],
    column: str,
    interval: tuple[str, str] | None,
    styled: Sequence[str],
) -> None:
    """A line for each input, from its table over `times`. Its place in `styled` sets its look in every panel."""
    for name, table in tables.items():
        style = line_style(styled.index(name))
        ax.plot(times, table[column], label=symbol_label(name), **style)
        if interval is not None:
            ax.fill_between(times, table[interval[0]], table[interval[1]], color=style["color"], alpha=0.15, lw=0)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.margins(x=0)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=math.ceil(len(tables) / 12))


def scatter(axes: Sequence[mpl.axes.Axes], inputs: Columns, output: np.ndarray, label: str) -> None:
    """The output against each input, with its median in slices of that input."""
    shown = np.arange(len(output))
    if len(shown) > _MAX_POINTS:  # not every nth, since a design repeats its pattern
        shown = np.random.default_rng(0).choice(shown, _MAX_POINTS, replace=False)
    for ax, (name, x) in zip(axes, inputs.items(), strict=True):
        ax.scatter(x[shown], output[shown], s=6, color=COLOURS[0], alpha=0.35, linewidths=0, rasterized=True)
        slices = np.array_split(np.argsort(x, kind="stable"), max(1, min(12, len(x) // 20, len(np.unique(x)))))
        ax.plot([np.median(x[s]) for s in slices], [np.median(output[s]) for s in slices], color=COLOURS[1], lw=2)
        ax.set_xlabel(symbol_label(name))
        label_y(ax, label)
        ax.locator_params(axis="x", nbins=5)
        ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)
        if _is_skewed(x):
            ax.set_xscale("log")
        if _is_skewed(output):
            ax.set_yscale("log")


def quantity_label(label: str) -> str:
    """A quantity's label: mathematics for a symbol's name, and text for the rest."""
    return plain(label) if label.isalpha() and label.islower() and len(label) > 7 else symbol_label(label)


def _is_skewed(values: np.ndarray) -> bool:
    """Whether a linear axis would press half of the points against zero."""
    return bool(values.min() > 0 and values.max() > 20 * np.median(values) and values.min() > 1e-12 * values.max())
