"""Plots of fits: predictive bands, residuals, traces, pairs of draws and profile likelihoods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from compartments.display.plots.style import COLOURS, GREY, label_y, panels, plain, returned, symbol_label, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    GivenAxes = Axes | Sequence[Axes] | np.ndarray | None

_MANY_ROWS = 60  # from here on, markers are smaller so that they stay apart
_TRACED_CHAINS = 6  # more would hide one another
_SCATTERED_DRAWS = 2500
_DWARFING = 20  # how many times higher than the data a band must reach to get a logarithmic axis
_LEGEND_ROOM = 0.22  # as a share of a panel's height


@dataclass(frozen=True, eq=False)
class PredictiveBand:
    """One series' panel. Times are numbers or dates, and `observed` is NaN where there is no value."""

    label: str  # of the axis, as Matplotlib's text
    synthetic: bool
    times: np.ndarray
    observed: np.ndarray
    simulated: np.ndarray  # new data: draws by times
    curve_times: np.ndarray
    curves: np.ndarray  # the model without noise: runs by curve_times
    is_effective_number: bool = False  # a reproduction number along the run
    trials: np.ndarray | None = None  # of a survey, whose curves are shares and whose data are positives


def prediction(
    bands: Sequence[PredictiveBand], curve_label: str, level: float, time_unit: str, ax: GivenAxes, *, noise_only: bool
) -> Axes | np.ndarray:
    """The data, the median curve and bands. With `noise_only` there is one curve, which has no band of its own."""
    axes = panels(len(bands), ax, columns=2, size=(6.4, 4.0) if len(bands) == 1 else (5.2, 3.6))
    tails = [(1 - level) / 2, (1 + level) / 2]
    for axis, band in zip(axes, bands, strict=True):
        if band.trials is not None:
            trials = np.where(band.trials > 0, band.trials, np.nan)
            band = replace(band, observed=band.observed / trials, simulated=band.simulated / trials)
        seen = ~np.isnan(band.observed)
        shade = partial(axis.fill_between, color=COLOURS[0], linewidth=0)
        if seen.any():
            label = "Synthetic data" if band.synthetic else "Data"
            size = 4.5 if seen.sum() < _MANY_ROWS else 2.5
            axis.plot(band.times[seen], band.observed[seen], "o", color="black", markersize=size, label=label, zorder=3)
        axis.plot(band.curve_times, np.nanmedian(band.curves, axis=0), color=COLOURS[0], label=curve_label)
        if not noise_only:
            low, high = np.nanquantile(band.curves, tails, axis=0)
            shade(band.curve_times, low, high, alpha=0.3, label=f"{100 * level:g}% for the curve")
        label = f"{100 * level:g}% for new data" + (" (noise alone)" if noise_only else "")
        low, high = np.quantile(band.simulated, tails, axis=0)
        # One row's band would have no width, and a survey's would suggest samples between the rows.
        is_sparse = len(band.times) == 1 or (band.trials is not None and len(band.times) < _MANY_ROWS / 2)
        if is_sparse and not band.is_effective_number:
            axis.vlines(band.times, low, high, color=COLOURS[0], linewidth=8, alpha=0.2, label=label)
        elif not band.is_effective_number:  # which has no noise
            shade(band.times, low, high, alpha=0.14, label=label)
        if seen.any() and not seen[-1]:
            last = band.times[seen][-1]
            axis.axvline(last, ymax=0.8, color=GREY, linestyle=":", linewidth=1, label="End of the data")
        _scale_values(axis, band, high)
        label_y(axis, band.label)
        _label_time(axis, band.times, time_unit)
        axis.legend(frameon=False, fontsize="small", loc="upper left", ncols=2, borderaxespad=0.2, labelspacing=0.3)
    return returned(axes)


