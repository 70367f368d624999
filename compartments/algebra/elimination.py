"""Short formulas for the solution of a system of equations whose numbers are known.

Unknowns are eliminated one by one from equations that are linear in them, as one would by hand, until at most a
quadratic is left. The numbers pick the factor and the root that belong to this solution. Every step raises TooLarge
past a size, so none can take long.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy.polys.rings import PolyElement

from compartments.algebra.polynomials import (
    Factors,
    TooLarge,
    as_expression,
    factor_polynomial,
    factor_rational,
    polynomial_ring,
    variables_of,
)

Evaluate = Callable[[sympy.Expr], float]
_MAX_TERMS = 250  # of any polynomial on the way
_MAX_PRODUCTS = 5000  # of terms, in one substitution
_MAX_TERMS_WRITTEN = 60  # in one sum of a formula
_ROUNDING = 1e-9  # a sum counts as zero when it is this small beside its terms


class _Fraction(NamedTuple):
    numerator: PolyElement
    denominator: PolyElement


def eliminate(
    equations: Sequence[sympy.Expr], unknowns: Sequence[sympy.Symbol], evaluate: Evaluate
) -> dict[sympy.Symbol, sympy.Expr]:
    """A formula for each unknown at one common zero of `equations`, or TooLarge if no short ones are found.

    `evaluate` gives the value of an expression at that zero. The caller checks the formulas against the model.
    """
    parameters = set().union(*map(variables_of, equations)) - {*unknowns}
    if any(parameter.has(*unknowns) for parameter in parameters):  # the equations are not rational in the unknowns
        raise TooLarge
    return _Elimination(unknowns, sorted(parameters, key=str), evaluate).solve(equations)


class _Elimination:
    """Elimination in a ring of polynomials. The unknowns are its first variables, and are known by position."""

    def __init__(self, unknowns: Sequence[sympy.Expr], parameters: Sequence[sympy.Expr], evaluate: Evaluate) -> None:
        self.count, self.variables, self.evaluate = len(unknowns), [*unknowns, *parameters], evaluate
        self.ring = polynomial_ring(len(self.variables))
        self.point = [evaluate(variable) for variable in self.variables]
        self.known: dict[PolyElement, None] = {}  # the factors met so far

    def solve(self, equations: Sequence[sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        generators = dict(zip(self.variables, self.ring.gens, strict=True))
        products = [factor_rational(equation, self.ring, generators) for equation in equations]
        self.known |= dict.fromkeys(factor for _, factors in products for factor in factors if len(factor) > 1)
        steps, left = self.forward([self.zero_factor(number, factors) for number, factors in products if number != 0])
        root: dict[sympy.Expr, sympy.Expr] = {}
        quadratic = min(left, key=len, default=None)
        if remaining := [i for i in range(self.count) if i not in steps]:
            if len(remaining) > 1 or quadratic is None or quadratic.degree(remaining[0]) != 2:
                raise TooLarge
            root[self.variables[remaining[0]]] = self.quadratic_root(quadratic, remaining[0])
        solution, finished = dict(root), dict[int, _Fraction]()
        for i, fraction in reversed(steps.items()):  # back substitution
            for other, value in finished.items():
                degree = max(part.degree(other) for part in fraction)
                fraction = _Fraction(*(_substitute(part, other, value, degree) for part in fraction))
            if remaining:
                fraction = _rationalise(fraction, quadratic, remaining[0])
            number, factors = self.cancel(fraction)
            finished[i] = _Fraction(
                math.prod((f**n for f, n in factors.items() if n > 0), start=self.ring(number.p)),
                math.prod((f**-n for f, n in factors.items() if n < 0), start=self.ring(number.q)),
            )
            solution[self.variables[i]] = self.write_product(number, factors).xreplace(root)
        return solution

    def forward(self, equations: list[PolyElement]) -> tuple[dict[int, _Fraction], list[PolyElement]]:
        """Each unknown that can be eliminated, in those after it, and the equations that are left."""
        steps = {}
        while pivot := self.pivot(equations):
            used, i = pivot
            steps[i] = _Fraction(-used.coeff_wrt(i, 0), used.coeff_wrt(i, 1))
            self.cancel(steps[i])  # its factors will turn up again
            others, equations = [equation for equation in equations if equation is not used], []
            for equation in others:
                if equation.degree(i) == 0:
                    equations.append(equation)
                elif substituted := _substitute(equation, i, steps[i], equation.degree(i)):
                    equations.append(self.zero_factor(*self.factor(substituted)))
        return steps, equations

    def pivot(self, equations: list[PolyElement]) -> tuple[PolyElement, int] | None:
        """The equation, and the unknown in which it is linear, whose elimination promises the least growth."""
        choices = []
        for equation in equations:
            degrees = equation.degrees()[: self.count]
            other_unknowns = np.count_nonzero(degrees) - 1
            total_degree = max(sum(powers[: self.count]) for powers in equation)
            for i, degree in enumerate(degrees):
                if degree == 1 and self.sign(coefficient := equation.coeff_wrt(i, 1)):
                    uses = sum(other.degree(i) for other in equations)
                    growth = (total_degree, other_unknowns, self.has_unknowns(coefficient), uses, len(equation))
                    choices.append(((other_unknowns > 0, *growth), equation, i))
        return min(choices, key=lambda choice: choice[0])[1:] if choices else None

    def sign(self, polynomial: PolyElement) -> int:
        """Its sign at the solution, which is 0 if it vanishes within rounding."""
        terms = [float(c) * np.prod(np.power(self.point, powers)) for powers, c in polynomial.items()]
        if abs(sum(terms)) <= _ROUNDING * sum(map(abs, terms)):
            return 0
        return 1 if sum(terms) > 0 else -1

    def has_unknowns(self, polynomial: PolyElement) -> bool:
        return any(polynomial.degrees()[: self.count])

    def factor(self, polynomial: PolyElement) -> tuple[int, Factors]:
        if len(polynomial) > _MAX_TERMS:
            raise TooLarge
        content, factors = factor_polynomial(polynomial, self.known) if polynomial else (0, {})
        self.known |= dict.fromkeys(factor for factor in factors if len(factor) > 1)
        return content, factors

    def factor_with_sign(self, polynomial: PolyElement) -> tuple[int, Counter[PolyElement]]:
        """`factor`, with a minus sign taken into a difference if there is one."""
        number, factors = self.factor(polynomial)
        differences = [factor for factor, power in factors.items() if power % 2 and min(factor.values()) < 0]
        if number < 0 and differences:
            number, factors[-differences[-1]] = -number, factors.pop(differences[-1])
        return number, Counter(factors)

    def cancel(self, fraction: _Fraction) -> tuple[sympy.Rational, Factors]:
        """A fraction in lowest terms, as a number and factors."""
        (top, above), (bottom, below) = map(self.factor, fraction)
        if not bottom:
            raise TooLarge
        return sympy.Rational(top, bottom), {f: above.get(f, 0) - below.get(f, 0) for f in above | below}

    def zero_factor(self, number: sympy.Rational | int, factors: Factors) -> PolyElement:
        """The factor of an equation that is zero at this solution. The others belong to other solutions."""
        zero = [f for f, power in factors.items() if power > 0 and self.has_unknowns(f) and not self.sign(f)]
        if not zero:
            raise TooLarge
        return min(zero, key=len) * (1 if number > 0 else -1)

    def quadratic_root(self, quadratic: PolyElement, i: int) -> sympy.Expr:
        """The root of a·x² + b·x + c that is this solution, with whatever is a square taken out of the square root."""
        (a, in_a), (b, in_b), (c, in_c) = (self.factor_with_sign(quadratic.coeff_wrt(i, n)) for n in (2, 1, 0))
        if not b:
            return sympy.sqrt(self.write_product(-c, in_c) / self.write_product(a, in_a))
        in_ac = in_a + in_c
        outside = Counter({factor: min(power, in_ac[factor] // 2) for factor, power in in_b.items()})
        middle = self.write_factors(b, in_b - outside)
        root = sympy.sqrt(middle**2 - 4 * self.write_factors(a * c, in_ac - outside - outside))
        scale = self.write_factors(1, outside) / self.write_factors(a, in_a) / 2
        if scale.could_extract_minus_sign():
            scale, middle = -scale, -middle
        roots = [scale * (root - middle), scale * (-root - middle)]
        return min(roots, key=lambda formula: abs(self.evaluate(formula) - self.point[i]))

    def write_product(self, number: sympy.Rational | int, factors: Factors) -> sympy.Expr:
        """A product as an expression, with each sum given the sign that makes it positive at the solution."""
        positive = {}
        for factor, power in factors.items():
            if len(factor) > 1 and self.sign(factor) < 0:
                factor, number = -factor, number * (-1) ** (power % 2)
            positive[factor] = power
        return self.write_factors(number, positive)

    def write_factors(self, number: sympy.Rational | int, factors: Factors) -> sympy.Expr:
        return sympy.Mul(number, *(self.write_sum(factor) ** power for factor, power in factors.items()))

    def write_sum(self, polynomial: PolyElement) -> sympy.Expr:
        """A sum as an author would group it: what is added less what is taken away, each factorised if it can be."""
        if len(polynomial) < 2:
            return as_expression(polynomial, self.variables)
        if len(polynomial) > _MAX_TERMS_WRITTEN:
            raise TooLarge
        content, factors = factor_polynomial(polynomial)
        added = self.ring({powers: c for powers, c in polynomial.items() if c > 0})
        if sum(factors.values()) > 1 or not added:
            return self.write_product(content, factors)
        if added != polynomial:
            return self.write_sum(added) - self.write_sum(added - polynomial)
        counts = np.count_nonzero(polynomial.monoms(), axis=0)
        if counts.max() < 2:
            return as_expression(polynomial, self.variables)
        without_commonest = polynomial.coeff_wrt(int(counts.argmax()), 0)
        return self.write_sum(polynomial - without_commonest) + self.write_sum(without_commonest)


def _substitute(polynomial: PolyElement, i: int, value: _Fraction, degree: int) -> PolyElement:
    """`polynomial` with `value` for its unknown i, times the denominator to the power `degree` to clear fractions."""
    if degree <= 0:
        return polynomial
    if len(polynomial) * max(map(len, value)) ** degree > _MAX_PRODUCTS:
        raise TooLarge
    total, power = polynomial.ring.zero, polynomial.ring.one
    for k in range(degree + 1):
        total = total * value.denominator + polynomial.coeff_wrt(i, k) * power
        power = power * value.numerator if k < degree else power
    return total


def _rationalise(fraction: _Fraction, quadratic: PolyElement, i: int) -> _Fraction:
    """The same fraction with the quadratic's root, unknown i, only in the numerator and only to the first power."""
    a, b, x = quadratic.coeff_wrt(i, 2), quadratic.coeff_wrt(i, 1), quadratic.ring.gens[i]
    above, below = fraction
    while (degree := max(above.degree(i), below.degree(i))) > 1 or below.degree(i) > 0:
        if max(len(above), len(below)) * len(quadratic) > 4 * _MAX_TERMS:
            raise TooLarge
        if degree > 1:
            above, below = (a * p - p.coeff_wrt(i, degree) * x ** (degree - 2) * quadratic for p in (above, below))
        else:
            conjugate = a * below.coeff_wrt(i, 0) - (b + a * x) * below.coeff_wrt(i, 1)
            above, below = above * conjugate, below * conjugate
    return _Fraction(above, below)
