"""Short formulas for a steady state whose numbers are known.

Unknowns are eliminated one by one from equations that are linear in them, as one would by hand. The numbers pick
the factor and the root that belong to this state. Every step is refused past a size, so none can take long.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.polys.rings import PolyElement, ring

from compartments.algebra.signs import expanded_size
from compartments.equations.complex_step import evaluated
from compartments.equations.right_hand_side import RightHandSide

_MOST_UNKNOWNS = 16
_MOST_TERMS = 250  # of any polynomial on the way
_MOST_TO_FACTOR = 60
_LONGEST = 110  # operations in one formula


class _TooLong(Exception):
    """The formulas would not be worth reading."""


Factors = dict[PolyElement, int]


@dataclass
class _Algebra:
    """Polynomials in the unknowns, which are the first generators, and the parameters."""

    unknowns: int
    point: list[float]
    known: dict[PolyElement, tuple[int, ...]]  # factors met so far, with their degrees

    def vanishes(self, poly: PolyElement) -> bool:
        terms = [float(c) * np.prod(np.power(self.point, powers)) for powers, c in poly.terms()]
        return bool(abs(sum(terms)) <= 1e-9 * sum(map(abs, terms)))

    def has_unknowns(self, poly: PolyElement) -> bool:
        return any(poly.degrees()[: self.unknowns])

    def factors(self, poly: PolyElement) -> Factors:
        """As far as is cheap: common symbols, factors met before, and the rest if it is small."""
        if not poly or len(poly) > _MOST_TERMS:
            raise _TooLong
        found: Factors = {}
        common = tuple(map(min, zip(*poly.monoms(), strict=True)))
        found |= {gen: power for gen, power in zip(poly.ring.gens, common, strict=True) if power}
        poly = poly.quo_term((common, poly.ring.domain.one))
        degrees = poly.degrees()
        for factor, needs in self.known.items():
            while len(poly) > 1 and all(a >= b for a, b in zip(degrees, needs, strict=True)):
                if (quotient := _divided(poly, factor)) is None:
                    break
                poly, degrees, found[factor] = quotient, quotient.degrees(), found.get(factor, 0) + 1
        for part in _split(poly) if len(poly) <= _MOST_TO_FACTOR else [poly]:
            found[part] = found.get(part, 0) + 1
            if len(part) > 1:
                self.known[part] = part.degrees()
        return found

    def essential(self, poly: PolyElement) -> PolyElement:
        """The factor of an equation that is zero at this state. The others belong to other states."""
        if not poly:
            return poly
        zero = [f for f in self.factors(poly) if self.has_unknowns(f) and self.vanishes(f)]
        if not zero:
            raise _TooLong
        return min(zero, key=len)


def _divided(poly: PolyElement, factor: PolyElement) -> PolyElement | None:
    """The quotient, if it is exact. Unlike SymPy's division, this stops at the first term that is left over."""
    quotient, (lead, scale) = poly.ring.zero, factor.LT
    while poly:
        powers, coefficient = poly.LT
        if (shift := poly.ring.monomial_div(powers, lead)) is None:
            return None
        term = (shift, coefficient / scale)
        quotient, poly = quotient + poly.ring.term_new(*term), poly - factor.mul_term(term)
    return quotient


@lru_cache(maxsize=2048)
def _split(poly: PolyElement) -> list[PolyElement]:
    """Factors that each lack some symbol. One that lacks x divides every coefficient of a power of x.

    SymPy's own factoring is randomised, and now and then takes minutes on a few dozen terms in many symbols.
    """
    if len(poly) < 4:
        return [poly]
    for position, degree in enumerate(poly.degrees()):
        if degree:
            parts = sorted(filter(None, (poly.coeff_wrt(position, k) for k in range(degree + 1))), key=len)
            if len(parts[0]) > 1:
                common = tuple(map(min, zip(*parts[0].monoms(), strict=True)))
                for factor in _split(parts[0].quo_term((common, poly.ring.domain.one)).primitive()[1]):
                    if (quotient := _divided(poly, factor)) is not None:
                        return [factor, *_split(quotient)]
    return [poly]


def closed_form(field: RightHandSide, state: np.ndarray) -> dict[str, sympy.Expr] | None:
    """A formula for each active compartment, in the parameters and the closed totals, if all are short."""
    structure = field.system.structure
    occupied = [c for c, level in zip(structure.compartments, state, strict=True) if level]
    if len(occupied) > _MOST_UNKNOWNS:
        return None
    empty = {c: sympy.S.Zero for c in structure.compartments if c not in occupied}
    numbers: dict[Any, float] = {p: field.system.values.get(p.name, 0.0) for p in structure.inputs}
    idle = {p: sympy.S.Zero for p, value in numbers.items() if value == 0}
    numbers |= dict(zip(structure.compartments, state, strict=True))
    equations = [structure.expand(structure.rates_of_change[c], totals=False) for c in occupied]
    used = set().union(*(equation.free_symbols for equation in equations))
    unknowns: list[Any] = list(occupied)
    closed = field.closed()
    for population in structure.populations:
        numbers[population.total] = sum(numbers[c] for c in population)
        if population.total in used and population.total not in closed:
            unknowns.append(population.total)
        if population.total in used or population.total in closed:
            equations.append(structure.totals[population.total] - population.total)
    if len(closed) < len(field.laws(field.initial)):
        return None
    try:
        solved = _solve([e.xreplace(empty | idle) for e in equations], unknowns, numbers) | empty
    except _TooLong:
        return None
    exprs = {c.name: solved[c] for c, active in zip(structure.compartments, field.active, strict=True) if active}
    return exprs if _holds(field, exprs, numbers, state, set(idle)) else None


