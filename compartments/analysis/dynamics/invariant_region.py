"""What holds along every trajectory: each population's equation and bound, and that no compartment turns negative."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy

from compartments.algebra.derivatives import derivative
from compartments.algebra.digraph import weak_components
from compartments.algebra.generic_values import has_values, log_uniform
from compartments.algebra.polynomials import expanded_size
from compartments.algebra.signs import SignProver
from compartments.analysis.differential_equations import derivative_of
from compartments.display.document import Aligned, Displayable, Document, Equation, Heading, Notation, Note, Paragraph
from compartments.display.formulas import latex, latex_number, number, text
from compartments.equations.evaluation import Evaluator
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import listed
from compartments.structure.features import Feature
from compartments.structure.population import Population
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import Structure, System

_MAX_TERMS = 400  # of a rate when multiplied out; a longer one takes too long to bound


@dataclass(frozen=True)
class PopulationBound:
    """A sum of compartments that stays at or below `bound` once it is. `size` is how the sum is written."""

    members: tuple[Compartment, ...]
    size: sympy.Expr
    bound: sympy.Expr  # in the parameters; a total in it means that population's initial size
    value: float | None
    kind: Literal["constant", "falling", "bounded"]


@dataclass(frozen=True, repr=False, eq=False)
class Invariants(Displayable):
    """The populations' equations and the region that no trajectory leaves: the result of `Model.invariants`.

    Attributes
    ----------
    equations : dict of str to sympy.Expr
        The rate of change of each population's total, by the population's name.
    positive : bool or None
        Whether no compartment can become negative. None if that could be neither shown nor refuted.

    Examples
    --------
    >>> from compartments import load
    >>> load("sir").invariants().positive
    True
    """

    equations: dict[str, sympy.Expr]
    positive: bool | None
    _structure: Structure
    _bounds: dict[str, PopulationBound]
    _notes: list[str]

    @property
    def bounds(self) -> dict[str, sympy.Expr | None]:
        """The size that each population cannot grow beyond.

        Returns
        -------
        dict of str to sympy.Expr or None
            None where no bound was found. A total in a bound is that population's initial size.
        """
        return {name: self._bounds[name].bound if name in self._bounds else None for name in self.equations}

    def document(self) -> Document:
        rates = [
            Equation(derivative_of(p.total, self._structure.order), self.equations[p.name])
            for p in self._structure.populations
        ]
        region = [
            Equation(
                each.size,
                Notation(self._written(each, text, number), self._written(each, latex, latex_number)),
                relation="=" if each.kind == "constant" else "≤",
            )
            for each in dict.fromkeys(self._bounds.values())
        ]
        return Document(
            Heading("Totals and the invariant region"),
            Aligned(rates, indent=2, pad=True),
            [Paragraph("No trajectory leaves the region"), Aligned(region, indent=2, pad=True)] if region else None,
            map(Note, self._notes),
        )

    def _written(
        self, bounded: PopulationBound, write: Callable[[sympy.Expr], str], figure: Callable[[float, int], str]
    ) -> str:
        """A bound and its value, with each total N in it written as N(0)."""
        initial_sizes = {total: sympy.Function("start")(total) for total in bounded.bound.atoms(Total)}
        written = write(bounded.bound.xreplace(initial_sizes))
        for total, start in initial_sizes.items():
            written = written.replace(write(start), f"{write(total)}(0)")
        if bounded.value is None or bounded.bound.is_Number:
            return written
        return f"{written} = {figure(bounded.value, 6)}"


def invariants(system: System) -> Invariants:
    """The totals' equations, the bounds that follow from them, and positivity."""
    system.require_support("The invariant region", Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.FRACTIONAL_ORDER)
    structure = system.structure
    signs = SignProver(system)
    equations = {
        p.name: in_terms_of_total(net_flow(structure, p.compartments), p.compartments, p.total)
        for p in structure.populations
    }
    positive, remark = _positivity(system, signs)
    found = population_bounds(system, signs)
    notes = [remark]
    if left_out := [c for p in structure.populations if p.name in found for c in p if c not in found[p.name].members]:
        notes.append(f"Outside the bounds, since nothing leaves and nothing depends on it: {listed(left_out)}.")
    if unbounded := [repr(name) for name in equations if name not in found]:
        notes += [f"No bound was found for {listed(unbounded)}.", *_conservation_notes(system)]
    if found and not positive:
        notes.append("The bounds hold for as long as no compartment is negative.")
    if structure.pulses:
        notes.append(
            "Pulses are left out. One that adds, removes or moves individuals between populations changes a total."
        )
    return Invariants(equations, positive, structure, found, notes + signs.remarks())


