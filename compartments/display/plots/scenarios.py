"""Scenarios side by side, with the baseline in black."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartments.display.plots.style import COLOURS, DASHES, label_y, plain, time_label

_BRIGHT = COLOURS[:-1]


def draw_scenarios(ax: Any, times: np.ndarray, curves: Mapping[str, np.ndarray], label: str, unit: str) -> None:
    """A line for each scenario, the baseline first. A curve is one row, or three: low, middle and high."""
    import matplotlib

    others = len(curves) - 1
    colours: Any = _BRIGHT if others <= len(_BRIGHT) else matplotlib.colormaps["viridis"](np.linspace(0, 0.9, others))
    for position, (name, curve) in enumerate(curves.items()):
        colour = colours[position - 1] if position else "black"
        dashes = DASHES[position % len(DASHES)] if others <= len(_BRIGHT) else DASHES[position == 0]
        ax.plot(
            times, curve[len(curve) // 2], color=colour, linestyle=dashes, label=plain(name), zorder=2 + (position == 0)
        )
        if len(curve) == 3:
            ax.fill_between(times, curve[0], curve[2], color=colour, alpha=0.15, linewidth=0)
    ax.set_xlabel(time_label(unit))
    label_y(ax, label)
    ax.margins(x=0)
    if 1e4 <= max(map(abs, ax.get_ylim())) < 1e10 and np.ptp(ax.get_ylim()) > 20:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=-(-len(curves) // 14))