def _scale_values(axis: Axes, band: PredictiveBand, upper: np.ndarray) -> None:
    """Set the vertical axis, with room for the legend. It is logarithmic if the `upper` band dwarfs all else."""
    shown = np.append(np.nanmedian(band.curves, axis=0), band.observed)
    is_positive = min(np.nanmin(band.curves), np.nanmin(shown)) >= -1e-6
    usual = np.nanmax(shown if np.isnan(band.observed).all() else band.observed)
    if is_positive and usual > 0 and np.nanmax(upper) > _DWARFING * usual:
        top, least = np.nanmax(upper), 10 ** np.floor(np.log10(max(shown[shown > 0].min(), 1e-3 * usual)))
        is_whole = bool((band.simulated == band.simulated.round()).all())
        least = max(least, 1) if is_whole else least
        axis.set_yscale("symlog", linthresh=least, linscale=0.5)  # which can show 0
        axis.set_ylim(-0.1 * least, top * (top / least) ** _LEGEND_ROOM * 1.5)
        return
    if is_positive:
        axis.set_ylim(bottom=-0.02 * axis.get_ylim()[1])
    bottom, top = axis.get_ylim()
    axis.set_ylim(top=top + _LEGEND_ROOM * (top - bottom))
    if band.trials is not None and top > 0.8:
        axis.set_yticks(np.linspace(0, 1, 6))  # a share ends at 1, though the legend needs room above it


def residuals(
    series: Sequence[tuple[str, np.ndarray, np.ndarray]], time_unit: str, synthetic: bool, ax: GivenAxes
) -> Axes | np.ndarray:
    """A panel for each series, which is a label, its times and its standardised residuals."""
    axes = panels(len(series), ax, columns=2, size=(5.2, 3.2))
    for axis, (label, times, standardised) in zip(axes, series, strict=True):
        axis.axhspan(-2, 2, color=COLOURS[0], alpha=0.1, linewidth=0)
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.vlines(times, 0, standardised, color=COLOURS[0], linewidth=0.8)
        axis.plot(times, standardised, "o", color=COLOURS[0], markersize=4 if len(times) < _MANY_ROWS else 2.5)
        axis.set_ylabel("Standardised residual")
        axis.set_title(label, loc="left", fontsize="medium")
        _label_time(axis, times, time_unit)
    _mark_synthetic(axes[0], synthetic)
    return returned(axes)


