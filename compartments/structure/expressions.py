"""What may stand as an expression in a model."""

import numbers
from typing import Any, TypeAlias

import sympy
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from compartments.errors import ModelError
from compartments.structure.functions import function_classes
from compartments.structure.parsing import parse
from compartments.structure.symbols import Named, Reference, as_declared

Formula: TypeAlias = float | sympy.Expr | str
"""A number, an expression in declared objects, or a formula in text."""

FUNCTIONS = function_classes()  # TRANSITION
_ALLOWED = (
    *(Named, sympy.Add, sympy.Mul, sympy.Pow, sympy.Number, sympy.NumberSymbol, *function_classes()),
    *(ExprCondPair, Relational, BooleanAtom, sympy.And, sympy.Or, sympy.Not),
)
_NOT_FINITE = (sympy.nan, sympy.oo, -sympy.oo, sympy.zoo, sympy.I)


def is_number(value: object) -> bool:
    """Whether `value` is a real number of Python, NumPy or SymPy."""
    if isinstance(value, sympy.Basic):
        return isinstance(value, sympy.Expr) and value.is_number and (value is sympy.nan or value.is_extended_real)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_expression(value: Any, what: str) -> sympy.Expr:
    """`value` as a checked expression. `what` names it in messages: "The rate of Flow(S, I)"."""
    if isinstance(value, str):
        expression = parse(value, Reference)
    elif isinstance(value, sympy.Expr) and not value.is_Matrix:
        expression = as_declared(value)
    elif is_number(value):
        expression = sympy.sympify(value, strict=True)
    else:
        raise ModelError(f"{what} must be a number or an expression, not {value!r}. {_hint(value)}".strip())
    for node in sympy.preorder_traversal(expression):
        if node.is_Atom and not node.is_Symbol and node in _NOT_FINITE:
            raise ModelError(f"{what} holds {node}, which is no finite real number. Look for a division by zero.")
        if not isinstance(node, _ALLOWED):
            raise ModelError(f"{what} {_unusable(node)}")
    if isinstance(expression, sympy.Piecewise) or expression.has(sympy.Piecewise):
        _check_pieces(expression, what)
    return expression


def _check_pieces(expression: sympy.Expr, what: str) -> None:
    for pieces in expression.atoms(sympy.Piecewise):
        if pieces.args[-1].cond != sympy.true:
            raise ModelError(
                f"{what} holds a Piecewise that has no value when none of its conditions holds. "
                "End it with (value, True)."
            )


def _unusable(node: sympy.Basic) -> str:
    if isinstance(node, sympy.Symbol):
        mend = "Use compartments.time for time." if node.name in ("t", "time") else ""
        return f"uses {node.name}, a stray SymPy symbol that is no parameter or compartment. " + (
            mend or f'Declare it: {node.name} = Parameter("{node.name}", value).'
        )
    known = ", ".join(function.__name__ for function in function_classes())
    return f"uses {type(node).__name__}, which a model cannot hold. Write it with + - * / ** and {known}."


def _hint(value: object) -> str:
    if hasattr(value, "total"):
        return "For the size of a population, use its .total."
    if hasattr(value, "terms"):
        return 'A schedule is the value of a parameter: Parameter("beta", Steps({...})).'
    if callable(value):
        return "Write the formula itself with the declared objects, such as beta * I / N, not a function."
    return "Look for a stray comma." if isinstance(value, tuple) else ""


def symbols_of(expression: sympy.Expr) -> list[Any]:
    """The symbols of an expression, in an order that is the same in every process."""
    return sorted(expression.free_symbols, key=lambda symbol: (symbol.name, type(symbol).__name__))
