"""Simplification that cannot hang: each step is bounded by the size of its expressions, never by a clock."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import sympy
from sympy.printing.printer import Printer

from compartments.algebra.polynomials import TooLarge, lowest_terms
from compartments.structure.names import latex_name, unicode_name

ZERO, ONE = sympy.S.Zero, sympy.S.One
_MAX_DEPTH = 70  # levels of nesting. SymPy's printers recurse several times for each.
_MAX_LEAVES_TO_FACTORISE = 400
_MAX_TERMS_TO_COLLECT = 12
_LONGEST_LINE, _SHORTEST_NAMED = 36, 8  # in leaves
# What is hard to read, counted in symbols
_SIGN_COST = 0.25
_LEADING_MINUS_COST = 3
_FRACTION_IN_SUM_COST = 5


class Shorthand(sympy.Symbol):
    """A symbol that stands for part of a formula, such as S* or R_1. It never equals a symbol of the model."""

    def _sympystr(self, printer: Printer) -> str:
        return f"{unicode_name(self.name[:-1])}*" if self.name.endswith("*") else unicode_name(self.name)

    def _latex(self, printer: Printer) -> str:
        return f"{{{latex_name(self.name[:-1])}^{{*}}}}" if self.name.endswith("*") else latex_name(self.name)


def starred(symbol: sympy.Symbol) -> Shorthand:
    """The symbol for a compartment or a total at an equilibrium: S* for S."""
    return Shorthand(f"{symbol.name}*")


@lru_cache(maxsize=20_000)
def leaf_count(expression: sympy.Basic) -> int:
    """How many symbols and numbers an expression has when written out, not counting signs."""
    if expression.is_Atom:
        return int(expression != -1)
    return sum(map(leaf_count, expression.args))


@lru_cache(maxsize=20_000)
def complexity(expression: sympy.Basic) -> float:
    """`leaf_count`, with more for what is hard to read: fractions within sums, and signs."""
    if expression.is_Atom:
        return _SIGN_COST if expression == -1 else 1
    factors = [f for term in expression.args for f in sympy.Mul.make_args(term)] if expression.is_Add else []
    divisors = [factor for factor in factors if factor.is_Pow and factor.exp.is_negative]
    return sum(map(complexity, expression.args)) + _FRACTION_IN_SUM_COST * len(divisors)


@lru_cache(maxsize=20_000)
def depth(expression: sympy.Basic) -> int:
    """How deeply an expression is nested."""
    return 1 + max(map(depth, expression.args), default=0)


def within_budget(budget: int, expression: sympy.Expr) -> sympy.Expr:
    """Return `expression`, or raise TooLarge if it has more than `budget` leaves or is nested too deeply."""
    if leaf_count(expression) > budget or depth(expression) > _MAX_DEPTH:
        raise TooLarge
    return expression


def with_named_sums(
    formulas: Sequence[sympy.Expr], names: Iterator[Shorthand]
) -> tuple[list[sympy.Expr], dict[Shorthand, sympy.Expr]]:
    """The formulas with names for the sums that make them too long for a line, and what those names stand for."""
    lines, used = list(formulas), []
    while long := [line for line in lines if leaf_count(line) > _LONGEST_LINE]:
        parts = (node for line in long for term in line.args for node in sympy.preorder_traversal(term))
        sums = Counter(node for node in parts if node.is_Add and _SHORTEST_NAMED <= leaf_count(node) <= _LONGEST_LINE)
        if not sums:
            break
        chosen = max(sums, key=lambda part: sums[part] * leaf_count(part))
        used.append(next(names))
        lines = [*(line.xreplace({chosen: used[-1]}) for line in lines), chosen]
    return lines[: len(formulas)], dict(zip(used, lines[len(formulas) :], strict=True))


def common_factor(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    """The factors that all terms share as they are written, in numerator or denominator."""
    powers = [dict(factor.as_base_exp() for factor in sympy.Mul.make_args(term)) for term in terms]
    shared = []
    for base, exponent in powers[0].items():
        exponents = [other.get(base, ZERO) for other in powers]
        if base.is_Number:
            continue
        if all(e == exponent for e in exponents):
            shared.append(base**exponent)
        elif all(e.is_Integer for e in exponents) and all(e * exponent > 0 for e in exponents):
            shared.append(base ** min(exponents, key=abs))
    return sympy.Mul(*shared)


def factor_out(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    """A sum, with the factors that its terms share taken outside."""
    total = sympy.Add(*terms)
    if not total.is_Add:
        return total
    shared = common_factor(total.args)
    return total if shared == 1 else shared * sympy.Add(*(term / shared for term in total.args))


def factor_out_nested(formula: sympy.Expr) -> sympy.Expr:
    """`factor_out` applied to every sum in a formula, wherever that shortens it."""
    if not (formula.is_Add or formula.is_Mul or formula.is_Pow):
        return formula
    rebuilt = formula.func(*map(factor_out_nested, formula.args))
    return min(rebuilt, factor_out([rebuilt]), key=leaf_count)


def factor_out_half(formula: sympy.Expr) -> sympy.Expr:
    """Write a/2 + b/2, which is SymPy's form for the root of a quadratic, as (a + b)/2, also under a root."""
    if formula.is_Pow and formula.base.is_Add and (base := factor_out_half(formula.base)) != formula.base:
        return sympy.Pow(base, formula.exp, evaluate=False)
    if formula.is_Add and all(term.as_coeff_Mul()[0] == sympy.S.Half for term in formula.args):
        return sympy.Mul(sympy.S.Half, factor_out([2 * formula]), evaluate=False)
    return formula


