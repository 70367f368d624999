"""An upper bound on the size of a group of compartments.

Given the size N, the group's equation is linear in its members, so it is greatest when all are in one compartment.
Each such case is a polynomial in N, and beyond the largest of their roots the group cannot grow.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from compartments.algebra.signs import Signs, expanded_size
from compartments.analysis.equilibria.jacobian import derivative
from compartments.structure.system import Structure

_MOST_TERMS = 400


def net_flow(structure: Structure, members: Sequence[Any]) -> sympy.Expr:
    """The rate of change of the members' sum: what crosses the group's edge. Totals keep their names."""
    inside = set(members)
    signed = (((t.target in inside) - (t.source in inside), t.flux) for t in structure.transfers)
    return sympy.Add(*(sign * structure.expand(flux, totals=False) for sign, flux in signed if sign))


def in_total(rate: sympy.Expr, members: Sequence[Any], total: sympy.Expr) -> sympy.Expr:
    """`rate` with what the members have in common written in their total: Λ - μ·N - α·I."""
    if rate == 0 or expanded_size(rate) > _MOST_TERMS:
        return rate
    slopes = [sympy.expand_mul(derivative(rate, member)) for member in members]
    if any(slope.has(*members) for slope in slopes):
        return rate
    common = sympy.Add(*set.intersection(*({*sympy.Add.make_args(slope)} for slope in slopes)))
    rest = rate.xreplace(dict.fromkeys(members, sympy.S.Zero)) + common * total
    rest = min(
        sympy.factor_terms(sympy.expand(rest)), sympy.collect(sympy.expand(rest), total), rest, key=sympy.count_ops
    )
    own = (sympy.factor_terms(slope - common) * member for slope, member in zip(slopes, members, strict=True))
    return min(rest + sympy.Add(*own), rate, key=sympy.count_ops)


def upper_bound(
    rate: sympy.Expr, members: Sequence[Any], total: Any, others: Mapping[Any, sympy.Expr | None], signs: Signs
) -> sympy.Expr | None:
    """B such that the members' sum cannot grow once it is B or more; 0 if it never grows; None if none was found.

    `total` is the symbol for the sum, and `others` gives each state outside the group with its bound, if it has one.
    """
    if expanded_size(rate) > _MOST_TERMS:
        return None
    terms = []
    for term in sympy.Add.make_args(rate):
        foreign = term.free_symbols & others.keys()
        nonlinear = any(derivative(term, member).has(*members) for member in members)
        if (foreign or nonlinear) and signs.of(term) == -1:
            continue  # leaving out a loss only loosens the bound
        for symbol in foreign:
            if others[symbol] is None or signs.of(derivative(term, symbol)) != 1:
                return None
        if nonlinear:
            return None
        terms.append(term.xreplace({symbol: others[symbol] for symbol in foreign}))
    rate = sympy.Add(*terms)
    nobody = dict.fromkeys(members, sympy.S.Zero)
    cases = list(dict.fromkeys(sympy.expand(rate.xreplace(nobody | {member: total})) for member in members))
    for case in list(cases):
        if any(other is not case and signs.always_positive(other - case) for other in cases):
            cases.remove(case)
    roots = [_last_root(case, total, signs) for case in cases]
    if any(root is None for root in roots):
        return None
    roots = list(dict.fromkeys(root for root in roots if root != 0)) or [sympy.S.Zero]
    return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else roots[0]


def _last_root(case: sympy.Expr, size: sympy.Symbol, signs: Signs) -> sympy.Expr | None:
    if signs.always_positive(-case) or case == 0:
        return sympy.S.Zero
    if not case.is_polynomial(size):
        above, below = sympy.together(case).as_numer_denom()
        return (
            _last_root(sympy.expand(above), size, signs) if above.is_polynomial(size) and signs.of(below) == 1 else None
        )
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
        return {1: root, -1: sympy.S.Zero}.get(signs.of(root) or 0)
    return (b + sympy.sqrt(b**2 - 4 * a * c)) / (-2 * a) if signs.of(c) == 1 else None