def _solve(equations: list[sympy.Expr], unknowns: list[Any], numbers: Mapping[Any, float]) -> dict[Any, sympy.Expr]:
    # What is not rational in the parameters, such as exp(-mu·tau), stands as one more symbol.
    opaque = {
        part: sympy.Dummy()
        for equation in equations
        for part in equation.atoms(sympy.Function, sympy.Pow, sympy.Min, sympy.Max, sympy.NumberSymbol)
        if not (part.is_Pow and part.exp.is_Integer)
    }
    if any(part.has(*unknowns) for part in opaque):
        raise _TooLong
    numerators = []
    for equation in equations:
        equation = equation.xreplace(opaque)
        equation = equation.xreplace({f: sympy.Rational(repr(float(f))) for f in equation.atoms(sympy.Float)})
        numerators.append(sympy.together(equation).as_numer_denom()[0])
        if expanded_size(numerators[-1]) > _MOST_TERMS:
            raise _TooLong
    numbers = {**numbers, **{symbol: evaluated(part, numbers) for part, symbol in opaque.items()}}
    symbols = [*unknowns, *sorted(set().union(*(n.free_symbols for n in numerators)) - {*unknowns}, key=str)]
    polynomials = ring([sympy.Symbol(f"x{i}") for i in range(len(symbols))], sympy.QQ)[0]
    algebra = _Algebra(len(unknowns), [numbers[s] for s in symbols], {})
    plain = dict(zip(symbols, polynomials.symbols, strict=True))
    polys = [algebra.essential(polynomials(n.xreplace(plain))) for n in numerators]

    steps: list[tuple[int, PolyElement, PolyElement]] = []  # unknown = above / below
    while pivot := _pivot(algebra, polys):
        poly, position = pivot
        above, below = -poly.coeff_wrt(position, 0), poly.coeff_wrt(position, 1)
        algebra.factors(below), algebra.factors(above)
        steps.append((position, above, below))
        polys = [
            algebra.essential(_put(p, position, above, below)) if p.degree(position) > 0 else p
            for p in polys
            if p and p is not poly
        ]
    left = sorted({*range(len(unknowns))} - {position for position, *_ in steps})
    names = [{s: part for part, s in opaque.items()}.get(s, s) for s in symbols]
    solved: dict[Any, sympy.Expr] = {}
    last = None
    if left:
        last = min(filter(None, polys), key=len, default=None)
        if len(left) > 1 or last is None or last.degree(left[0]) != 2:
            raise _TooLong
        roots = _quadratic_roots(algebra, [last.coeff_wrt(left[0], k) for k in (2, 1, 0)], names)
        solved[unknowns[left[0]]] = min(roots, key=lambda root: abs(evaluated(root, numbers) - algebra.point[left[0]]))
    of_the_root = dict(solved)
    finished: list[tuple[int, PolyElement, PolyElement]] = []
    for position, above, below in reversed(steps):
        for other, top, bottom in finished:
            degree = max(above.degree(other), below.degree(other))
            above, below = (_put(p, other, top, bottom, degree) for p in (above, below))
        if last is not None:
            above, below = _linear_in_root(above, below, last, left[0])
        factors = algebra.factors(above)
        for factor, power in algebra.factors(below).items():
            factors[factor] = factors.get(factor, 0) - power
        above = below = polynomials.one
        for factor, power in factors.items():
            above, below = (above * factor**power, below) if power > 0 else (above, below * factor**-power)
        finished.append((position, above, below))
        solved[unknowns[position]] = _written(factors, names, numbers).xreplace(of_the_root)
    if any(sympy.count_ops(e) > _LONGEST for symbol, e in solved.items() if symbol.kind_name == "compartment"):
        raise _TooLong
    return solved


