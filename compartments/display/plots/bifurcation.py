"""The bifurcation diagram."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from compartments.display.plots.style import COLOURS, GREY, panels, symbol_label


def plot_branches(
    x: np.ndarray,
    y: np.ndarray,
    stable: np.ndarray,
    branch: np.ndarray,
    folds: Sequence[int],
    hopf: Sequence[int],
    *,
    threshold: float | None,
    x_name: str,
    y_label: str | None,
    title: str,
    ax: Axes | None = None,
) -> Axes:
    """Points in order along their branches: solid where stable, dashed where not. `folds` and `hopf` are rows."""
    (axis,) = panels(1, ax)
    styles = {True: ("Stable", COLOURS[0], "-"), False: ("Unstable", COLOURS[1], "--")}
    handles = {}
    for label in np.unique(branch):
        rows = np.flatnonzero(branch == label)
        # A fold or a Hopf point is neither stable nor unstable, so a piece of line there goes by its other end.
        kinds = [bool(stable[j] if i in (*folds, *hopf) else stable[i]) for i, j in pairwise(rows)]
        cuts = [0, *(k for k in range(1, len(kinds)) if kinds[k] != kinds[k - 1]), len(kinds)]
        for first, last in pairwise(cuts if kinds else []):
            name, colour, dashes = styles[kinds[first]]
            piece = rows[first : last + 1]
            (handles[name],) = axis.plot(x[piece], y[piece], color=colour, linestyle=dashes, linewidth=2, label=name)
    handles = dict(sorted(handles.items()))
    if threshold is not None and np.nanmin(x) <= threshold <= np.nanmax(x):
        handles["$R_0 = 1$"] = axis.axvline(threshold, color=GREY, linestyle=":", linewidth=1, zorder=1)
    if folds:
        (handles["Fold"],) = axis.plot(x[list(folds)], y[list(folds)], "o", color="black", markersize=5, zorder=3)
    if hopf:
        (handles["Hopf"],) = axis.plot(x[list(hopf)], y[list(hopf)], "ks", markerfacecolor="white", zorder=3)
    axis.legend(handles.values(), handles.keys(), frameon=False)
    axis.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    axis.set(xlabel=symbol_label(x_name), ylabel=f"{y_label or 'Infected'} at equilibrium", title=title)
    return axis
