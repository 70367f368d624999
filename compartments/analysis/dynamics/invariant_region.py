"""What holds along every trajectory: each population's equation and bound, and that no compartment turns negative."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartments.algebra.signs import Signs
from compartments.algebra.substitution import precise_value
from compartments.analysis.dynamics.population_bounds import in_total, net_flow, upper_bound
from compartments.analysis.equilibria.stability import blocks_of
from compartments.analysis.wording import Captioned, latex_terms
from compartments.display.formulas import latex, latex_number, number, text
from compartments.display.printing import aligned, table
from compartments.equations.right_hand_side import RightHandSide, has_values
from compartments.errors import listed
from compartments.structure.population import Population
from compartments.structure.system import Structure, System


@dataclass(frozen=True)
class Limit:
    """A sum of compartments that stays at or below `bound` once it is. `size` is how the sum is written."""

    members: tuple[Any, ...]
    size: sympy.Expr
    bound: sympy.Expr  # in the parameters; a total in it means that population's initial size
    value: float | None
    kind: str  # "constant", "falling" or "bounded"


@dataclass(frozen=True, repr=False, eq=False)
class Invariants(Captioned):
    """`.equations` and `.bounds` are by population. `.positive` is None if it could be neither shown nor refuted."""

    equations: dict[str, sympy.Expr]
    positive: bool | None
    _structure: Structure
    _limits: dict[str, Limit]
    _notes: list[str]

    @property
    def bounds(self) -> dict[str, sympy.Expr | None]:
        """What each population cannot grow beyond, or None. A total in a bound is that population's initial size."""
        return {name: self._limits[name].bound if name in self._limits else None for name in self.equations}

    def _region(self, write: Any, figure: Any, at_most: str) -> list[tuple[str, str]]:
        starts = {total: sympy.Function("start")(total) for total in self._structure.totals}
        rows = []
        for limit in dict.fromkeys(self._limits.values()):
            bound = write(limit.bound.xreplace(starts))
            for total, start in starts.items() if limit.bound.has(*starts) else ():
                bound = bound.replace(write(start), f"{write(total)}(0)")
            value = "" if limit.value is None or limit.bound.is_Number else f" = {figure(limit.value)}"
            rows.append((write(limit.size), f"{'=' if limit.kind == 'constant' else at_most} {bound}{value}"))
        return rows

    def _heading(self) -> str:
        return "Totals and the invariant region"

    def _body(self) -> str:
        rates = [(f"d{text(p.total)}/dt", f"= {text(self.equations[p.name])}") for p in self._structure.populations]
        region = self._region(text, lambda value: number(value, 6), "≤")
        lines = [table(rates, gap=1, indent=2)]
        return "\n".join(lines + ["No trajectory leaves the region", table(region, gap=1, indent=2)] * bool(region))

    def _remarks(self) -> list[str]:
        return self._notes

    def latex(self) -> str:
        """The equations and the region, as an aligned block for mathematics mode."""
        block = aligned(
            (rf"\frac{{d{latex(p.total)}}}{{dt}}", latex_terms(self.equations[p.name]))
            for p in self._structure.populations
        )
        region = self._region(latex, lambda value: latex_number(value, 6), r"\le")
        end = "\n\\end{aligned}"
        return block.removesuffix(end) + "".join(f" \\\\\n{left} &{right}" for left, right in region) + end


def invariants(system: System) -> Invariants:
    """The totals' equations, the bounds that follow from them, and positivity."""
    structure = system.structure
    signs = Signs(system)
    equations = {
        p.name: in_total(net_flow(structure, p.compartments), p.compartments, p.total) for p in structure.populations
    }
    positive, remark = _positivity(system, signs)
    found = limits(system, signs)
    notes = [remark]
    if left_out := [c for p in structure.populations if p.name in found for c in p if c not in found[p.name].members]:
        notes.append(f"Outside the bounds, since nothing leaves and nothing depends on it: {listed(left_out)}.")
    if unbounded := [repr(name) for name in equations if name not in found]:
        notes += [f"No bound was found for {listed(unbounded)}.", *_weighted_sums(system)]
    if found and not positive:
        notes.append("The bounds hold for as long as no compartment is negative.")
    if structure.pulses:
        notes.append(
            "Pulses are left out. One that removes individuals or moves them between populations changes a total."
        )
    return Invariants(equations, positive, structure, found, notes + signs.remarks())


def _weighted_sums(system: System) -> list[str]:
    """Sentences on what is conserved besides whole populations, such as adults and the larvae that will survive."""
    if not has_values(system) or not system.structure.is_autonomous:
        return []
    field = RightHandSide(system, "Conserved sums")
    sentences = []
    for law in field.laws(field.initial):
        if list(np.flatnonzero(law)) not in field.closed().values() or {*law} - {0, 1}:
            terms = (sympy.Float(f"{w:.6g}") * c for w, c in zip(law, system.structure.compartments, strict=True) if w)
            sentences.append(f"At these values {text(sympy.Add(*terms))} stays at {number(law @ field.initial, 6)}.")
    return sentences