def _quadratic_roots(algebra: _Algebra, coefficients: list[PolyElement], names: list[Any]) -> list[sympy.Expr]:
    """With whatever is a square taken out from under the root."""
    a, b, c = (Counter(algebra.factors(p)) if p else None for p in coefficients)
    if a is None or c is None:
        raise _TooLong
    if b is None:
        return [sympy.sqrt(-_written(c, names) / _written(a, names))]
    outside = Counter({factor: min(power, (a + c)[factor] // 2) for factor, power in b.items()})
    middle, product = _written(b - outside, names), _written(a + c - outside - outside, names)
    scale = _written(outside, names) / _written(a, names) / 2
    root = sympy.sqrt(middle**2 - 4 * product)
    if scale.could_extract_minus_sign():
        scale, middle = -scale, -middle
    return [scale * (root - middle), scale * (-root - middle)]


def _linear_in_root(
    above: PolyElement, below: PolyElement, quadratic: PolyElement, position: int
) -> tuple[PolyElement, PolyElement]:
    """The same fraction with the quadratic's root only above the line, and only to the first power."""
    a, b, x = quadratic.coeff_wrt(position, 2), quadratic.coeff_wrt(position, 1), quadratic.ring.gens[position]
    while (degree := max(above.degree(position), below.degree(position))) > 1 or below.degree(position) > 0:
        if max(len(above), len(below)) * len(quadratic) > 4 * _MOST_TERMS:
            raise _TooLong
        if degree > 1:
            above, below = (
                a * p - p.coeff_wrt(position, degree) * x ** (degree - 2) * quadratic for p in (above, below)
            )
        else:
            conjugate = a * below.coeff_wrt(position, 0) - (b + a * x) * below.coeff_wrt(position, 1)
            above, below = above * conjugate, below * conjugate
    return above, below


def _pivot(algebra: _Algebra, polys: list[PolyElement]) -> tuple[PolyElement, int] | None:
    """The equation and unknown whose elimination promises the least growth."""
    choices = []
    for poly in filter(None, polys):
        degrees = poly.degrees()[: algebra.unknowns]
        for position in (i for i, degree in enumerate(degrees) if degree == 1):
            slope = poly.coeff_wrt(position, 1)
            if not algebra.vanishes(slope):
                others = sum(map(bool, degrees)) - 1
                order = max(sum(powers[: algebra.unknowns]) for powers in poly.monoms())
                uses = sum(max(p.degree(position), 0) for p in polys if p)
                choices.append(
                    ((others > 0, order, others, algebra.has_unknowns(slope), uses, len(poly)), poly, position)
                )
    return min(choices, key=lambda choice: choice[0])[1:] if choices else None


def _put(poly: PolyElement, position: int, above: PolyElement, below: PolyElement, degree: int = 0) -> PolyElement:
    """`poly` with above / below for one unknown, times the power of `below` that clears the fraction."""
    degree = degree or poly.degree(position)
    if len(poly) * max(len(above), len(below)) ** degree > 20 * _MOST_TERMS:
        raise _TooLong
    return sum(
        (poly.coeff_wrt(position, k) * above**k * below ** (degree - k) for k in range(degree + 1)), poly.ring.zero
    )


def _written(factors: Factors, names: list[Any], numbers: Mapping[Any, float] | None = None) -> sympy.Expr:
    """A product as an expression. With `numbers`, each sum is written with the sign that makes it positive."""
    parts: list[sympy.Expr] = []
    for factor, power in factors.items():
        if numbers is not None and len(factor) > 1 and evaluated(factor.as_expr(*names), numbers) < 0:
            factor, parts = -factor, [*parts, sympy.S.NegativeOne**power]
        parts.append(_nested(factor, names) ** power)
    return sympy.Mul(*parts)


def _nested(poly: PolyElement, names: list[Any]) -> sympy.Expr:
    """A sum as an author would gather it: what is added less what is taken away, each factored if it can be."""
    if len(poly) < 2:
        return poly.as_expr(*names)
    if len(poly) > _MOST_TO_FACTOR:
        raise _TooLong
    common = tuple(map(min, zip(*poly.monoms(), strict=True)))
    if any(common):
        rest = poly.quo_term((common, poly.ring.domain.one))
        return poly.ring({common: 1}).as_expr(*names) * _nested(rest, names)
    added = poly.ring({powers: c for powers, c in poly.terms() if c > 0})
    if not added:
        return sympy.Mul(-1, *sympy.Mul.make_args(_nested(-poly, names)))
    if len(parts := _split(poly)) > 1:
        return sympy.Mul(*(_nested(part, names) for part in parts))
    if added != poly:
        return _nested(added, names) - _nested(added - poly, names)
    counts = np.count_nonzero(poly.monoms(), axis=0)
    if counts.max() < 2:
        return poly.as_expr(*names)
    without = poly.coeff_wrt(int(counts.argmax()), 0)
    return _nested(poly - without, names) + _nested(without, names)


def _holds(
    field: RightHandSide,
    exprs: Mapping[str, sympy.Expr],
    numbers: Mapping[Any, float],
    state: np.ndarray,
    idle: set[Any],
) -> bool:
    """Whether the formulas give this state, and a steady one too when the parameters move."""
    if not np.allclose(field.state([evaluated(e, numbers) for e in exprs.values()], exprs), state, rtol=1e-7, atol=0):
        return False
    rng = np.random.default_rng(0)
    moved = {symbol: value * (1 + 1e-5 * rng.uniform(-1, 1)) for symbol, value in numbers.items()}
    other = field.changed({p.name: moved[p] for p in field.system.structure.inputs if p not in idle})
    gains, losses = other.gains_and_losses(field.state([evaluated(e, moved) for e in exprs.values()], exprs))
    return bool(np.allclose(gains[field.active], losses[field.active], rtol=1e-11, atol=0))
