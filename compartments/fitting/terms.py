"""Reporting fractions and the scales of noise: formulas in parameters, which the model need not have."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from compartments.errors import ModelError, listed
from compartments.structure.expressions import symbols_of
from compartments.structure.symbols import Parameter, Reference, as_expression
from compartments.structure.system import System


@dataclass(frozen=True)
class Term:
    """A formula in the estimated values, of which `symbols` stand in `columns`."""

    expression: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]
    columns: tuple[int, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Term, (self.expression, self.symbols, self.columns)

    @cached_property
    def constant(self) -> float | None:
        return None if self.columns else float(self.expression)

    @cached_property
    def _functions(self) -> list[Any]:
        formulas = [self.expression, *(self.expression.diff(symbol) for symbol in self.symbols)]
        return [sympy.lambdify(self.symbols, formula, "numpy") for formula in formulas]

    def __call__(self, values: np.ndarray) -> Any:
        """Its value for each row of `values`, as a column, or one number. NaN where it is negative."""
        if self.constant is not None:
            return self.constant
        arguments = [values[:, c, None] for c in self.columns]
        result = arguments[0] if self.expression.is_Symbol else self._functions[0](*arguments)
        return np.where(result >= 0, result, np.nan)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Its derivatives, in the shape of `values`."""
        slopes = np.zeros(values.shape)
        if self.expression.is_Symbol:
            slopes[:, self.columns[0]] = 1
            return slopes
        arguments = [values[:, c] for c in self.columns]
        for column, function in zip(self.columns, self._functions[1:], strict=True):
            slopes[:, column] = function(*arguments)
        return slopes


def outside_parameters(system: System, formulas: Iterable[Any]) -> dict[str, Parameter]:
    """The parameters that these formulas use and the model does not have, by name."""
    found: dict[str, Any] = {}
    pending = [as_expression(formula, "A formula") for formula in formulas if formula is not None]
    while pending:
        for symbol in symbols_of(pending.pop()):
            known = system.structure.symbols.get(symbol.name, found.get(symbol.name))
            if isinstance(symbol, Reference):
                if known is None:
                    found[symbol.name] = symbol
            elif isinstance(symbol, Parameter) and symbol != known:
                if known is not None and not isinstance(known, Reference):
                    raise ModelError(
                        f"An observation uses a parameter called {symbol.name}, but that name is already taken by "
                        f"another {known.kind_name}. Rename it, or use the same object for both."
                    )
                found[symbol.name] = symbol
                pending += [symbol.value] if isinstance(symbol.value, sympy.Expr) else []
    return {name: s if isinstance(s, Parameter) else Parameter(name) for name, s in found.items()}


def make_term(given: Any, what: str, system: System, outside: dict[str, Parameter], names: Sequence[str]) -> Term:
    """`given`, with the values of all that is not among the estimated `names` put in."""
    unknowns: dict[int, sympy.Symbol] = {}

    def written(symbol: Any) -> sympy.Expr:
        own = outside.get(symbol.name, system.structure.symbols.get(symbol.name))
        value = None
        if isinstance(own, Parameter):
            if own.name in names:
                column = names.index(own.name)
                return unknowns.setdefault(column, sympy.Symbol(f"x{column}", real=True))
            value = own.value if own.name in outside else system.setting(own)
            if value is None:
                raise ModelError(f"{what} uses {own.name}, which has no value. Give it one, or add it to estimate=.")
        if not isinstance(value, float | sympy.Expr):
            raise ModelError(
                f"{what} uses {symbol.name}, which changes as the model runs. Use constant parameters, or put "
                f'{symbol.name} in the observed quantity, as in Observation("{symbol.name} * I", ...).'
            )
        return write(as_expression(value, what))

    def write(expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace({symbol: written(symbol) for symbol in symbols_of(expression)})

    original = as_expression(given, what)
    expression = write(original)
    columns = tuple(column for column, symbol in unknowns.items() if expression.has(symbol))
    if not columns and not (expression.is_real and 0 <= float(expression) < math.inf):
        raise ModelError(f"{what} is {expression}. Make it positive: check {listed(symbols_of(original))}.")
    return Term(expression, tuple(unknowns[column] for column in columns), columns)
