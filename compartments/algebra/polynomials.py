"""Rational functions in lowest terms, factorised.

sympy.factor works on dense polynomials and can take seconds with a dozen symbols. Those of epidemic models are
sparse, and nearly always of degree 1 in some symbol, so that taking out their content in it is all there is to do.
"""

import math
from functools import cache
from typing import Any

import sympy
from sympy.polys.rings import PolyRing

Product = tuple[Any, dict[Any, int]]  # a rational number, and the power of each polynomial factor
_MOST_TERMS, _MOST_SYMBOLS, _HIGHEST_POWER = 150, 24, 8


class TooLarge(Exception):
    """A symbolic step has passed its budget."""


def expanded_size(expression: sympy.Expr) -> int:
    """How many terms multiplying out could give."""
    if expression.is_Add:
        return sum(map(expanded_size, expression.args))
    if expression.is_Mul:
        return math.prod(map(expanded_size, expression.args))
    if expression.is_Pow and expression.exp.is_Integer:
        power = abs(int(expression.exp))
        return math.comb(expanded_size(expression.base) + power - 1, power)
    return 1


def lowest_terms(expression: sympy.Expr) -> sympy.Expr:
    """One factorised fraction. Whatever is not rational counts as a symbol. It raises TooLarge past its budget."""
    atoms = sorted(_atoms(expression), key=sympy.default_sort_key)
    if len(atoms) > _MOST_SYMBOLS:
        raise TooLarge
    ring = _ring(len(atoms) + 1)
    number, factors = _product(expression, ring, dict(zip(atoms, ring.gens, strict=False)))

    def written(polynomial: Any) -> sympy.Expr:
        terms = ((int(c), *(a**n for a, n in zip(atoms, m, strict=False) if n)) for m, c in polynomial.items())
        return sympy.Add(*(sympy.Mul(*term) for term in terms))

    return sympy.Mul(number, *(written(factor) ** power for factor, power in factors.items()))


@cache
def _ring(symbols: int) -> PolyRing:
    return PolyRing([f"x{i}" for i in range(symbols)], sympy.ZZ)


def _is_arithmetic(node: sympy.Expr) -> bool:
    return node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer and abs(node.exp) <= _HIGHEST_POWER)


def _atoms(node: sympy.Expr) -> set[sympy.Expr]:
    if _is_arithmetic(node):
        return set().union(*map(_atoms, node.args))
    return set() if node.is_Rational else {abs(node) if node.is_Float else node}


def _product(node: sympy.Expr, ring: PolyRing, symbols: dict[sympy.Expr, Any]) -> Product:
    if node.is_Rational:
        return node, {}
    if not _is_arithmetic(node):
        return (sympy.sign(node), {symbols[abs(node)]: 1}) if node.is_Float else (sympy.S.One, {symbols[node]: 1})
    if node.is_Pow:
        number, factors = _product(node.base, ring, symbols)
        return number**node.exp, {factor: power * int(node.exp) for factor, power in factors.items()}
    parts = [_product(argument, ring, symbols) for argument in node.args]
    known = list(dict.fromkeys(factor for _, factors in parts for factor in factors))
    if node.is_Mul:
        powers: dict[Any, int] = {}
        for factor in known:
            pieces = _split(factor, known)[1] if 1 not in factor.degrees() else {factor: 1}
            for piece, times in pieces.items():
                powers[piece] = powers.get(piece, 0) + times * sum(p.get(factor, 0) for _, p in parts)
        return sympy.Mul(*(number for number, _ in parts)), powers
    if not all(number.is_Rational for number, _ in parts):  # a division by zero
        raise TooLarge
    shared = {factor: min(factors.get(factor, 0) for _, factors in parts) for factor in known}
    below, total = math.lcm(*(number.q for number, _ in parts)), ring.zero
    for number, factors in parts:
        term = ring(int(number * below))
        for factor in known:
            for _ in range(factors.get(factor, 0) - shared[factor]):
                term *= factor
                if len(term) + len(total) > _MOST_TERMS:
                    raise TooLarge
        total += term
    if not total:
        return sympy.S.Zero, {}
    content, factors = _split(total, known)
    return sympy.Rational(content, below), {f: shared.get(f, 0) + factors.get(f, 0) for f in shared | factors}


def _split(polynomial: Any, known: list[Any]) -> tuple[int, dict[Any, int]]:
    """A polynomial as an integer and factors whose leading coefficients are positive."""
    ring = polynomial.ring
    content = math.gcd(*map(int, polynomial.values())) * (1 if polynomial.LC > 0 else -1)
    lowest = tuple(map(min, zip(*polynomial, strict=True)))
    rest = polynomial.quo_term((lowest, ring.domain(content)))
    factors = {symbol: power for symbol, power in zip(ring.gens, lowest, strict=True) if power}
    while len(rest) > 1:
        degree, i = min((degree, i) for i, degree in enumerate(rest.degrees()) if degree)
        smallest = min(filter(None, (rest.coeff_wrt(i, power) for power in range(degree + 1))), key=len)
        candidates = [*_split(smallest, known)[1], *known * (degree > 1)]
        if degree > 1 and sum(map(bool, rest.degrees())) <= 3 and len(rest) < 12:
            candidates += [factor for factor, _ in rest.factor_list()[1]]
        factor = next((f for f in candidates if len(f) > 1 and f != rest and f.LC > 0 and not rest.rem(f)), rest)
        factors[factor] = factors.get(factor, 0) + 1
        rest = rest.quo(factor)
    return content, factors