def limits(system: System, signs: Signs) -> dict[str, Limit]:
    """The limit that each population is under, alone or with those that it exchanges individuals with."""
    structure = system.structure
    populations = structure.populations
    read = set().union(*(structure.expand(t.flux, totals=False).free_symbols for t in structure.transfers))
    place = {c: i for i, population in enumerate(populations) for c in population}
    links = np.zeros((len(populations),) * 2, bool)
    for transfer in structure.transfers:
        if transfer.source is not None and transfer.target is not None:
            links[place[transfer.source], place[transfer.target]] = True
    joined = [[populations[i] for i in block] for block in blocks_of(links | links.T) if len(block) > 1]
    found: dict[str, Limit] = {}
    for _ in range(3):  # a bound may rest on another's, as that of bacteria does on the people who shed them
        before = len(found)
        for group in [*([population] for population in populations), *joined]:
            everyone = [c for population in group for c in population]
            living = [c for c in everyone if c in read or structure.population_of[c].total in read]
            for members in [everyone, *[living] * (0 < len(living) < len(everyone))]:
                if any(p.name not in found for p in group) and (limit := _limit(system, group, members, found, signs)):
                    found = {p.name: limit for p in group} | found
        if len(found) in (before, len(populations)):
            break
    return {p.name: found[p.name] for p in populations if p.name in found}


def _limit(
    system: System, group: list[Population], members: list[Any], found: dict[str, Limit], signs: Signs
) -> Limit | None:
    structure = system.structure
    size = sympy.Dummy()
    own = {p.total: size if len(group) == 1 else structure.totals[p.total] for p in group}
    rate = in_total(net_flow(structure, members).xreplace(own), members, size)
    # A total in another's bound is its initial size, which must not be taken for a state.
    starts = {p.total: sympy.Dummy() for p in structure.populations}
    others: dict[Any, sympy.Expr | None] = {}
    for population in (p for p in structure.populations if p not in group and rate.has(p.total, *p.compartments)):
        limit = found.get(population.name)
        others |= dict.fromkeys((*population, population.total), limit and limit.bound.xreplace(starts))
    whole = len(members) == sum(len(p.compartments) for p in group)
    before = dict(signs.assumed)
    bound = sympy.S.Zero if rate == 0 else upper_bound(rate, members, size, others, signs)
    if bound is None:
        signs.assumed = before
        return None
    totals = sympy.Add(*(p.total for p in group))
    kind = "constant" if rate == 0 and whole else "falling" if bound == 0 else "bounded"
    bound = totals if bound == 0 else bound.xreplace({start: total for total, start in starts.items()})
    value = None
    if has_values(system):
        initial = dict(zip(structure.compartments, system.initial_state(), strict=True))
        numbers = {
            s: sum(initial[c] for c in structure.totals[s].free_symbols) if s in starts else system.values[s.name]
            for s in bound.free_symbols
        }
        value = precise_value(bound, numbers)
    return Limit(tuple(members), totals if whole else sympy.Add(*members), bound, value, kind)


def _positivity(system: System, signs: Signs) -> tuple[bool | None, str]:
    """Whether no compartment can fall while it is empty, which keeps all of them non-negative (Nagumo 1942)."""
    structure = system.structure
    doubtful = []
    for compartment, rate in structure.rates_of_change.items():
        empty = {compartment: sympy.S.Zero}
        forms = (structure.expand(rate.xreplace(empty), totals=t).xreplace(empty) for t in (False, True))
        if all(signs.of(form) not in (0, 1) for form in forms):
            doubtful.append(compartment)
    if not doubtful:
        return True, "No compartment can become negative, since none can fall while it is empty."
    if has_values(system) and structure.is_autonomous:
        field = RightHandSide(system, "Positivity")
        shares = 10 ** np.random.default_rng(0).uniform(-2, 1, (field.size, 100))
        for compartment in doubtful[:20]:
            states = field.scales(field.initial)[:, None] * shares
            states[structure.index[compartment]] = 0
            gains, losses = (side[structure.index[compartment]] for side in field.gains_and_losses(states))
            if (losses > gains * (1 + 1e-9)).any():
                rate = text(structure.rates_of_change[compartment].xreplace({compartment: sympy.S.Zero}))
                return False, (
                    f"{compartment} can become negative from some states: when it is empty, its rate of change is "
                    f"{rate}, which can be below 0. Make each loss proportional to {compartment}."
                )
    return None, f"It could not be shown that {listed(doubtful)} cannot become negative."
