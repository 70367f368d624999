"""What may stand as an expression in a model."""

import numbers
from typing import TypeAlias

import sympy
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom
from sympy.printing.printer import Printer

from compartments.errors import ModelError
from compartments.structure.functions import function_classes

Formula: TypeAlias = float | sympy.Expr | str
"""A number, an expression in declared objects, or a formula in text."""


class InForce(sympy.Expr):
    """1 from when its first condition holds until its second does, and otherwise 0. It stands for a `Triggered`."""

    is_commutative = True
    is_number = False

    def _sympystr(self, printer: Printer) -> str:
        on, off = map(printer._print, self.args)
        return f"[from {on}]" if self.args[1] is sympy.false else f"[from {on} until {off}]"

    def _latex(self, printer: Printer) -> str:
        on, off = map(printer._print, self.args)
        until = "" if self.args[1] is sympy.false else rf" \text{{ until }} {off}"
        return rf"\left[\text{{from }} {on}{until}\right]"


class SteadyRate(sympy.Function):
    """The rate per head at which a fixed stay ends in a steady state, given the hazard of leaving early and its length.

    It is a function of its own because its formula is 0/0 where the hazard is 0. It must never evaluate itself, not
    even for plain numbers, since `Structure.stays` reads the hazard from it.
    """

    nargs = 2

    def formula(self) -> sympy.Expr:
        """Those who survive the stay, over the mean time that is spent in it."""
        hazard, length = self.args
        survival = sympy.exp(-hazard * length)
        return 1 / length if hazard == 0 else hazard * survival / (1 - survival)


def with_steady_formulas(expression: sympy.Expr) -> sympy.Expr:
    """`expression` with each `SteadyRate` written out."""
    return expression.replace(lambda node: isinstance(node, SteadyRate), SteadyRate.formula)


def with_measures(expression: sympy.Expr, in_force: int) -> sympy.Expr:
    """`expression` with every triggered measure in force (1), or none (0)."""
    return expression.xreplace(dict.fromkeys(expression.atoms(InForce), sympy.Integer(in_force)))


_ALLOWED = (
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Number, sympy.NumberSymbol, *function_classes()),
    *(ExprCondPair, Relational, BooleanAtom, sympy.And, sympy.Or, sympy.Not, InForce),
)
_NOT_FINITE = (sympy.nan, sympy.oo, -sympy.oo, sympy.zoo, sympy.I)


def is_number(value: object) -> bool:
    """Whether `value` is a real number of Python, NumPy or SymPy."""
    if isinstance(value, sympy.Basic):
        return isinstance(value, sympy.Expr) and value.is_number and (value is sympy.nan or value.is_extended_real)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_expression(expression: sympy.Expr, what: str, symbol_class: type[sympy.Symbol]) -> None:
    """Refuse an expression that holds anything but finite numbers, the known functions and `symbol_class`."""
    allowed = (symbol_class, *_ALLOWED)
    for node in sympy.preorder_traversal(expression):
        if node.is_Atom and not node.is_Symbol and node in _NOT_FINITE:
            raise ModelError(f"{what} holds {node}, which is no finite real number. Look for a division by zero.")
        if not isinstance(node, allowed):
            raise ModelError(f"{what} {_unusable(node)}")
    for pieces in expression.atoms(sympy.Piecewise):
        if pieces.args[-1].cond != sympy.true:
            raise ModelError(
                f"{what} holds a Piecewise that has no value when none of its conditions holds. "
                "End it with (value, True)."
            )


def _unusable(node: sympy.Basic) -> str:
    if isinstance(node, sympy.Symbol):
        if node.name in ("t", "time"):
            fix = "Use compartments.time for time."
        else:
            fix = f'Declare it: {node.name} = Parameter("{node.name}", value).'
        return f"uses {node.name}, a stray SymPy symbol that is no parameter or compartment. {fix}"
    known = ", ".join(function.__name__ for function in function_classes())
    return f"uses {type(node).__name__}, which a model cannot hold. Write it with + - * / ** and {known}."


def symbols_of(expression: sympy.Expr) -> list[sympy.Symbol]:
    """The symbols of an expression, in an order that is the same in every process."""
    return sorted(expression.free_symbols, key=lambda symbol: (symbol.name, type(symbol).__name__))
