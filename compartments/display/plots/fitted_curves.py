"""Any quantity of a fitted model by date, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartments.display.plots.fits import _label_time, _mark_synthetic
from compartments.display.plots.style import COLOURS, GREY, label_y, panels, returned
from compartments.structure.lazy_imports import mpl

_BANDS = {0.5: 0.35, 0.95: 0.18}  # the probability inside each, and its opacity
_LEGEND_ROOM = 0.16  # as a share of the height of the curves


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """One panel. Its times are numbers or dates, and `curves` is runs by times."""

    label: str
    times: np.ndarray
    curves: np.ndarray
    is_effective_number: bool


def plot_curves(
    contents: Sequence[FittedCurves],
    end_of_data: np.ndarray,
    time_unit: str,
    synthetic: bool,
    ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None,
) -> mpl.axes.Axes | np.ndarray:
    """The median of each quantity, and its bands if there are several runs. `end_of_data` has one time or none."""
    axes = panels(len(contents), ax, columns=2, size=(6.4, 4.0) if len(contents) == 1 else (5.2, 3.6))
    for axis, panel in zip(axes, contents, strict=True):
        has_bands = len(panel.curves) > 1
        median = np.median(panel.curves, axis=0)
        axis.plot(panel.times, median, color=COLOURS[0], label="Median" if has_bands else "Best fit")
        for level, opacity in _BANDS.items() if has_bands else ():
            low, high = np.quantile(panel.curves, [(1 - level) / 2, (1 + level) / 2], axis=0)
            axis.fill_between(panel.times, low, high, color=COLOURS[0], alpha=opacity, lw=0, label=f"{level:.0%}")
        if panel.is_effective_number:
            axis.axhline(1, color=COLOURS[1], linestyle="--", linewidth=1)
        for last in end_of_data:
            axis.axvline(last, ymax=0.85, color=GREY, linestyle=":", linewidth=1, label="End of the data")
        bottom, top = axis.get_ylim()
        bottom = 0 if panel.curves.min() >= 0 else bottom
        axis.set_ylim(bottom, top + _LEGEND_ROOM * (top - bottom))
        axis.margins(x=0)
        label_y(axis, panel.label)
        _label_time(axis, panel.times, time_unit)
        axis.legend(frameon=False, fontsize="small", loc="upper left", ncols=4, borderaxespad=0.2, columnspacing=1)
    _mark_synthetic(axes[0], synthetic)
    return returned(axes)
