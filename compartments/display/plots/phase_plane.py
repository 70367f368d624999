"""The phase plane."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from compartments.display.plots.style import COLOURS, label_y, panels, symbol_label
from compartments.structure.names import latex_name

_MARKS = {True: ("Stable equilibrium", "black"), False: ("Unstable equilibrium", "white"), None: ("Equilibrium", "0.6")}


def plot_phase_plane(
    names: tuple[str, str],
    grid: tuple[np.ndarray, np.ndarray],
    flow: np.ndarray | None,
    nullclines: Mapping[str, Sequence[np.ndarray]],
    equilibria: Sequence[tuple[float, float, bool | None]],
    path: np.ndarray,
    *,
    ax: Axes | None = None,
) -> Axes:
    """`flow` holds the two rates over `grid`. An equilibrium is its x, its y and whether it is stable."""
    (axis,) = panels(1, ax, size=(7.2, 4.2))
    handles = {}
    if flow is not None and np.nan_to_num(flow).any():
        (xs, ys), (dx, dy) = grid, np.ma.masked_invalid(flow)
        axis.streamplot(xs, ys, dx, dy, color="0.75", linewidth=0.6, density=0.9, arrowsize=0.8, zorder=1)
    (handles["Trajectory"],) = axis.plot(*path.T, color="black", linewidth=1.2, zorder=3)
    (handles["Start"],) = axis.plot(*path[0], "s", color=COLOURS[2], markersize=4, zorder=5, clip_on=False)
    for (name, curves), colour, dashes in zip(nullclines.items(), COLOURS, ("--", "-."), strict=False):
        for curve in curves:
            line = axis.plot(*curve.T, color=colour, linestyle=dashes, linewidth=1.8, zorder=2)
            handles[f"$d{latex_name(name)}/dt = 0$"] = line[0]
    for x, y, stable in equilibria:
        label, fill = _MARKS[stable]
        (handles[label],) = axis.plot(x, y, "o", color="black", markerfacecolor=fill, markersize=8, zorder=4)
    limits = [(-0.03 * ticks[-1], 1.03 * ticks[-1]) for ticks in grid]
    axis.set(xlim=limits[0], ylim=limits[1], xlabel=symbol_label(names[0]))
    label_y(axis, symbol_label(names[1]))
    axis.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    if flow is None:
        axis.set_title("Projection: other compartments also set these rates", fontsize="medium")
    axis.legend(handles.values(), handles.keys(), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axis
