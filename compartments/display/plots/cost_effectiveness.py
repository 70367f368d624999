"""The cost-effectiveness plane."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from compartments.display.plots.style import COLOURS, GREY, symbol_label, with_thousands
from compartments.structure.lazy_imports import mpl

_MARKERS = "osD^v"
_MOST_DRAWS = 300  # in one option's cloud


def draw_plane(
    ax: mpl.axes.Axes, options: Mapping[str, np.ndarray], frontier: Sequence[str | None], baseline: str
) -> None:
    """Each option is its cases averted and its extra spending, by draws. In `frontier`, None is the origin."""
    corners = np.array([(0, 0) if name is None else options[name].mean(axis=1) for name in frontier])
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.axvline(0, color=GREY, linewidth=0.5)
    ax.plot(*corners.T, color="black", linewidth=1, label="efficient frontier")
    ax.plot(0, 0, "P", color="black", label=_label(baseline), zorder=3)
    for position, (name, draws) in enumerate(options.items()):
        colour, marker = COLOURS[position % (len(COLOURS) - 1)], _MARKERS[position % len(_MARKERS)]
        if draws.shape[1] > 1:
            ax.scatter(draws[0, :_MOST_DRAWS], draws[1, :_MOST_DRAWS], s=5, color=colour, alpha=0.25, linewidths=0)
        face, layer = (colour, 3) if name in frontier else ("white", 2)
        ax.plot(*draws.mean(axis=1), marker, color=colour, mfc=face, markersize=7, label=_label(name), zorder=layer)
    ax.set_xlabel("Cases averted")
    ax.set_ylabel("Extra spending")
    with_thousands(ax.xaxis)
    with_thousands(ax.yaxis)
    ax.locator_params(axis="x", nbins=5)
    title = None if set(options) <= set(frontier) else "Hollow: dominated"
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=math.ceil(len(options) / 16), title=title)


def _label(name: str) -> str:
    """A strategy's controls as mathematics. A scenario's name, though it be one word, stays text."""
    parts = name.split(" + ")
    return " + ".join(part if part.isalpha() and _is_word(part) else symbol_label(part) for part in parts)


def _is_word(name: str) -> bool:
    return symbol_label(name).startswith((r"$\mathrm", r"$\text"))