def trace(chains: Mapping[str, np.ndarray], synthetic: bool, ax: GivenAxes) -> Axes | np.ndarray:
    """A trace plot for each name, whose array is chains by draws."""
    axes = panels(len(chains), ax, columns=2 if len(chains) < 9 else 3, size=(4.6, 1.9))
    for axis, (name, draws) in zip(axes, chains.items(), strict=True):
        steps = np.arange(0, draws.shape[1], max(1, draws.shape[1] // 1000))
        for colour, chain in zip(COLOURS[:_TRACED_CHAINS], draws, strict=False):
            axis.plot(steps, chain[steps], color=colour, linewidth=0.5, alpha=0.7)
        axis.set_xlabel(f"Draw ({_TRACED_CHAINS} of {len(draws)} chains)" if len(draws) > _TRACED_CHAINS else "Draw")
        label_y(axis, _name_label(name))
        if _needs_log_scale(draws):
            axis.set_yscale("log")
        else:
            axis.ticklabel_format(axis="y", scilimits=(-3, 4))
        axis.locator_params(axis="x", nbins=5)
        axis.margins(x=0)
    _mark_synthetic(axes[0], synthetic)
    return returned(axes)


def pairs(draws: pd.DataFrame, synthetic: bool, ax: GivenAxes) -> Axes | np.ndarray:
    """A corner plot: histograms on the diagonal, and scatters below it."""
    count = draws.shape[1]
    side = min(2.1, 16 / count)
    grid = np.array(panels(count**2, ax, columns=count, size=(side, side)), dtype=object).reshape(count, count)
    shown = draws.iloc[np.random.default_rng(0).permutation(len(draws))[:_SCATTERED_DRAWS]]
    for (row, column), axis in np.ndenumerate(grid):
        x, y = draws.iloc[:, column], draws.iloc[:, row]
        if column > row:
            axis.set_axis_off()
            continue
        low, high = _limits(x)
        if row == column:
            edges = (np.geomspace if _needs_log_scale(x) else np.linspace)(low, high, 36)
            axis.hist(x, edges, color=COLOURS[0], alpha=0.8, histtype="stepfilled")
            axis.set_yticks([])
            axis.spines["left"].set_visible(False)
        else:
            style = {"s": 3, "alpha": 0.25, "linewidths": 0, "color": COLOURS[0], "rasterized": True}
            axis.scatter(shown.iloc[:, column], shown.iloc[:, row], **style)
            _set_axis(axis, "y", y)
        _set_axis(axis, "x", x)
        axis.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize="small")
        axis.xaxis.get_offset_text().set(visible=row == count - 1, size="small")
        axis.yaxis.get_offset_text().set(visible=column == 0, size="small")
        axis.set_xlabel(_name_label(str(x.name)) if row == count - 1 else "")
        label_y(axis, _name_label(str(y.name)) if column == 0 and row else "")
    _mark_synthetic(grid[0, 0], synthetic)
    return grid if count > 1 else grid[0, 0]


def profile(curve: pd.Series, threshold: float, level: float, synthetic: bool, ax: Axes | None) -> Axes:
    """A profile likelihood, and the threshold at which its interval ends."""
    (axis,) = panels(1, ax)
    axis.plot(curve.index, curve, color=COLOURS[0])
    axis.axhline(threshold, color=GREY, linestyle="--", linewidth=1, label=f"Limit of the {100 * level:g}% interval")
    axis.set(xlabel=_name_label(str(curve.index.name)), ylabel=f"Profile {str(curve.name).replace('_', '-')}")
    axis.set_xscale("log" if _needs_log_scale(curve.index) else "linear")
    depth = curve.max() - threshold
    axis.set_ylim(threshold - 1.2 * depth, threshold + 1.2 * depth)
    axis.legend(frameon=False, fontsize="small", loc="lower center")
    _mark_synthetic(axis, synthetic)
    return axis


def _name_label(name: str) -> str:
    """A symbol as mathematics, but a name in words, such as mean_delay, as those words."""
    first = name.partition("_")[0]
    is_word = len(first) > 3 and first.isalpha() and "\\" + first not in symbol_label(first)
    return plain(name.replace("_", " ")) if is_word else symbol_label(name)


def _needs_log_scale(draws: np.ndarray | pd.Series | pd.Index) -> bool:
    low, median, high, far = np.quantile(draws, [0.1, 0.5, 0.9, 0.9995])
    return bool(np.min(draws) > 0 and (high > 100 * low or far > 20 * median))


def _limits(draws: pd.Series) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.0005, 0.9995])
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _set_axis(axis: Axes, which: Literal["x", "y"], draws: pd.Series) -> None:
    axis.set(**{f"{which}scale": "log" if _needs_log_scale(draws) else "linear", f"{which}lim": _limits(draws)})
    if _needs_log_scale(draws):
        getattr(axis, f"{which}axis").get_major_locator().set_params(numticks=4)
        axis.minorticks_off()
    else:
        axis.locator_params(axis=which, nbins=3)
        axis.ticklabel_format(axis=which, scilimits=(-3, 4))


def _mark_synthetic(axis: Axes, synthetic: bool) -> None:
    if synthetic:
        axis.set_title("Synthetic data", loc="right", fontsize="small", color=GREY)


def _label_time(axis: Axes, times: np.ndarray, time_unit: str) -> None:
    if times.dtype.kind != "M":
        axis.set_xlabel(time_label(time_unit))
        axis.locator_params(axis="x", steps=[1, 2, 5, 10])
        return
    from matplotlib import dates

    # Ticks that start again in each month would put the 31st against the 1st.
    is_in_days = np.ptp(times) < np.timedelta64(70, "D")
    locator = dates.AutoDateLocator(minticks=4, maxticks=8, interval_multiples=not is_in_days)
    axis.xaxis.set_major_locator(locator)
    formatter = dates.ConciseDateFormatter(locator)
    # Each day names its month, since the corner would name only the last.
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    axis.xaxis.set_major_formatter(formatter)
    axis.set_xlabel("Date")
