"""Scenarios side by side, with the baseline in black."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from compartments.display.plots.style import COLOURS, DASHES, label_y, plain, time_label, with_thousands
from compartments.structure.lazy_imports import mpl

_BRIGHT = COLOURS[:-1]


def draw_scenarios(
    ax: mpl.axes.Axes, times: np.ndarray, curves: Mapping[str, np.ndarray], label: str, unit: str
) -> None:
    """A line for each scenario, the baseline first. A curve is one row, or three: low, middle and high."""
    others = len(curves) - 1
    if others <= len(_BRIGHT):
        colours = ["black", *_BRIGHT]
        dashes = [DASHES[position % len(DASHES)] for position in range(len(curves))]
    else:
        colours = ["black", *mpl.colormaps["viridis"](np.linspace(0, 0.9, others))]
        dashes = ["--", *["-"] * others]
    for position, (name, curve) in enumerate(curves.items()):
        colour, middle = colours[position], curve[len(curve) // 2]
        ax.plot(times, middle, color=colour, linestyle=dashes[position], label=plain(name), zorder=2 if position else 3)
        if len(curve) == 3:
            ax.fill_between(times, curve[0], curve[2], color=colour, alpha=0.15, linewidth=0)
    ax.set_xlabel(time_label(unit))
    label_y(ax, label)
    ax.margins(x=0)
    with_thousands(ax.yaxis)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=math.ceil(len(curves) / 14))
