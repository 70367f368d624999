"""Sparse factoring of polynomials and rational functions.

sympy.factor works on dense polynomials, is randomised, and now and then takes minutes on a few dozen terms in many
symbols. The polynomials of epidemic models are sparse, and nearly always of degree 1 in some symbol, so that taking
out their content in that symbol is all there is to do.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache

import sympy
from sympy.polys.rings import PolyElement, PolyRing

Factors = dict[PolyElement, int]  # the power of each factor
_MAX_TERMS, _MAX_SYMBOLS, _MAX_POWER = 150, 24, 8
_SYMPY_MAX_TERMS, _SYMPY_MAX_SYMBOLS = 11, 3  # up to these sizes, SymPy's complete factoring is quick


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
    variables = sorted(variables_of(expression), key=sympy.default_sort_key)
    if len(variables) > _MAX_SYMBOLS:
        raise TooLarge
    ring = polynomial_ring(len(variables) + 1)  # SymPy needs at least one generator
    number, factors = factor_rational(expression, ring, dict(zip(variables, ring.gens, strict=False)))
    return sympy.Mul(number, *(as_expression(factor, variables) ** power for factor, power in factors.items()))


@cache
def polynomial_ring(variables: int) -> PolyRing:
    """Polynomials with integer coefficients in this many variables."""
    return PolyRing([f"x{i}" for i in range(variables)], sympy.ZZ)


def as_expression(polynomial: PolyElement, variables: Sequence[sympy.Expr]) -> sympy.Expr:
    """A polynomial written out, with `variables` for the generators of its ring."""
    terms = (
        sympy.Mul(int(coefficient), *(x**n for x, n in zip(variables, powers, strict=False) if n))
        for powers, coefficient in polynomial.items()
    )
    return sympy.Add(*terms)


def variables_of(node: sympy.Expr) -> set[sympy.Expr]:
    """What an expression is a rational function of: its symbols, its floats, and parts such as exp(-μ·τ)."""
    if _is_arithmetic(node):
        return set().union(*map(variables_of, node.args))
    return set() if node.is_Rational else {abs(node) if node.is_Float else node}


def _is_arithmetic(node: sympy.Expr) -> bool:
    return node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer and abs(node.exp) <= _MAX_POWER)


def factor_rational(
    node: sympy.Expr, ring: PolyRing, generators: Mapping[sympy.Expr, PolyElement]
) -> tuple[sympy.Expr, Factors]:
    """A rational function as a number and polynomial factors. Those of the denominator have negative powers."""
    if node.is_Rational:
        return node, {}
    if not _is_arithmetic(node):
        return (sympy.sign(node), {generators[abs(node)]: 1}) if node.is_Float else (sympy.S.One, {generators[node]: 1})
    if node.is_Pow:
        number, factors = factor_rational(node.base, ring, generators)
        return number**node.exp, {factor: power * int(node.exp) for factor, power in factors.items()}
    parts = [factor_rational(argument, ring, generators) for argument in node.args]
    known = list(dict.fromkeys(factor for _, factors in parts for factor in factors))
    if node.is_Mul:
        powers: Factors = {}
        for factor in known:
            # One of degree 1 in some variable is irreducible. Another may split by the factors of its neighbours.
            pieces = {factor: 1} if 1 in factor.degrees() else factor_polynomial(factor, known)[1]
            for piece, times in pieces.items():
                powers[piece] = powers.get(piece, 0) + times * sum(own.get(factor, 0) for _, own in parts)
        return sympy.Mul(*(number for number, _ in parts)), powers
    if not all(number.is_Rational for number, _ in parts):  # a division by zero
        raise TooLarge
    # A sum: take out what the terms share, which puts them over one denominator, and multiply out the rest.
    shared = {factor: min(factors.get(factor, 0) for _, factors in parts) for factor in known}
    denominator, total = math.lcm(*(number.q for number, _ in parts)), ring.zero
    for number, factors in parts:
        term = ring(int(number * denominator))
        for factor in known:
            for _ in range(factors.get(factor, 0) - shared[factor]):
                term *= factor
                if len(term) + len(total) > _MAX_TERMS:
                    raise TooLarge
        total += term
    if not total:
        return sympy.S.Zero, {}
    content, factors = factor_polynomial(total, known)
    return sympy.Rational(content, denominator), {f: shared.get(f, 0) + factors.get(f, 0) for f in shared | factors}


def factor_polynomial(polynomial: PolyElement, known: Collection[PolyElement] = ()) -> tuple[int, Factors]:
    """A polynomial as an integer and factors whose leading coefficients are positive, as far as that is cheap.

    `known` are factors met elsewhere, which are tried as divisors.
    """
    ring = polynomial.ring
    content = math.gcd(*map(int, polynomial.values())) * (1 if polynomial.LC > 0 else -1)
    lowest = tuple(map(min, zip(*polynomial, strict=True)))
    rest = polynomial.quo_term((lowest, ring.domain(content)))
    factors = {variable: power for variable, power in zip(ring.gens, lowest, strict=True) if power}
    while len(rest) > 1:
        factor, quotient = rest, ring.one
        for candidate in _candidate_factors(rest, known):
            if len(candidate) > 1 and candidate != rest and (exact := _exact_quotient(rest, candidate)) is not None:
                factor, quotient = candidate, exact
                break
        factors[factor], rest = factors.get(factor, 0) + 1, quotient
    return content, factors


def _candidate_factors(polynomial: PolyElement, known: Collection[PolyElement]) -> Iterator[PolyElement]:
    """Possible factors, the cheapest first. One that lacks x divides the coefficient of every power of x."""
    degrees = sorted((degree, i) for i, degree in enumerate(polynomial.degrees()) if degree)
    for degree, i in degrees:
        smallest = min(filter(None, (polynomial.coeff_wrt(i, power) for power in range(degree + 1))), key=len)
        if len(smallest) > 1:
            yield from factor_polynomial(smallest, known)[1]
        if degree == 1:  # only one factor can hold x, so there are no others to find
            return
    yield from known
    if len(degrees) <= _SYMPY_MAX_SYMBOLS and len(polynomial) <= _SYMPY_MAX_TERMS:
        yield from (factor for factor, _ in polynomial.factor_list()[1] if factor.LC > 0)


def _exact_quotient(polynomial: PolyElement, divisor: PolyElement) -> PolyElement | None:
    """The quotient, if it is exact. Unlike SymPy's division, this stops at the first term that is left over."""
    ring = polynomial.ring
    quotient, (lead, scale) = ring.zero, divisor.LT
    while polynomial:
        powers, coefficient = polynomial.LT
        if (shift := ring.monomial_div(powers, lead)) is None or coefficient % scale:
            return None
        term = (shift, coefficient // scale)
        quotient, polynomial = quotient + ring.term_new(*term), polynomial - divisor.mul_term(term)
    return quotient
