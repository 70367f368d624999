"""Pairing what one equation loses with what others gain.

Terms are grouped by their monomial. A gain comes from the compartment whose loss covers it at any values. A gain that
no loss covers comes from outside, and what is left of a loss leaves the model.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

import sympy

from compartments.io.odes.system import OdeSystem
from compartments.io.odes.terms import Splitter, Term, totals_in

Coefficients = dict[sympy.Symbol, list[sympy.Expr]]
_USUAL_COUNTER = re.compile(r"C(_.*|[A-Za-z]?)|.*((?i:cum|inc|case|total|count|report)).*")
_MOST_OPERATIONS_TO_FACTOR = 40


@dataclass(frozen=True)
class Arrow:
    """A flux from `source` to `target`, where None is the outside."""

    source: sympy.Symbol | None
    target: sympy.Symbol | None
    coefficient: sympy.Expr
    monomial: sympy.Expr

    @property
    def flux(self) -> sympy.Expr:
        return self.coefficient * self.monomial


def find_arrows(system: OdeSystem) -> list[Arrow]:
    """The arrows of a system. A named force of infection stays a name, unless that would hide a transfer."""
    totals = totals_in(system)
    written_out = _arrows(Splitter(system, totals))
    forces = _named_forces(Splitter(system, totals))
    if not forces:
        return written_out
    named = _arrows(Splitter(system, totals, forces))
    return named if _ends(named) == _ends(written_out) else written_out


def transfers_in(arrows: list[Arrow]) -> list[tuple[sympy.Symbol, sympy.Symbol]]:
    """The source and the target of each arrow that has both."""
    return [(a.source, a.target) for a in arrows if a.source is not None and a.target is not None]


def unread(system: OdeSystem) -> set[sympy.Symbol]:
    """The compartments on which no rate depends, but through a total."""
    totals, read = totals_in(system), set()
    waiting, seen = list(system.rates.values()), set()

    def is_total(node: sympy.Basic) -> bool:
        return isinstance(node, sympy.Expr) and system.summed(node) in totals

    for node in waiting:
        if node in system.rates:
            read.add(node)
        elif node not in seen and system.states(node) and not is_total(node):
            seen.add(node)
            waiting += [system.definitions[node]] if node.is_Symbol else node.args
    return set(system.rates) - read


def _ends(arrows: list[Arrow]) -> set[tuple[sympy.Symbol | None, sympy.Symbol | None]]:
    return {(arrow.source, arrow.target) for arrow in arrows}


def _named_forces(splitter: Splitter) -> set[sympy.Symbol]:
    """The definitions in the state that are rates per head: they never make a term by themselves."""
    system = splitter.system
    kept = {name for name in system.definitions if system.states(name) and system.summed(name) not in splitter.totals}
    while kept:
        trial = Splitter(system, splitter.totals, kept)
        fluxes = {term.monomial for compartment in system.rates for term in trial.terms(compartment)} & kept
        if not fluxes:
            break
        kept = kept - fluxes
    return kept


def _arrows(splitter: Splitter) -> list[Arrow]:
    system = splitter.system
    monomials: dict[str, sympy.Expr] = {}
    groups: dict[sympy.Expr, dict[sympy.Symbol, list[Term]]] = defaultdict(lambda: defaultdict(list))
    for compartment in system.rates:
        for term in splitter.terms(compartment):
            key = _monomial_key(system, term.monomial)
            groups[monomials.setdefault(key, term.monomial)][compartment].append(term)
    sinks = unread(system)
    turn = {compartment: _turn_to_claim(compartment, sinks) for compartment in system.rates}
    return [arrow for monomial, terms in groups.items() for arrow in _pair(system, monomial, terms, turn)]


def _monomial_key(system: OdeSystem, monomial: sympy.Expr) -> str:
    """A monomial's values as text, since S*I/N and S*I/(S + I + R) are one monomial."""
    values = system.trial(monomial)[:3]
    if 0 < abs(values[0]) < float("inf"):
        return " ".join(f"{value:.10e}" for value in values)
    return str(monomial)


def _turn_to_claim(compartment: sympy.Symbol, sinks: set[sympy.Symbol]) -> int:
    """When a compartment claims its gains. A counter repeats a flow, so it may claim only what the others leave."""
    if compartment not in sinks:
        return 0
    return 2 if _USUAL_COUNTER.fullmatch(compartment.name) else 1


