"""Right-hand sides as sums of terms, each a coefficient times a monomial in the state.

Numerators are multiplied out, but a bracket that means one thing stays whole: a share such as (1 - p), a population's
total, or the unwritten susceptibles (1 - x). Multiplying those out would invent flows.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import product
from math import prod

import sympy

from compartments.errors import ModelError
from compartments.io.odes.system import OdeSystem, is_negative
from compartments.structure.symbols import time

MOST_TERMS = 2000  # in one equation


@dataclass(frozen=True)
class Term:
    """A gain or a loss: a coefficient, which is free of the state, and the monomial that it multiplies."""

    is_loss: bool
    coefficient: sympy.Expr
    monomial: sympy.Expr


def totals_in(system: OdeSystem) -> set[frozenset[sympy.Symbol]]:
    """The sums of compartments that serve as a population's size: they divide something, or give births."""
    found = {system.summed(node.base) for node in system.nodes() if node.is_Pow and node.exp.is_negative}
    for compartment, rate in system.rates.items():
        for term in sympy.Add.make_args(rate):
            factors = [f for f in sympy.Mul.make_args(system.meaning(term)) if system.states(f)]
            factors = [f for f in factors if not system.is_remainder(f)]
            if len(factors) == 1 and not is_negative(term):
                sums = map(system.summed, (factors[0], *sympy.Add.make_args(factors[0])))
                found.update(members for members in sums if compartment in members)
    return {members for members in found if len(members) > 1}


@dataclass(frozen=True)
class Splitter:
    """Splits right-hand sides into terms, leaving the `totals` and the `kept` names whole."""

    system: OdeSystem
    totals: Collection[frozenset[sympy.Symbol]]
    kept: Collection[sympy.Symbol] = ()

    def terms(self, compartment: sympy.Symbol) -> list[Term]:
        """The terms of one compartment's equation."""
        terms = []
        for term in self._split(self.system.rates[compartment], compartment, sympy.S.One):
            number, rest = term.as_coeff_Mul()
            factors = sympy.Mul.make_args(rest)
            varying = [factor for factor in factors if self.system.states(factor)]
            size = 1 if float(abs(number)) == 1 else abs(number)
            coefficient = sympy.Mul(size, *(factor for factor in factors if factor not in varying))
            terms.append(Term(bool(number.is_negative), coefficient, sympy.Mul(*varying)))
        return [term for term in terms if not term.coefficient.is_zero]

    def _split(self, expression: sympy.Expr, own: sympy.Symbol, outside: sympy.Expr) -> list[sympy.Expr]:
        """The terms of an expression in the equation of `own`, where `outside` is the state that multiplies it."""
        terms: list[sympy.Expr] = []
        for term in sympy.Add.make_args(expression):
            factors = sympy.Mul.make_args(term)
            varying = [factor for factor in factors if self.system.states(factor)]
            choices = [self._parts(f, own, sympy.Mul(outside, *(v for v in varying if v != f))) for f in factors]
            if len(terms) + prod(map(len, choices)) > MOST_TERMS:
                raise ModelError(
                    f"The equation of {own} has over {MOST_TERMS:,} terms once it is multiplied out, so its flows "
                    "cannot be recovered. Declare this model with Flow and Infection objects."
                )
            terms += [_product(chosen) for chosen in product(*choices)]
        return terms

    def _parts(self, factor: sympy.Expr, own: sympy.Symbol, outside: sympy.Expr) -> list[sympy.Expr]:
        system, meaning = self.system, self.system.meaning(factor)
        if factor in self.kept or not (factor.is_Add or factor in system.definitions):
            return [factor]
        if not system.states(factor):
            return self._constant_parts(factor, own, outside)
        if system.summed(factor) in self.totals:
            return [factor]
        if outside != 1 and meaning.is_Add and self._is_damping(meaning, outside):
            return [_negated(-factor)] if factor.is_Add and meaning.as_coeff_Add()[0] < 0 else [factor]
        if outside != 1 or system.states(factor) != {own}:  # mu*(1 - S) alone is births and deaths
            if system.is_remainder(factor):
                return [factor]
            if factor.is_Add and own in system.states(factor) and system.is_remainder(-factor):
                return [_negated(-factor)]
        return self._split(meaning, own, outside)

    def _is_damping(self, bracket: sympy.Expr, outside: sympy.Expr) -> bool:
        """Whether a bracket is a share 1 - f of a flux, where f depends on the state, as with a lockdown."""
        one, rest = bracket.as_coeff_Add()
        terms = sympy.Add.make_args(rest)
        if float(abs(one)) != 1 or any(is_negative(term) == bool(one.is_negative) for term in terms):
            return False
        factors = [factor for term in terms for factor in sympy.Mul.make_args(term) if self.system.states(factor)]
        is_linear = all(self.system.summed(factor) for factor in factors)
        return not is_linear or len(self.system.states(outside)) > 1  # (1 - R0*S)*I holds two flows

    def _constant_parts(self, factor: sympy.Expr, own: sympy.Symbol, outside: sympy.Expr) -> list[sympy.Expr]:
        meaning = self.system.meaning(factor)
        if meaning.has(time) or (factor.is_Symbol and outside != own and not meaning.is_Add):
            return [factor]
        number = meaning.as_coeff_Add()[0]
        if factor.is_Add and number.is_negative and not all(map(is_negative, factor.args)):
            return [_negated(-factor)]  # SymPy turns -(1 - p) into p - 1
        parts = self._split(meaning, own, outside)
        is_net_growth = outside == own and number == 0  # as in (b - mu)*S
        has_one_sign = len(set(map(is_negative, parts))) == 1
        return parts if len(parts) > 1 and (has_one_sign or is_net_growth) else [factor]


def _negated(bracket: sympy.Expr) -> sympy.Expr:
    return sympy.Mul(-1, bracket, evaluate=False)


def _product(factors: tuple[sympy.Expr, ...]) -> sympy.Expr:
    """A product in which a number is not multiplied into a lone bracket, as SymPy would."""
    parts = [part for factor in factors for part in sympy.Mul.make_args(factor)]
    number = sympy.Mul(*(part for part in parts if part.is_Number))
    rest = sympy.Mul(*(part for part in parts if not part.is_Number))
    return sympy.Mul(number, rest, evaluate=False) if rest.is_Add and number != 1 else number * rest