def _conservation_notes(system: System) -> list[str]:
    """Sentences on what is conserved besides whole populations, such as adults and the larvae that will survive."""
    if not has_values(system) or not system.structure.is_autonomous:
        return []
    rhs = RightHandSide(system, "Conserved sums")
    sentences = []
    for law in rhs.conservation_laws(rhs.initial):
        if list(np.flatnonzero(law)) not in rhs.closed_populations().values() or {*law} - {0, 1}:
            terms = (sympy.Float(f"{w:.6g}") * c for w, c in zip(law, system.structure.compartments, strict=True) if w)
            sentences.append(f"At these values {text(sympy.Add(*terms))} stays at {number(law @ rhs.initial, 6)}.")
    return sentences


def population_bounds(system: System, signs: SignProver) -> dict[str, PopulationBound]:
    """The bound on each population that has one, alone or with those that it exchanges individuals with."""
    structure = system.structure
    populations, home = structure.populations, structure.population_of
    used = set().union(*(structure.expand(t.flux, totals=False).free_symbols for t in structure.transfers))
    place = {c: i for i, population in enumerate(populations) for c in population}
    moves = [(place[t.source], place[t.target]) for t in structure.transfers if t.source in place and t.target in place]
    groups = [[population] for population in populations]
    groups += [[populations[i] for i in part] for part in weak_components(range(len(groups)), moves) if len(part) > 1]
    found: dict[str, PopulationBound] = {}
    for _ in range(3):  # a bound may rest on another's, as that of bacteria does on the people who shed them
        before = len(found)
        for group in groups:
            everyone = [c for population in group for c in population]
            active = [c for c in everyone if c in used or home[c].total in used]  # the rest only accumulate
            for members in [everyone, active] if 0 < len(active) < len(everyone) else [everyone]:
                if all(p.name in found for p in group):
                    break
                if bounded := _bound_of_group(system, group, members, found, signs):
                    found = {p.name: bounded for p in group} | found
        if len(found) in (before, len(populations)):
            break
    return {p.name: found[p.name] for p in populations if p.name in found}


def _bound_of_group(
    system: System,
    group: list[Population],
    members: list[Compartment],
    found: dict[str, PopulationBound],
    signs: SignProver,
) -> PopulationBound | None:
    """The bound on the sum of `members`, given the bounds `found` for other populations."""
    structure = system.structure
    size = sympy.Dummy()
    own = {p.total: size if len(group) == 1 else structure.totals[p.total] for p in group}
    rate = in_terms_of_total(net_flow(structure, members).xreplace(own), members, size)
    # A total in another's bound is its initial size, which must not be taken for a state.
    initial_sizes = {p.total: sympy.Dummy() for p in structure.populations}
    others: dict[sympy.Symbol, sympy.Expr | None] = {}
    for population in (p for p in structure.populations if p not in group and rate.has(p.total, *p.compartments)):
        bounded = found.get(population.name)
        others |= dict.fromkeys((*population, population.total), bounded and bounded.bound.xreplace(initial_sizes))
    whole = len(members) == sum(len(p.compartments) for p in group)
    before = dict(signs.assumed)
    bound = sympy.S.Zero if rate == 0 else upper_bound(rate, members, size, others, signs)
    if bound is None:
        signs.assumed = before
        return None
    totals = sympy.Add(*(p.total for p in group))
    kind: Literal["constant", "falling", "bounded"]
    kind = "constant" if rate == 0 and whole else "falling" if bound == 0 else "bounded"
    bound = totals if bound == 0 else bound.xreplace({start: total for total, start in initial_sizes.items()})
    value = None
    if has_values(system):
        initial = dict(zip(structure.compartments, system.initial_state(), strict=True))
        value = float(Evaluator(structure, system.values, initial)(bound))
    return PopulationBound(tuple(members), totals if whole else sympy.Add(*members), bound, value, kind)


def _positivity(system: System, signs: SignProver) -> tuple[bool | None, str]:
    """Whether no compartment can fall while it is empty, which keeps all of them non-negative (Nagumo 1942)."""
    structure = system.structure
    unproved = []
    for compartment, rate in structure.rates_of_change.items():
        empty = {compartment: sympy.S.Zero}
        forms = (structure.expand(rate.xreplace(empty), totals=t).xreplace(empty) for t in (False, True))
        if all(signs.of(form) not in (0, 1) for form in forms):
            unproved.append(compartment)
    if not unproved:
        return True, "No compartment can become negative, since none can fall while it is empty."
    if has_values(system) and structure.is_autonomous:
        rhs = RightHandSide(system, "Positivity")
        shares = log_uniform(0.01, 10, (rhs.size, 100))
        for compartment in unproved[:20]:
            states = rhs.scales(rhs.initial)[:, None] * shares
            states[structure.index[compartment]] = 0
            gains, losses = (side[structure.index[compartment]] for side in rhs.gains_and_losses(states))
            if (losses > gains * (1 + 1e-9)).any():
                rate = text(structure.rates_of_change[compartment].xreplace({compartment: sympy.S.Zero}))
                return False, (
                    f"{compartment} can become negative from some states: when it is empty, its rate of change is "
                    f"{rate}, which can be below 0. Make each loss proportional to {compartment}."
                )
    return None, f"It could not be shown that {listed(unproved)} cannot become negative."


