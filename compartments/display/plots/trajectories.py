"""Pictures of one run and of many."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartments.display.plots.style import (
    COLOURS,
    GREY,
    label_y,
    line_style,
    panels,
    plain,
    returned,
    symbol_label,
    time_label,
)
from compartments.simulation.measures import measure
from compartments.simulation.outputs import compartment_levels, output_of
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.system import System

if TYPE_CHECKING:
    from compartments.simulation.ensemble import Ensemble
    from compartments.simulation.trajectory import Trajectory

Panel = tuple[str, list[Output]]
_MOST_NAMED = 12  # lines in a legend
_MOST_PANELS = 12
_DWARFED = 0.05  # infected compartments below this share of the largest get a panel of their own


def plot_trajectory(run: "Trajectory", quantities: list[Any], ax: Any, log: bool) -> Any:
    """Levels are drawn from the whole solution, so they are smooth however few times were asked for."""
    system, solution = run._system, run._solution
    first, last = run.times[0] if len(run.times) > 1 else solution.edges[0], run.times[-1]
    stops = solution.stops[(solution.stops > first) & (solution.stops <= last)]
    fine = np.unique([*np.linspace(first, last, 800), *stops, *np.maximum(stops - 10 * solution.instant, first)])
    outputs = [output_of(system, quantity) for quantity in quantities] or _by_default(system)
    peaks = [output for output in outputs if isinstance(output, Extreme)]
    curves: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    lines: list[Output] = list({o.label: o for o in (o.of if isinstance(o, Extreme) else o for o in outputs)}.values())
    for output in lines:
        times = run.times if _is_incidence(output) else fine
        curves[output.label] = _shown(output, times, measure(system, solution, output, times), solution.edges[0])
    heights = {label: curve[1].max(initial=0) for label, curve in curves.items()}
    groups = _panels(system, lines, heights, ax, log, by_population=not quantities)
    axes = _axes(groups, ax)
    for axis, (title, members) in zip(axes, groups, strict=True):
        for position, output in enumerate(members):
            style = _style(system, position, members)
            axis.plot(*curves[output.label], label=_label(output), **style)
            for peak in (peak for peak in peaks if peak.of.label == output.label):
                top = [measure(system, solution, replace(peak, gives_time=g), run.times) for g in (True, False)]
                axis.plot(*top, "o", color=style["color"], clip_on=False)
        _finish(axis, system, title, members, log)
    return returned(axes)


def plot_ensemble(runs: "Ensemble", outputs: list[Output], ax: Any, log: bool, *, by_population: bool) -> Any:
    system = runs._system
    if isinstance(outputs[0], Extreme):
        axes = panels(len(outputs), ax)
        for axis, output in zip(axes, outputs, strict=True):
            axis.hist(runs._finished(output), bins=min(40, 5 + len(runs) // 10), color=COLOURS[0], log=log)
            axis.set(xlabel=plain(output.label), ylabel="Runs")
        return returned(axes)
    by_population = by_population and outputs == compartment_levels(system)
    if by_population and runs._more is not None:
        outputs = _by_default(system)
    bands = {o.label: np.quantile(runs._finished(o), (0.025, 0.25, 0.5, 0.75, 0.975), axis=0) for o in outputs}
    heights = {label: band.max() for label, band in bands.items()}
    groups = _panels(system, outputs, heights, ax, log, by_population=by_population)
    axes = _axes(groups, ax)
    for axis, (title, members) in zip(axes, groups, strict=True):
        for position, output in enumerate(members):
            style = _style(system, position, members)
            empty_first = _is_incidence(output) and len(runs.times) > 1 and not bands[output.label][:, 0].any()
            times, band = runs.times[int(empty_first) :], bands[output.label][:, int(empty_first) :]
            axis.plot(times, band[2], label=_label(output), marker="o" if len(times) == 1 else None, **style)
            for low, high, alpha in ((0, 4, 0.15), (1, 3, 0.25)):
                axis.fill_between(times, band[low], band[high], color=style["color"], alpha=alpha, linewidth=0)
        _finish(axis, system, title, members, log)
    if len(runs) > 1 and ax is None:
        note = f"Median, with the central 50% and 95% of {len(runs) - len(runs.failed):,} runs"
        axes[0].figure.supxlabel(note, fontsize="small", color=GREY)
    return returned(axes)


def _by_default(system: System) -> list[Output]:
    """The compartments. Those of a large stratified model are summed over its levels."""
    structure, original = system.structure, system.unstratified
    if original is not None and max(len(p.compartments) for p in structure.populations) > _MOST_NAMED:
        names = [compartment.name for compartment in original.structure.compartments]
        if all(name in structure.symbols for name in names):
            return [Level(structure.symbols[name], name) for name in names]
    return list(compartment_levels(system))


def _is_incidence(output: Output) -> bool:
    return isinstance(output, Count) and not output.cumulative


def _shown(output: Output, times: np.ndarray, found: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """An incidence at the start is over no time at all, so it is not drawn."""
    skipped = int(_is_incidence(output) and len(times) > 1 and times[0] == start and found[0] == 0)
    return times[skipped:], found[skipped:]


def _panels(
    system: System, outputs: list[Output], heights: dict[str, float], ax: Any, log: bool, *, by_population: bool
) -> list[Panel]:
    room = None if ax is None else np.size(ax)
    if room == 1:
        return [("", outputs)]
    if not by_population:
        tallest, lowest = max(heights.values()), min(heights.values())
        apart = room is not None or (not log and lowest < _DWARFED * tallest and len(outputs) <= _MOST_PANELS)
        return [("", [output]) for output in outputs] if apart else [("", outputs)]
    labelled = {output.label: output for output in outputs}
    summed = system.unstratified is not None and len(outputs) < len(system.structure.compartments)
    populations = (system.unstratified if summed and system.unstratified else system).structure.populations
    groups: list[Panel] = []
    extra: list[Panel] = []
    for population in populations:
        groups.append((population.name, [labelled[c.name] for c in population]))
        infected = [c.name for c in population if c.infected]
        tallest = max(heights[c.name] for c in population)
        small = 0 < max((heights[name] for name in infected), default=0) < _DWARFED * tallest
        extra += [(f"{population.name}, infected", [labelled[name] for name in infected])] if small else []
    return groups + (extra if room is None and not log and len(groups) + len(extra) <= _MOST_PANELS else [])


def _axes(groups: list[Panel], ax: Any) -> list[Any]:
    return panels(len(groups), ax, columns=2 if len(groups) == 4 else 3)


def _style(system: System, position: int, members: list[Output]) -> dict[str, Any]:
    """A compartment keeps its colour from one panel of its population to the next."""
    alone = {"linestyle": "-"} if len(members) == 1 else {}
    symbols: list[Any] = [getattr(member, "expression", None) for member in members]
    homes = {system.structure.population_of.get(symbol) for symbol in symbols}
    if len(homes) == 1 and (home := homes.pop()) is not None and len(home.compartments) <= len(COLOURS):
        position = [compartment.name for compartment in home].index(symbols[position].name)
    return line_style(position) | alone | {"linewidth": 1.8 if len(members) <= _MOST_NAMED else 0.8}


def _label(output: Output) -> str:
    if isinstance(output, Reproduction):
        return "Effective reproduction number" if output.label == "R0" else plain(f"Effective {output.label}")
    return symbol_label(output.label)


def _finish(axis: Any, system: System, title: str, members: list[Output], log: bool) -> None:
    axis.set_xlabel(time_label(system.time_unit))
    counted = all(isinstance(o, Count) or getattr(o, "expression", None) in system.structure.index for o in members)
    label_y(axis, _label(members[0]) if len(members) == 1 else "Number" if counted or title else "Value")
    if title:
        axis.set_title(plain(title), fontsize="medium")
    if any(isinstance(output, Reproduction) for output in members):
        axis.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axis.margins(x=0)
    if log:
        axis.set_yscale("log", nonpositive="mask")
    elif axis.dataLim.y0 >= 0 and axis.get_yscale() == "linear":
        axis.update_datalim([(axis.dataLim.x0, 0)])
        axis.autoscale_view()
        axis.set_ylim(bottom=0, auto=None)
    if hasattr(formatter := axis.yaxis.get_major_formatter(), "set_useMathText"):
        formatter.set_useMathText(True)
    if 1 < len(members) <= _MOST_NAMED:
        axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.8, borderaxespad=0.2)