def _pair(
    system: OdeSystem, monomial: sympy.Expr, terms: dict[sympy.Symbol, list[Term]], turn: dict[sympy.Symbol, int]
) -> list[Arrow]:
    gains: Coefficients = {}
    losses: Coefficients = {}
    for compartment, own in terms.items():
        gains[compartment] = [term.coefficient for term in own if not term.is_loss]
        losses[compartment] = [term.coefficient for term in own if term.is_loss]
        if monomial != compartment:
            _net_shares(gains[compartment], losses[compartment])
            _net_shares(losses[compartment], gains[compartment])
    factors = sympy.Mul.make_args(monomial)
    sources = sorted((c for c in losses if losses[c]), key=lambda c: c not in factors)
    if sources and sources[0] in factors:  # any other that loses it is only told of the flow, as a total is
        sources = [c for c in sources if c in factors or any(gains[f] for f in factors if f in gains)]
    arrows = []
    for rank in sorted({turn[c] for c in gains}):
        for claim in (_claim_equal, _claim_shares):
            for source in sources:
                claims = [(c, gain) for c in gains if turn[c] == rank and c != source for gain in gains[c]]
                for target, gain in claim(system, losses[source], claims):
                    gains[target].remove(gain)
                    arrows.append(Arrow(source, target, gain, monomial))
    arrows += [Arrow(None, target, gain, monomial) for target in gains for gain in gains[target]]
    return arrows + [Arrow(source, None, loss, monomial) for source in losses for loss in losses[source]]


def _net_shares(wholes: list[sympy.Expr], parts: list[sympy.Expr]) -> None:
    """Put a share that was multiplied out together again: gamma and -p*gamma become gamma*(1 - p)."""
    for index, whole in enumerate(wholes):
        factors = {factor for factor in sympy.Mul.make_args(whole) if not factor.is_Number}
        shares = [part for part in parts if factors and factors < set(sympy.Mul.make_args(part))]
        for part in shares:
            parts.remove(part)
        wholes[index] = common_factors_out(whole - sympy.Add(*shares))
    wholes[:] = [whole for whole in wholes if not whole.is_zero]


Claim = tuple[sympy.Symbol, sympy.Expr]


def _claim_equal(system: OdeSystem, losses: list[sympy.Expr], claims: list[Claim]) -> list[Claim]:
    """The claims that equal a loss, which is taken from `losses`."""
    granted = []
    for target, gain in claims:
        loss = next((loss for loss in losses if system.are_equal([loss], [gain])), None)
        if loss is not None:
            losses.remove(loss)
            granted.append((target, gain))
    return granted


def _claim_shares(system: OdeSystem, losses: list[sympy.Expr], claims: list[Claim]) -> list[Claim]:
    """The claims that are shares of the losses. What they leave stays in `losses`."""
    if claims and losses and system.are_equal(losses, [gain for _, gain in claims]):
        losses.clear()
        return claims
    granted: list[Claim] = []
    drawn_on: list[sympy.Expr] = []
    for target, gain in claims:
        related = [loss for loss in losses if loss in drawn_on or _may_be_share(system, gain, loss)]
        taken = [gain, *(other for _, other in granted)]
        if related and (system.balance(related, taken) >= 0).all() and not _is_exceeded(system, related, taken):
            granted.append((target, gain))
            drawn_on = related
    taken = [gain for _, gain in granted]
    losses[:] = [loss for loss in losses if loss not in drawn_on]
    if not system.are_equal(drawn_on, taken):
        losses += _remainder(sympy.Add(*drawn_on) - sympy.Add(*taken))
    return granted


def _may_be_share(system: OdeSystem, gain: sympy.Expr, loss: sympy.Expr) -> bool:
    if loss.is_number:
        return gain.is_number or gain.as_coeff_Mul()[0] != 1 or gain.is_Add
    return system.leaves(loss) <= system.leaves(gain)


def _is_exceeded(system: OdeSystem, losses: list[sympy.Expr], taken: list[sympy.Expr]) -> bool:
    """Whether more is taken than is lost, at the values that were given."""
    whole = sympy.Add(*losses)
    if not all(symbol in system.numbers for part in (whole, *taken) for symbol in part.free_symbols):
        return False
    excess = (sympy.Add(*taken) - whole * (1 + 1e-9)).xreplace({s: sympy.Float(v) for s, v in system.numbers.items()})
    return bool(excess.is_positive)


def _remainder(difference: sympy.Expr) -> list[sympy.Expr]:
    """What is left of a loss, with common factors taken out: gamma - p*gamma is gamma*(1 - p)."""
    is_small = sympy.count_ops(difference) <= _MOST_OPERATIONS_TO_FACTOR
    is_rational = all(node.exp == -1 for node in difference.atoms(sympy.Pow)) and not difference.atoms(sympy.Function)
    if is_small and is_rational:
        difference = min(difference, sympy.expand_mul(difference), key=sympy.count_ops)
    return [common_factors_out(difference)]


def common_factors_out(total: sympy.Expr) -> sympy.Expr:
    """A sum with the factors that all its terms have written once."""
    terms = sympy.Add.make_args(total)
    common = [f for f in sympy.Mul.make_args(terms[0]) if all(f in sympy.Mul.make_args(term) for term in terms[1:])]
    common = [factor for factor in common if not factor.is_Number]
    rests = [sympy.Mul(*(f for f in sympy.Mul.make_args(term) if f not in common)) for term in terms]
    return sympy.Mul(*common, sympy.Add(*rests))
