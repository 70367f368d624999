"""Pictures of fits and of chains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from compartments.display.plots.style import COLOURS, GREY, label_y, panels, returned, symbol_label, time_label
from compartments.errors import ModelError
from compartments.fitting.observation_times import Rows
from compartments.fitting.problem import Problem

_CURVES = {"best": "Best fit", "posterior": "Posterior median", "prior": "Prior median"}


@dataclass(frozen=True, eq=False)
class Band:
    """For one series: the model's values and new data at its rows, and the model's curves at `times`."""

    rows: Rows
    means: np.ndarray
    simulated: np.ndarray
    times: np.ndarray
    curves: np.ndarray


def prediction(problem: Problem, bands: Sequence[Band], kind: str, level: float, ax: Any) -> Any:
    axes = panels(len(bands), ax, columns=2, size=(6.4, 4.0) if len(bands) == 1 else (5.2, 3.6))
    tails, colour = [(1 - level) / 2, (1 + level) / 2], COLOURS[0]
    for axis, band in zip(axes, bands, strict=True):
        rows = band.rows
        x, seen = _places(problem, rows, rows.ends), ~np.isnan(rows.values)
        if seen.any():
            label = "Synthetic data" if rows.observation._is_synthetic else "Data"
            size = 4.5 if seen.sum() < 60 else 2.5
            axis.plot(x[seen], rows.values[seen], "o", color="black", markersize=size, label=label, zorder=3)
        along = _places(problem, rows, band.times)
        axis.plot(along, np.nanmedian(band.curves, axis=0), color=colour, label=_CURVES[kind])
        shade = {"color": colour, "linewidth": 0}
        if kind != "best":
            limits = np.nanquantile(band.curves, tails, axis=0)
            axis.fill_between(along, *limits, alpha=0.3, label=f"{100 * level:g}% for the curve", **shade)
        label = f"{100 * level:g}% for new data" + " (noise alone)" * (kind == "best")
        axis.fill_between(x, *np.quantile(band.simulated, tails, axis=0), alpha=0.14, label=label, **shade)
        if seen.any() and not seen[-1]:
            axis.axvline(x[seen][-1], ymax=0.8, color=GREY, linestyle=":", linewidth=1, label="End of the data")
        if min(np.nanmin(band.curves), rows.values[seen].min(initial=0)) >= -1e-6:
            axis.set_ylim(bottom=-0.02 * axis.get_ylim()[1])
        label_y(axis, symbol_label(rows.output.label))
        _label_time(axis, problem, x)
        bottom, top = axis.get_ylim()
        axis.set_ylim(top=top + 0.22 * (top - bottom))  # room for the legend
        axis.legend(frameon=False, fontsize="small", loc="upper left", ncols=2, borderaxespad=0.2, labelspacing=0.3)
    return returned(axes)


def residuals(problem: Problem, values: np.ndarray, ax: Any) -> Any:
    likelihood = problem.likelihood
    if not likelihood.size:
        raise ModelError("There are no data, so there are no residuals. Give the Fitter an Observation.")
    means = likelihood.predictor(values[None])
    axes = panels(len(means), ax, columns=2, size=(5.2, 3.2))
    for axis, rows, mean, scale in zip(
        axes, likelihood.series, means, likelihood.scales(values[None], means), strict=True
    ):
        x = _places(problem, rows, rows.ends)
        misfit = rows.observation.noise._residuals(rows.values, mean, scale)[0]
        axis.axhspan(-2, 2, color=COLOURS[0], alpha=0.1, linewidth=0)
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.vlines(x, 0, misfit, color=COLOURS[0], linewidth=0.8)
        axis.plot(x, misfit, "o", color=COLOURS[0], markersize=4 if len(x) < 60 else 2.5)
        axis.set_ylabel(f"Residual of {symbol_label(rows.output.label)} (sd)")
        _label_time(axis, problem, x)
    _mark_synthetic(problem, axes[0])
    return returned(axes)


def trace(problem: Problem, chains: Mapping[str, np.ndarray], ax: Any) -> Any:
    """`chains` holds chains by draws for each name."""
    axes = panels(len(chains), ax, columns=2 if len(chains) < 9 else 3, size=(4.6, 1.9))
    for axis, (name, draws) in zip(axes, chains.items(), strict=True):
        steps = np.arange(0, draws.shape[1], max(1, draws.shape[1] // 1000))
        for colour, chain in zip(COLOURS[:6], draws, strict=False):
            axis.plot(steps, chain[steps], color=colour, linewidth=0.5, alpha=0.7)
        axis.set(xlabel="Draw" + f" (6 of {len(draws)} chains)" * (len(draws) > 6))
        label_y(axis, symbol_label(name))
        if _is_wide(draws):
            axis.set_yscale("log")
        else:
            axis.ticklabel_format(axis="y", scilimits=(-3, 4))
        axis.locator_params(axis="x", nbins=5)
        axis.margins(x=0)
    _mark_synthetic(problem, axes[0])
    return returned(axes)


def pairs(problem: Problem, draws: pd.DataFrame, ax: Any) -> Any:
    count = draws.shape[1]
    side = min(2.1, 16 / count)
    grid = np.array(panels(count**2, ax, columns=count, size=(side, side)), dtype=object).reshape(count, count)
    shown = draws.iloc[np.random.default_rng(0).permutation(len(draws))[:2500]]
    for (row, column), axis in np.ndenumerate(grid):
        x, y = draws.iloc[:, column], draws.iloc[:, row]
        if column > row:
            axis.set_axis_off()
            continue
        low, high = _limits(x)
        if row == column:
            edges = (np.geomspace if _is_wide(x) else np.linspace)(low, high, 36)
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
        axis.set_xlabel(symbol_label(str(x.name)) if row == count - 1 else "")
        label_y(axis, symbol_label(str(y.name)) if column == 0 and row else "")
    _mark_synthetic(problem, grid[0, 0])
    return grid if count > 1 else grid[0, 0]


def profile(problem: Problem, curve: pd.Series, cut: float, level: float, ax: Any) -> Any:
    (axis,) = panels(1, ax)
    axis.plot(curve.index, curve, color=COLOURS[0])
    axis.axhline(cut, color=GREY, linestyle="--", linewidth=1, label=f"Limit of the {100 * level:g}% interval")
    axis.set(xlabel=symbol_label(str(curve.index.name)), ylabel=f"Profile {str(curve.name).replace('_', '-')}")
    axis.set_xscale("log" if _is_wide(curve.index) else "linear")
    depth = curve.max() - cut
    axis.set_ylim(cut - 1.2 * depth, cut + 1.2 * depth)
    axis.legend(frameon=False, fontsize="small", loc="lower center")
    _mark_synthetic(problem, axis)
    return axis


def _is_wide(draws: Any) -> bool:
    low, high = np.quantile(draws, [0.1, 0.9])
    return bool(np.min(draws) > 0 and high > 100 * low)


def _limits(draws: pd.Series) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.0005, 0.9995])
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _set_axis(axis: Any, which: str, draws: pd.Series) -> None:
    axis.set(**{f"{which}scale": "log" if _is_wide(draws) else "linear", f"{which}lim": _limits(draws)})
    if _is_wide(draws):
        getattr(axis, f"{which}axis").get_major_locator().set_params(numticks=4)
        axis.minorticks_off()
    else:
        axis.locator_params(axis=which, nbins=3)
        axis.ticklabel_format(axis=which, scilimits=(-3, 4))


def _mark_synthetic(problem: Problem, axis: Any) -> None:
    if any(rows.observation._is_synthetic for rows in problem.series):
        axis.set_title("Synthetic data", loc="right", fontsize="small", color=GREY)


def _places(problem: Problem, rows: Rows, times: np.ndarray) -> np.ndarray:
    """Where the model's `times` go on the axis: dates if the data are dated, and a period's count in its middle."""
    index, clock = rows.index, problem.clock
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return times
    if isinstance(index, pd.PeriodIndex):
        begins, index = index.start_time, (index + 1).start_time
        if rows.is_incidence:
            return (begins + (index - begins) / 2).to_numpy()
    seconds = np.append(0, (index - clock.origin).total_seconds())
    return (
        clock.origin + pd.to_timedelta(np.interp(times, [clock.start, *rows.ends], seconds).round(), "s")
    ).to_numpy()


def _label_time(axis: Any, problem: Problem, x: np.ndarray) -> None:
    if x.dtype.kind != "M":
        axis.set_xlabel(time_label(problem.model.time_unit))
        axis.locator_params(axis="x", steps=[1, 2, 5, 10])
        return
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=4, maxticks=9)
    axis.xaxis.set_major_locator(locator)
    axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axis.set_xlabel("Date")
