"""Cheap proofs that an expression keeps one sign. They may fail to find a proof, but never take long."""

import math
from typing import Any

import sympy

from compartments.algebra.polynomials import expanded_size
from compartments.algebra.simplify import factorise
from compartments.display.formulas import text
from compartments.errors import listed
from compartments.structure.symbols import Parameter, time
from compartments.structure.system import System

_MOST_TERMS = 600


class SignProver:
    """Signs where all but the parameters is non-negative, and the parameters are within their bounds.

    Where a combination of parameters, such as b - d, could have either sign, it has the sign that the model's
    values give it, and `assumed` records that.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.assumed: dict[sympy.Expr, None] = {}
        self._known: dict[sympy.Expr, tuple[int | None, dict[sympy.Expr, None]]] = {}

    def of(self, expression: sympy.Expr) -> int | None:
        """1 if it is never negative, -1 if never positive, 0 if it is zero, and None if that was not shown."""
        if expression not in self._known:
            before, self.assumed = self.assumed, {}
            sign = self._by_shape(expression)
            if sign is None and (expression.is_Add or self._constant(expression)):
                self.assumed = {}
                sign = self._of_constant(expression) if self._constant(expression) else self._multiplied_out(expression)
            self._known[expression], self.assumed = (sign, {} if sign is None else self.assumed), before
        sign, needs = self._known[expression]
        if needs:
            self.assumed = self.assumed | needs
        return sign

    def always_positive(self, expression: sympy.Expr) -> bool:
        """Whether its sign is 1 with nothing assumed."""
        before, self.assumed = self.assumed, {}
        shown = self.of(expression) == 1 and not self.assumed
        self.assumed = before
        return shown

    def is_zero(self, expression: sympy.Expr) -> bool:
        """Whether a combination of parameters is 0 at the model's values."""
        valued = all(symbol.name in self._system.values for symbol in expression.free_symbols)
        return valued and self._system.number(expression, "A sign") == 0

    def varies(self, expression: sympy.Expr) -> bool:
        """Whether it changes with time other than through the state."""
        return expression.has(time, *self._system.structure.schedules)

    def remarks(self) -> list[str]:
        """A sentence on what was assumed, if anything was."""
        conditions = listed(f"{text(expression)} ≥ 0" for expression in self.assumed)
        return [f"This takes {conditions}, as at the model's values."] if conditions else []

    def _constant(self, expression: sympy.Expr) -> bool:
        schedules = self._system.structure.schedules
        return all(isinstance(s, Parameter) and s not in schedules for s in expression.free_symbols)

    def _by_shape(self, expression: sympy.Expr) -> int | None:
        if expression.is_number:
            return int(sympy.sign(expression)) if expression.is_real else None
        if expression.is_Symbol:
            return 1 if getattr(expression, "bounds", (0,))[0] >= 0 else None
        if expression.is_Add:
            return _agreed([self.of(term) for term in expression.args])
        if expression.is_Mul:
            signs: list[Any] = [self.of(factor) for factor in expression.args]
            return 0 if 0 in signs else None if None in signs else math.prod(signs)
        if expression.is_Pow:
            sign = 1 if expression.exp.is_even else self.of(expression.base)
            return sign if sign == 1 or (sign and expression.exp.is_odd) else None
        if isinstance(expression, sympy.exp | sympy.Abs | sympy.Heaviside | sympy.cosh):
            return 1
        if isinstance(expression, sympy.Piecewise):
            return _agreed([self.of(piece.expr) for piece in expression.args])
        if isinstance(expression, sympy.Max | sympy.Min):
            signs = [self.of(part) for part in expression.args]
            decisive = 1 if isinstance(expression, sympy.Max) else -1
            return decisive if decisive in signs or 0 in signs else _agreed(signs)
        return self.of(expression.args[0]) if isinstance(expression, sympy.tanh | sympy.atan) else None

    def _of_constant(self, expression: sympy.Expr) -> int | None:
        if expanded_size(expression) <= _MOST_TERMS and expression.is_rational_function():
            shares = {}  # a bounded parameter as a function of a positive number
            for parameter in expression.free_symbols:
                low, high = (sympy.Rational(repr(b)) if math.isfinite(b) else None for b in parameter.bounds)
                free = sympy.Dummy(positive=True) if low is not None else sympy.Dummy(real=True)
                shares[parameter] = (
                    free if low is None else low + free if high is None else (low + high * free) / (1 + free)
                )
            above, below = expression.xreplace(shares).as_numer_denom()
            if expanded_size(above) <= _MOST_TERMS and below.is_positive:
                terms = sympy.Add.make_args(sympy.expand(above))
                sign = _agreed([0 if t == 0 else 1 if t.is_positive else -1 if t.is_negative else None for t in terms])
                if sign is not None:
                    return sign
        if expression.is_Add and (product := factorise(expression)).is_Mul and sum(f.is_Add for f in product.args) > 1:
            return self._by_shape(product)
        if any(symbol.name not in self._system.values for symbol in expression.free_symbols):
            return None
        value = self._system.number(expression, "A sign")
        if math.isnan(value):
            return None
        sign = 1 if value >= 0 else -1
        self.assumed[sign * expression] = None
        return sign

    def _multiplied_out(self, expression: sympy.Expr) -> int | None:
        """By the coefficients of the numerator, as a polynomial in all that varies."""
        if sympy.count_ops(expression) > _MOST_TERMS:
            return None
        above, below = sympy.together(expression).as_numer_denom()
        if expanded_size(above) > 5 * _MOST_TERMS or not (outer := self.of(below) if below != 1 else 1):
            return None
        coefficients: dict[sympy.Expr, list[sympy.Expr]] = {}
        for term in sympy.Add.make_args(sympy.expand(above, power_exp=False, power_base=False, log=False)):
            factors = sympy.Mul.make_args(term)
            varying = sympy.Mul(*(factor for factor in factors if not self._constant(factor)))
            coefficients.setdefault(varying, []).append(term / varying)
        signs: list[Any] = []
        for varying, terms in coefficients.items():
            pair: list[Any] = [self._by_shape(varying), self.of(sympy.factor_terms(sympy.Add(*terms)))]
            signs.append(None if None in pair else outer * math.prod(pair))
            if _agreed(signs) is None:
                return None
        return _agreed(signs)


def _agreed(signs: list[int | None]) -> int | None:
    kinds = set(signs) - {0}
    return kinds.pop() if len(kinds) == 1 else None if kinds else 0


Signs = SignProver  # TRANSITION