def net_flow(structure: Structure, members: Sequence[Compartment]) -> sympy.Expr:
    """The rate of change of the members' sum: what crosses the group's edge. Totals keep their names."""
    inside = set(members)
    signed = (((t.target in inside) - (t.source in inside), t.flux) for t in structure.transfers)
    return sympy.Add(*(sign * structure.expand(flux, totals=False) for sign, flux in signed if sign))


def in_terms_of_total(rate: sympy.Expr, members: Sequence[Compartment], total: sympy.Expr) -> sympy.Expr:
    """`rate` with what the members have in common written in their total: Λ - μ·N - α·I."""
    if rate == 0 or expanded_size(rate) > _MAX_TERMS:
        return rate
    slopes = [sympy.expand_mul(derivative(rate, member)) for member in members]
    if any(slope.has(*members) for slope in slopes):
        return rate
    common = sympy.Add(*set.intersection(*({*sympy.Add.make_args(slope)} for slope in slopes)))
    rest = rate.xreplace(dict.fromkeys(members, sympy.S.Zero)) + common * total
    expanded = sympy.expand(rest)
    rest = min(sympy.factor_terms(expanded), sympy.collect(expanded, total), rest, key=sympy.count_ops)
    own = (sympy.factor_terms(slope - common) * member for slope, member in zip(slopes, members, strict=True))
    return min(rest + sympy.Add(*own), rate, key=sympy.count_ops)


def upper_bound(
    rate: sympy.Expr,
    members: Sequence[Compartment],
    total: sympy.Symbol,
    others: Mapping[sympy.Symbol, sympy.Expr | None],
    signs: SignProver,
) -> sympy.Expr | None:
    """B such that the members' sum cannot grow once it is B or more; 0 if it never grows; None if none was found.

    Given the sum, `total`, its rate is linear in the members, so it is greatest when all are in one compartment.
    Each such case is a polynomial in the sum, and beyond the largest of their roots the sum cannot grow.
    `others` gives each state outside the group with its bound, if it has one.
    """
    if expanded_size(rate) > _MAX_TERMS:
        return None
    terms = []
    for term in sympy.Add.make_args(rate):
        outside = term.free_symbols & others.keys()
        nonlinear = any(derivative(term, member).has(*members) for member in members)
        if (outside or nonlinear) and signs.of(term) == -1:
            continue  # leaving out a loss only loosens the bound
        for symbol in outside:
            if others[symbol] is None or signs.of(derivative(term, symbol)) != 1:
                return None
        if nonlinear:
            return None
        terms.append(term.xreplace({symbol: others[symbol] for symbol in outside}))
    rate = sympy.Add(*terms)
    empty = dict.fromkeys(members, sympy.S.Zero)
    cases = list(dict.fromkeys(sympy.expand(rate.xreplace(empty | {member: total})) for member in members))
    for case in list(cases):
        if any(other is not case and signs.always_positive(other - case) for other in cases):
            cases.remove(case)
    roots = [_largest_root(case, total, signs) for case in cases]
    if any(root is None for root in roots):
        return None
    roots = list(dict.fromkeys(root for root in roots if root != 0)) or [sympy.S.Zero]
    return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else roots[0]


def _largest_root(case: sympy.Expr, size: sympy.Symbol, signs: SignProver) -> sympy.Expr | None:
    """The size beyond which a rate, at most quadratic in it, is negative. None if its signs do not show one."""
    if signs.always_positive(-case) or case == 0:
        return sympy.S.Zero
    if not case.is_polynomial(size):
        numerator, denominator = sympy.together(case).as_numer_denom()
        if numerator.is_polynomial(size) and signs.of(denominator) == 1:
            return _largest_root(sympy.expand(numerator), size, signs)
        return None
    powers = sympy.collect(case, size, evaluate=False)
    c, b, a = (sympy.factor_terms(sympy.together(powers.pop(size**k, sympy.S.Zero))) for k in range(3))
    if powers or any(signs.varies(k) for k in (a, b, c)):
        return None
    if c == 0:
        a, b, c = sympy.S.Zero, a, b
    if a == 0 and b == 0:
        return sympy.S.Zero if signs.of(-c) == 1 else None
    if signs.of(a or b) != -1 or signs.is_zero(a or b):
        return None
    if a == 0:
        root = c / sympy.factor_terms(-b)
        root = min(root, sympy.cancel(root), key=sympy.count_ops) if root.is_rational_function() else root
        sign = signs.of(root)
        return root if sign == 1 else sympy.S.Zero if sign == -1 else None
    return (b + sympy.sqrt(b**2 - 4 * a * c)) / (-2 * a) if signs.of(c) == 1 else None
