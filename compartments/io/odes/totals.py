"""The meaning of an N that the equations use but do not define."""

import re
from collections.abc import Collection

import sympy

from compartments.io.odes.roles import Network
from compartments.io.odes.system import OdeSystem, is_total_name

_USUAL_DEAD = re.compile(r"D(_.*|[a-z]?)|(?i:dead|death|died|deceased).*")


def undefined_totals(network: Network, given: Collection[sympy.Symbol]) -> dict[sympy.Symbol, sympy.Expr]:
    """For each N with no value or definition that serves as a population's size, the sum that it seems to be."""
    system = network.system
    used = set().union(*map(system.leaves, system.rates.values()))
    names = [s for s in used if is_total_name(s.name) and s not in given and s not in system.rates]
    found = {}
    for name in sorted(names, key=str):
        if members := population_sized_by(network, name):
            exits = {arrow.source for arrow in network.arrows}
            found[name] = sympy.Add(*(c for c in members if c in exits or not _USUAL_DEAD.fullmatch(c.name)))
    return found if len(set(found.values())) == len(found) else {}


def population_sized_by(network: Network, name: sympy.Symbol) -> list[sympy.Symbol]:
    """The population whose size a name seems to be, as it gives births or divides infections. It may be none."""
    system = network.system
    if any(node.is_Add and system.is_remainder(node) and name in node.args for node in system.nodes()):
        return []  # N - I: the susceptibles have no equation
    births = [a for a in network.arrows if a.source is None and a.monomial == 1 and a.coefficient.has(name)]
    divides = any(node.is_Pow and node.base == name and node.exp.is_negative for node in system.nodes())
    divided = [a for a in network.contagions if divides and name in system.leaves(a.flux)]
    hosts = [members for members in network.populations if len(members) > 1]
    if not divided and not births:
        return []
    suffix = _suffix(name)
    by_suffix = [members for members in hosts if suffix and _suffix(members[0]) == suffix]
    if by_suffix and not births:
        return by_suffix[0]
    touched = {arrow.target for arrow in births or divided}
    return next((members for members in hosts if touched & set(members)), [])


def _suffix(symbol: sympy.Symbol) -> str:
    """The h of N_h, Sh or S_H."""
    return symbol.name[1:].lstrip("_").lower()


def redundant_totals(network: Network) -> dict[sympy.Symbol, sympy.Expr]:
    """Each N whose equation is only the sum of a population's equations, with that sum."""
    system, found = network.system, {}
    for name in (c for c in system.rates if is_total_name(c.name)):
        for members in network.populations:
            others = [c for c in members if not is_total_name(c.name)]
            if len(others) > 1 and adds_up(system, name, sympy.Add(*others)):
                found[name] = sympy.Add(*others)
    return found


def adds_up(system: OdeSystem, name: sympy.Symbol, total: sympy.Expr) -> bool:
    """Whether the equation of `name` follows from its being the sum `total`."""
    rates = {c: rate for c, rate in system.rates.items() if c != name}
    summed = OdeSystem(rates, {name: total, **system.definitions}, system.numbers)
    members = summed.summed(total)
    return bool(members) and summed.are_equal([system.rates[name]], [rates[c] for c in members])
