"""Cheap proofs that an expression keeps one sign. They may fail to find a proof, but never take long."""

import math

import sympy

from compartments.algebra.polynomials import expanded_size
from compartments.algebra.simplify import factorise
from compartments.display.formulas import text
from compartments.errors import listed
from compartments.structure.symbols import Parameter, time
from compartments.structure.system import System

_MAX_TERMS = 600
_MAX_TERMS_MULTIPLIED_OUT = 3000
_NEVER_NEGATIVE = (sympy.exp, sympy.cosh, sympy.Abs)
_SIGN_OF_ARGUMENT = (sympy.sinh, sympy.tanh, sympy.atan, sympy.sign, sympy.floor, sympy.ceiling)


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
            return _common_sign([self.of(term) for term in expression.args])
        if expression.is_Mul:
            return _sign_of_product([self.of(factor) for factor in expression.args])
        if expression.is_Pow:
            sign = 1 if expression.exp.is_even else self.of(expression.base)
            return sign if sign == 1 or (sign and expression.exp.is_odd) else None
        return self._of_function(expression)

    def _of_function(self, call: sympy.Expr) -> int | None:
        """The rule for each row of structure.functions.FUNCTIONS. Sine, cosine and tangent take either sign."""
        if isinstance(call, _NEVER_NEGATIVE):
            return 1
        if isinstance(call, _SIGN_OF_ARGUMENT):
            return self.of(call.args[0])
        if isinstance(call, sympy.Mod):
            return self.of(call.args[1])
        if isinstance(call, sympy.Heaviside):  # its second argument is its value at 0
            return _common_sign([1, self.of(call.args[1])])
        if isinstance(call, sympy.log):
            return next((sign for sign in (1, -1) if self.always_positive(sign * (call.args[0] - 1))), None)
        if isinstance(call, sympy.Piecewise):
            return _common_sign([self.of(piece.expr) for piece in call.args])
        if isinstance(call, sympy.Max | sympy.Min):
            signs = [self.of(part) for part in call.args]
            decisive = 1 if isinstance(call, sympy.Max) else -1
            return decisive if decisive in signs or 0 in signs else _common_sign(signs)
        return None

    def _of_constant(self, expression: sympy.Expr) -> int | None:
        """By the parameters' bounds if they settle it, and otherwise by their values."""
        if expanded_size(expression) <= _MAX_TERMS and expression.is_rational_function():
            above, below = expression.xreplace({p: _within_bounds(p) for p in expression.free_symbols}).as_numer_denom()
            if expanded_size(above) <= _MAX_TERMS and below.is_positive:
                sign = _common_sign([_evident_sign(term) for term in sympy.Add.make_args(sympy.expand(above))])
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
        if sympy.count_ops(expression) > _MAX_TERMS:
            return None
        above, below = sympy.together(expression).as_numer_denom()
        if expanded_size(above) > _MAX_TERMS_MULTIPLIED_OUT or not (outer := self.of(below) if below != 1 else 1):
            return None
        coefficients: dict[sympy.Expr, list[sympy.Expr]] = {}
        for term in sympy.Add.make_args(sympy.expand(above, power_exp=False, power_base=False, log=False)):
            factors = sympy.Mul.make_args(term)
            varying = sympy.Mul(*(factor for factor in factors if not self._constant(factor)))
            coefficients.setdefault(varying, []).append(term / varying)
        signs = []
        for varying, terms in coefficients.items():
            coefficient = sympy.factor_terms(sympy.Add(*terms))
            factor_signs = [outer, self._by_shape(varying), self.of(coefficient)]
            signs.append(None if None in factor_signs else _sign_of_product(factor_signs))
            if _common_sign(signs) is None:
                return None
        return _common_sign(signs)


def _within_bounds(parameter: Parameter) -> sympy.Expr:
    """A function of a new symbol that ranges over the parameter's bounds."""
    low, high = (sympy.Rational(repr(bound)) if math.isfinite(bound) else None for bound in parameter.bounds)
    if low is None:
        return sympy.Dummy(real=True)
    positive = sympy.Dummy(positive=True)
    return low + positive if high is None else (low + high * positive) / (1 + positive)


def _evident_sign(term: sympy.Expr) -> int | None:
    if term.is_positive:
        return 1
    if term.is_negative:
        return -1
    return 0 if term == 0 else None


def _sign_of_product(signs: list[int | None]) -> int | None:
    if 0 in signs:
        return 0
    return None if None in signs else (-1) ** signs.count(-1)


def _common_sign(signs: list[int | None]) -> int | None:
    """The sign that all share, leaving out zeros."""
    distinct = set(signs) - {0} or {0}
    return distinct.pop() if len(distinct) == 1 else None
