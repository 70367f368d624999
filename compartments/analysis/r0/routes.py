"""The routes of transmission that make up a reproduction number."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

import sympy

from compartments.algebra.simplify import Shorthand
from compartments.analysis.r0.cycles import Cycle
from compartments.analysis.r0.next_generation import Linearisation
from compartments.display.document import Aligned, Display, Displayable, Document, Equation, Notation, Paragraph
from compartments.display.formulas import latex, latex_number, text
from compartments.structure.names import unicode_name


@dataclass(frozen=True, repr=False)
class Route(Displayable):
    """A cycle of transmission: one of `ReproductionNumber.routes`.

    Attributes
    ----------
    name : str
        Its symbol in the printed formula, such as "R_dogs".
    path : tuple of str
        The compartments that it passes through, ending where it began.
    populations : tuple of str
        The populations that it passes through.
    generations : int
        How many infections it takes to go once round.
    formula : sympy.Expr
        The expected number of infections that one makes by going once round.
    value : float or None
        That number, or None if a parameter in it has no value.
    share : float or None
        value / R0**generations, divided by the sum of the same over all routes. Where all routes pass through one
        state at infection, it is the fraction of the infections in that state that come this way. It is 0 for a
        strain that does not set R0, and None if values are missing.
    arrows : str
        The path as it is printed, such as "E → I → V → E".
    """

    name: str
    path: tuple[str, ...]
    populations: tuple[str, ...]
    generations: int
    formula: sympy.Expr
    value: float | None
    share: float | None
    arrows: str = field(compare=False)
    _cycle: Cycle = field(compare=False)

    def _equation(self) -> Equation:
        comment = self.arrows if self.share is None else f"{self.arrows}; share {percent(self.share)}"
        left = Notation(unicode_name(self.name), latex(self._cycle.symbol))
        return Equation(left, self.formula, self.value, comment=comment)

    def document(self) -> Document:
        value = "" if self.value is None else f" = {latex_number(self.value)}"
        return Document(Display(self._equation().text(), f"{latex(self._cycle.symbol)} = {latex(self.formula)}{value}"))


class Routes(Displayable, tuple[Route, ...]):
    """A tuple of `Route`, with the largest share first. It is empty if they are too many to list."""

    def document(self) -> Document:
        if self:
            return Document(Aligned([route._equation() for route in self]))
        return Document(
            Paragraph("No routes are listed: infection has no cycle, or too many. See model.next_generation().K.")
        )


def percent(share: float | None) -> str:
    """A route's share, for a table."""
    return "" if share is None else "below 0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def routes_of(linearisation: Linearisation, cycles: Iterable[Cycle]) -> Routes:
    """The cycles of K with their values and shares."""
    dfe, found = linearisation.dfe, list(cycles)
    if not found:
        return Routes()
    formulas, radius = dfe.formulas, float(linearisation.numerical.reproduction_number()[0])
    evaluate = formulas.evaluator()
    values = [None if dfe.missing_from(cycle.formula) else float(evaluate(cycle.formula)) for cycle in found]
    leading = linearisation.numerical.dominant()
    weights = [
        value / radius ** len(cycle.entries) if any(entry.path[0] in leading for entry in cycle.entries) else 0.0
        for value, cycle in zip(values, found, strict=True)
        if value is not None and radius
    ]
    shares: list[float | None] = [None] * len(found)
    if len(weights) == len(found) and sum(weights) > 0:
        shares = [weight / sum(weights) for weight in weights]
    home = dfe.system.structure.population_of
    routes = []
    for cycle, value, share in zip(found, values, shares, strict=True):
        path = [c for entry in cycle.entries for c in entry.path]
        formula = formulas.expand(cycle.formula)
        if not dfe.missing:
            formula = formula.xreplace({part: sympy.Float(formulas.numbers[part]) for part in formula.atoms(Shorthand)})
        names, populations = tuple(c.name for c in (*path, path[0])), tuple(dict.fromkeys(home[c].name for c in path))
        shown = _as_arrows(linearisation, cycle), cycle
        routes.append(Route(cycle.symbol.name, names, populations, len(cycle.entries), formula, value, share, *shown))
    return Routes(sorted(routes, key=lambda route: -(route.share or 0)))


def _as_arrows(linearisation: Linearisation, cycle: Cycle) -> str:
    """E → I → V → E. Stages that branch are listed together."""
    assert linearisation.symbolic is not None
    onward, steps = linearisation.symbolic.onward, []
    for entry in cycle.entries:
        stages, later = [entry.path[: entry.entered]], entry.path[entry.entered :]
        while later and len(stages[-1]) == 1 and set(onward.get(stages[-1][0], ())) & set(later) == {later[0]}:
            stages, later = [*stages, later[:1]], later[1:]
        names = [
            ", ".join(map(text, group[:4])) + (", ..." if len(group) > 4 else "") for group in (*stages, later) if group
        ]
        steps += names if len(names) < 6 else [names[0], "...", names[-1]]
    shown = [step for step, _ in groupby([*steps, steps[0]])]
    return " → ".join(shown * 2 if len(shown) == 1 else shown)
