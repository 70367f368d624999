"""Expressions in the subset of content MathML that SBML Level 3 Version 2 allows."""

from collections.abc import Mapping

import sympy

from compartments.errors import ModelError
from compartments.io.exporting import split_division
from compartments.structure.symbols import Time
from compartments.structure.system import Structure

_TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
_CONSTANTS = {sympy.pi: "<pi/>", sympy.E: "<exponentiale/>", sympy.true: "<true/>", sympy.false: "<false/>"}
_OPERATORS = {
    sympy.Add: "plus",
    sympy.Pow: "power",
    sympy.exp: "exp",
    sympy.log: "ln",
    sympy.Abs: "abs",
    sympy.sin: "sin",
    sympy.cos: "cos",
    sympy.tan: "tan",
    sympy.atan: "arctan",
    sympy.sinh: "sinh",
    sympy.cosh: "cosh",
    sympy.tanh: "tanh",
    sympy.Min: "min",
    sympy.Max: "max",
    sympy.floor: "floor",
    sympy.ceiling: "ceiling",
    sympy.Lt: "lt",
    sympy.Le: "leq",
    sympy.Gt: "gt",
    sympy.Ge: "geq",
    sympy.Eq: "eq",
    sympy.Ne: "neq",
    sympy.And: "and",
    sympy.Or: "or",
    sympy.Not: "not",
}


def mathml(expression: sympy.Basic, structure: Structure, ids: Mapping[sympy.Symbol, str], what: str) -> str:
    """A <math> element. `what` names the expression in messages."""

    def write(node: sympy.Basic) -> str:
        if node.is_Symbol:
            return _TIME if isinstance(node, Time) else f"<ci>{ids[node]}</ci>"
        if node in _CONSTANTS:
            return _CONSTANTS[node]
        if node.is_Atom:
            return _number(float(node))
        if node.is_Mul or (node.is_Pow and node.exp.is_negative):
            return product(node)
        if isinstance(node, sympy.Piecewise):
            return _pieces([(write(v), write(c)) for v, c in node.args[:-1]], write(node.args[-1].expr))
        if isinstance(node, sympy.Heaviside | sympy.sign):
            below, at = (-1, 0) if isinstance(node, sympy.sign) else (0, node.args[1])
            x, zero = write(node.args[0]), _number(0)
            sides = [(_number(below), _apply("lt", x, zero)), (_number(1), _apply("gt", x, zero))]
            return _pieces(sides, write(sympy.S(at)))
        if isinstance(node, sympy.Mod):  # MathML's rem takes the sign of the dividend, and Mod that of the divisor
            x, y = map(write, node.args)
            return _apply("minus", x, _apply("times", y, _apply("floor", _apply("divide", x, y))))
        if type(node) not in _OPERATORS:
            raise ModelError(f"{what} uses {type(node).__name__}, which SBML cannot hold. Write it in another way.")
        return _apply(_OPERATORS[type(node)], *map(write, node.args))

    def product(node: sympy.Expr) -> str:
        rest, divisor = split_division(structure, node)
        above, below = [], []
        for factor in sympy.Mul.make_args(rest):
            if factor.is_Pow and factor.exp.is_negative:
                below.append(write(factor.base**-factor.exp))
            else:
                above.append(write(factor))
        if divisor != 1:
            # An empty population gives no infections, where a plain division would give NaN. The rest stays outside
            # the branches, since libRoadRunner cannot compile a rate that first meets a rule's variable inside one.
            size, zero = write(divisor), _number(0)
            above.append(_pieces([(zero, _apply("eq", size, zero))], _apply("divide", _number(1), size)))
        return _apply("divide", _times(above), _times(below)) if below else _times(above)

    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{write(expression)}</math>'


def _apply(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def _times(factors: list[str]) -> str:
    return _apply("times", *factors) if len(factors) > 1 else factors[0] if factors else _number(1)


def _pieces(cases: list[tuple[str, str]], otherwise: str) -> str:
    pieces = "".join(f"<piece>{value}{condition}</piece>" for value, condition in cases)
    return f"<piecewise>{pieces}<otherwise>{otherwise}</otherwise></piecewise>"


def _number(value: float) -> str:
    mantissa, _, exponent = repr(float(value)).partition("e")
    return f'<cn type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>' if exponent else f"<cn>{mantissa}</cn>"
