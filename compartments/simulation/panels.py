"""Which outputs a plot of runs shows, and how they are shared among its panels."""

from collections.abc import Mapping, Sequence

import numpy as np

from compartments.display.plots.style import COLOURS, plain, symbol_label
from compartments.display.plots.trajectories import MAX_LEGEND_ENTRIES, Curve, Panel
from compartments.simulation.outputs import compartment_levels
from compartments.structure.quantities import Count, Level, Output, Reproduction
from compartments.structure.system import System

Group = tuple[str, Sequence[Output]]  # a panel's title and its outputs
_MAX_PANELS = 12
_DWARFED = 0.05  # curves below this share of the largest get a panel of their own


def default_outputs(system: System) -> list[Output]:
    """The compartments. Those of a large stratified model are summed over its levels."""
    structure, original = system.structure, system.unstratified
    if original is not None and max(len(p.compartments) for p in structure.populations) > MAX_LEGEND_ENTRIES:
        names = [compartment.name for compartment in original.structure.compartments]
        if all(name in structure.symbols for name in names):
            return [Level(structure.symbols[name], name) for name in names]
    return list(compartment_levels(system))


def is_incidence(output: Output) -> bool:
    """Whether an output is a total over each interval, which has no value between the output times."""
    return isinstance(output, Count) and not output.cumulative


def curve_label(output: Output) -> str:
    """An output's name in a legend."""
    if isinstance(output, Reproduction):
        return "Effective reproduction number" if output.label == "R0" else plain(f"Effective {output.label}")
    return symbol_label(output.label)


def arrange(
    system: System,
    outputs: Sequence[Output],
    curves: Mapping[str, Curve],
    ax: object,
    *,
    log: bool,
    by_population: bool,
) -> list[Panel]:
    """Share the curves, which are by their outputs' labels, among panels. `ax` is the user's own axes, if any."""
    heights = {label: curve.greatest for label, curve in curves.items()}
    may_add_panels = ax is None and not log
    groups: list[Group] = [("", outputs)]
    if ax is None or np.size(np.asarray(ax)) != 1:
        dwarfed = min(heights.values()) < _DWARFED * max(heights.values())
        if by_population:
            groups = _by_population(system, outputs, heights, may_add_panels)
        elif ax is not None or (may_add_panels and dwarfed and len(outputs) <= _MAX_PANELS):
            groups = [("", [output]) for output in outputs]
    return [_panel(system, title, members, curves) for title, members in groups]


def _by_population(
    system: System, outputs: Sequence[Output], heights: Mapping[str, float], may_add_panels: bool
) -> list[Group]:
    labelled = {output.label: output for output in outputs}
    if system.unstratified is not None and len(outputs) < len(system.structure.compartments):
        system = system.unstratified
    groups: list[Group] = []
    close_ups: list[Group] = []
    for population in system.structure.populations:
        groups.append((population.name, [labelled[c.name] for c in population]))
        infected = [c.name for c in population if c.infected]
        tallest = max(heights[c.name] for c in population)
        if 0 < max((heights[name] for name in infected), default=0) < _DWARFED * tallest:
            close_ups.append((f"{population.name}, infected", [labelled[name] for name in infected]))
    return groups + close_ups if may_add_panels and len(groups) + len(close_ups) <= _MAX_PANELS else groups


def _panel(system: System, title: str, members: Sequence[Output], curves: Mapping[str, Curve]) -> Panel:
    structure = system.structure
    homes = [structure.population_of.get(m.expression) if isinstance(m, Level) else None for m in members]
    styles, home = list(range(len(members))), homes[0]
    if home is not None and len(set(homes)) == 1 and len(home.compartments) <= len(COLOURS):
        # A compartment keeps its colour from one panel of its population to the next.
        names = [compartment.name for compartment in home]
        styles = [names.index(member.expression.name) for member in members if isinstance(member, Level)]
    if len(members) == 1:
        y_label = curve_label(members[0])
    else:
        counted = all(isinstance(m, Count) or home is not None for m, home in zip(members, homes, strict=True))
        y_label = "Number" if counted or title else "Value"
    marks_one = any(isinstance(member, Reproduction) for member in members)
    return Panel(title, y_label, [curves[member.label] for member in members], styles, marks_one)
