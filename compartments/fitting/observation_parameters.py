"""Formulas in the estimated values that lie outside the model: in observations, and in priors."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import sympy

from compartments.equations.formula_function import FormulaFunction
from compartments.equations.tracing import Operand, Traced
from compartments.errors import ModelError, listed
from compartments.fitting.noise import Scale
from compartments.structure.expressions import Formula, symbols_of
from compartments.structure.schedules import Schedule
from compartments.structure.symbols import Parameter, Reference, as_expression, time
from compartments.structure.system import System

Numeric = TypeVar("Numeric", np.ndarray, Traced)
WHEN = sympy.Symbol("when", real=True)  # time, as one more argument of a formula


@dataclass(frozen=True)
class ObservationParameter:
    """A reporting fraction, a noise's scale or a prior's argument: a formula in the estimated values in `columns`."""

    expression: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]
    columns: tuple[int, ...]

    @cached_property
    def constant(self) -> float | None:
        return None if self.columns else float(self.expression)

    @cached_property
    def _function(self) -> FormulaFunction:
        return FormulaFunction(self.expression, self.symbols)

    def __call__(self, values: np.ndarray) -> Scale:
        """Its value for each run, as a column, or one number. NaN where it is negative."""
        if self.constant is not None:
            return self.constant
        return nan_if_negative(self.signed(values)[:, None])

    def traced(self, values: Sequence[Traced]) -> Operand:
        """The same as a formula on the graph of the estimated values, or one number."""
        if self.constant is not None:
            return self.constant
        return nan_if_negative(self.signed_traced(values))

    def signed(self, values: np.ndarray) -> np.ndarray:
        """Its value for each run, negative or not, if it is no constant."""
        arguments = [values[:, column] for column in self.columns]
        return arguments[0] if self.expression.is_Symbol else self._function(arguments)

    def signed_traced(self, values: Sequence[Traced]) -> Traced:
        """The same on the graph of the estimated values."""
        graph = values[0].graph
        return Traced(graph, self._function.on_graph(graph, [values[column].node for column in self.columns]))

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Its derivatives, in the shape of `values`."""
        gradient = np.zeros(values.shape)
        if self.columns:
            arguments = [values[:, column] for column in self.columns]
            derivatives = [1] if self.expression.is_Symbol else self._function.gradient(arguments)
            for column, derivative in zip(self.columns, derivatives, strict=True):
                gradient[:, column] = derivative
        return gradient


def nan_if_negative(value: Numeric) -> Numeric:
    """So that a run with a negative fraction or scale fails."""
    return np.where(value >= 0, value, np.nan)  # type: ignore[return-value]


def extra_parameters(system: System, formulas: Iterable[Formula | None]) -> dict[str, Parameter]:
    """The parameters that these formulas use and the model does not have, by name."""
    found: dict[str, sympy.Symbol] = {}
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
                value = symbol.value
                pending += (
                    value.terms if isinstance(value, Schedule) else [value] if isinstance(value, sympy.Expr) else []
                )
    return {name: s if isinstance(s, Parameter) else Parameter(name) for name, s in found.items()}


def observation_parameter(
    given: Formula,
    what: str,
    system: System,
    extra: dict[str, Parameter],
    names: Sequence[str],
    *,
    signed: bool = False,
    timed: bool = False,
) -> ObservationParameter:
    """`given`, with the values of all that is not among the estimated `names` put in.

    If `timed`, it may hold time and schedules, and then the expression has WHEN among its symbols.
    """
    unknowns: dict[int, sympy.Symbol] = {}

    def replacement(symbol: sympy.Symbol) -> sympy.Expr:
        is_free_name = isinstance(symbol, Reference) and symbol.name not in (*names, *system.structure.symbols)
        is_time = symbol == time or (is_free_name and symbol.name in ("t", "time"))
        if timed and is_time:
            return WHEN
        own = None if is_time else extra.get(symbol.name, system.structure.symbols.get(symbol.name))
        value = None
        if isinstance(own, Parameter):
            if own.name in names:
                column = names.index(own.name)
                return unknowns.setdefault(column, sympy.Symbol(f"x{column}", real=True))
            value = own.value if own.name in extra else system.setting(own)
            if value is None:
                raise ModelError(f"{what} uses {own.name}, which has no value. Give it one, or add it to estimate=.")
        if timed and isinstance(value, Schedule):
            value = value.formula()
        if not isinstance(value, float | sympy.Expr):
            raise ModelError(
                f"{what} uses {symbol.name}, which changes as the model runs. Use "
                + (
                    "parameters, schedules and time, and put the rest in the quantity."
                    if timed
                    else "constant parameters."
                )
            )
        return substitute(as_expression(value, what))

    def substitute(expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace({symbol: replacement(symbol) for symbol in symbols_of(expression)})

    original = as_expression(given, what)
    expression = substitute(original)
    columns = tuple(column for column, symbol in unknowns.items() if expression.has(symbol))
    is_constant = not columns and not expression.has(WHEN)
    if is_constant and not (expression.is_real and (signed or 0 <= float(expression) < math.inf)):
        raise ModelError(f"{what} is {expression}. Make it positive: check {listed(symbols_of(original))}.")
    return ObservationParameter(expression, tuple(unknowns[column] for column in columns), columns)
