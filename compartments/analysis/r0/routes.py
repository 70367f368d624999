"""The routes of transmission that make up a reproduction number."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

import sympy

from compartments.algebra.simplify import Shorthand
from compartments.analysis.r0.cycles import Cycle
from compartments.analysis.r0.next_generation import NextGeneration
from compartments.analysis.r0.sheet import Sheet
from compartments.display.formulas import latex, latex_number, number, text
from compartments.display.printing import Symbolic, printable, table
from compartments.structure.names import unicode_name


@dataclass(frozen=True, repr=False)
class Route(Symbolic):
    """A cycle of transmission. `value` is how many infections one makes by going once round it.

    `share` is value / R0^generations as a part of the same for all routes. Where all routes pass through one kind
    of infection, it is the part of the next generation of that kind that comes this way. A strain that does not
    set R0 has no share.
    """

    name: str
    path: tuple[str, ...]  # the compartments that it passes through, ending where it began
    populations: tuple[str, ...]
    generations: int
    formula: sympy.Expr
    value: float | None
    share: float | None
    _arrows: str = field(compare=False)
    _cycle: Cycle = field(compare=False)

    def _words(self) -> str:
        return self._arrows + ("" if self.share is None else f"; share {_percent(self.share)}")

    def _show(self, sheet: Sheet) -> None:
        sheet.add(self._cycle.symbol, self._cycle.factors, self.value)

    def _text(self) -> str:
        value = "" if self.value is None else f" = {number(self.value)}"
        return f"{unicode_name(self.name)} = {text(self.formula)}{value}   ({self._words()})"

    def latex(self) -> str:
        value = "" if self.value is None else f" = {latex_number(self.value)}"
        return f"{latex(self._cycle.symbol)} = {latex(self.formula)}{value}"


class Routes(tuple[Route, ...]):
    """The routes, with the largest share first. It is empty if they are too many to list."""

    def _table(self) -> str:
        rows = [
            (unicode_name(r.name), "" if r.value is None else number(r.value), _percent(r.share), r._arrows)
            for r in self
        ]
        return table([("route", "value", "share", "path"), *rows], indent=2)

    def __repr__(self) -> str:
        nothing = "No routes are listed: infection has no cycle, or too many. See model.next_generation().K."
        return printable("\n".join(map(Route._text, self)) or nothing)


def _percent(share: float | None) -> str:
    return "" if share is None else "below 0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def routes_of(generation: NextGeneration, cycles: Iterable[Cycle]) -> Routes:
    """The cycles of K with their values and shares."""
    free, found = generation._free, list(cycles)
    if not found:
        return Routes()
    formulas, radius = free.formulas, float(generation._linear.reproduction_number()[0])
    evaluate = formulas.evaluator()
    values = [None if free.missing_from(cycle.formula) else float(evaluate(cycle.formula)) for cycle in found]
    leading = generation._linear.dominant()
    weights = [
        value / radius ** len(cycle.links) * any(link.path[0] in leading for link in cycle.links)
        for value, cycle in zip(values, found, strict=True)
        if value is not None and radius
    ]
    shares: list[float | None] = [None] * len(found)
    if len(weights) == len(found) and sum(weights) > 0:
        shares = [weight / sum(weights) for weight in weights]
    home = free.system.structure.population_of
    routes = []
    for cycle, value, share in zip(found, values, shares, strict=True):
        path = [c for link in cycle.links for c in link.path]
        formula = formulas.expand(cycle.formula)
        if not free.missing:
            formula = formula.xreplace({part: sympy.Float(formulas.numbers[part]) for part in formula.atoms(Shorthand)})
        names, populations = tuple(c.name for c in (*path, path[0])), tuple(dict.fromkeys(home[c].name for c in path))
        shown = _arrows(generation, cycle), cycle
        routes.append(Route(cycle.symbol.name, names, populations, len(cycle.links), formula, value, share, *shown))
    return Routes(sorted(routes, key=lambda route: -(route.share or 0)))


def _arrows(generation: NextGeneration, cycle: Cycle) -> str:
    """E → I → V → E. Stages that branch are listed together."""
    assert generation._matrices is not None
    onward, steps = generation._matrices.onward, []
    for link in cycle.links:
        stages, rest = [link.path[: link.entries]], link.path[link.entries :]
        while rest and len(stages[-1]) == 1 and set(onward.get(stages[-1][0], ())) & set(rest) == {rest[0]}:
            stages, rest = [*stages, rest[:1]], rest[1:]
        names = [", ".join([*map(text, group[:4]), *["..."] * (len(group) > 4)]) for group in (*stages, rest) if group]
        steps += names if len(names) < 6 else [names[0], "...", names[-1]]
    shown = [step for step, _ in groupby([*steps, steps[0]])]
    return " → ".join(shown * 2 if len(shown) == 1 else shown)