def factorise(expression: sympy.Expr) -> sympy.Expr:
    """One fraction in lowest terms, factorised, if that is within budget. Otherwise `expression` as it is."""
    try:
        return normalise_signs(lowest_terms(within_budget(_MAX_LEAVES_TO_FACTORISE, expression)))
    except TooLarge:
        return expression


def normalise_signs(product: sympy.Expr) -> sympy.Expr:
    """Write -(p - 1)·x as (1 - p)·x and (p - 1)² as (1 - p)², and move a leading minus into a difference."""
    sign, factors = 1, []
    for factor in sympy.Mul.make_args(product):
        base, exponent = factor.as_base_exp()
        negative = base.as_coeff_Add()[0] == -1 or all(map(_has_minus, base.args))
        if base.is_Add and exponent.is_Integer and negative:
            sign, base = sign * (-1) ** int(exponent % 2), -base
        factors.append((base, exponent))
    if sign * product.as_coeff_Mul()[0] < 0:
        for i, (base, exponent) in enumerate(factors):
            mixed = base.is_Add and any(map(_has_minus, base.args))
            if mixed and exponent.is_odd and base.as_coeff_Add()[0] != 1:
                sign, factors[i] = -sign, (-base, exponent)
                break
    return sympy.Mul(sign, *(base**exponent for base, exponent in factors))


@lru_cache(maxsize=4096)
def simplify(expression: sympy.Expr) -> sympy.Expr:
    """The least complex of a few ways to write an expression."""
    if not expression.has(sympy.Add):
        return expression
    forms = [normalise_signs(factor_out([expression]))]
    if expression.is_Mul:
        forms.append(normalise_signs(sympy.Mul(*map(simplify, expression.args))))
    elif expression.is_Pow:
        forms.append(simplify(expression.base) ** expression.exp)
    elif expression.is_Add:
        forms.append(factor_out(map(simplify, expression.args)))
    symbols = [node for node in sympy.preorder_traversal(expression) if node.is_Symbol]
    if len(set(symbols)) < len(symbols):  # otherwise nothing can cancel
        forms.append(factorise(min(forms, key=leaf_count)))
        factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(forms[-1])]
        forms.append(sympy.Mul(*(_collect(base) ** power for base, power in factors)))
    return min(forms, key=lambda form: complexity(form) + (_LEADING_MINUS_COST if _has_minus(form) else 0))


def _has_minus(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _collect(total: sympy.Expr) -> sympy.Expr:
    """A sum with its most frequent symbol taken out of the terms that have it, if that shortens it."""
    if not total.is_Add or len(total.args) > _MAX_TERMS_TO_COLLECT:
        return total
    symbols = sorted(total.free_symbols, key=lambda symbol: symbol.name)
    having = max(([t for t in total.args if s in sympy.Mul.make_args(t)] for s in symbols), key=len, default=[])
    if len(having) < 2:
        return total
    return factorise(sympy.Add(*having)) + _collect(sympy.Add(*(t for t in total.args if t not in having)))
