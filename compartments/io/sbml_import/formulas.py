"""libSBML's formula trees as SymPy expressions."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise

import sympy

from compartments.errors import ModelError, require, warn
from compartments.io.sbml_import.document import Element, unsupported
from compartments.structure.symbols import time

_MAX_NODES = 300_000  # with function definitions written out
_LARGEST_EXACT = 1e6
_COMPARISONS = {"LT": sympy.Lt, "LEQ": sympy.Le, "GT": sympy.Gt, "GEQ": sympy.Ge, "EQ": sympy.Eq, "NEQ": sympy.Ne}
_CONSTANTS = {
    "CONSTANT_PI": sympy.pi,
    "CONSTANT_E": sympy.E,
    "CONSTANT_TRUE": sympy.true,
    "CONSTANT_FALSE": sympy.false,
    "NAME_TIME": time,
    "NAME_AVOGADRO": sympy.Float(6.02214179e23),
}


def number(value: float) -> sympy.Expr:
    """A number, exact if it is small and whole, so that factors of 1 vanish."""
    if abs(value) < _LARGEST_EXACT and float(value).is_integer():
        return sympy.Integer(int(value))
    return sympy.Float(value)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_number and exponent.is_number:  # exact powers of powers can fill the memory
        return number(math.pow(float(base), float(exponent)))
    return base ** (sympy.S.Half if exponent == sympy.Float(0.5) else exponent)


def _guards_a_division(value: sympy.Expr, condition: sympy.Basic, otherwise: sympy.Expr) -> bool:
    """Whether the pieces are "0 if N is 0, else 1/N", which is how the package takes 1/N in any case."""
    return value == 0 and isinstance(condition, sympy.Eq) and condition.rhs == 0 and otherwise == 1 / condition.lhs


def _truncated(ratio: sympy.Expr) -> sympy.Expr:
    return sympy.sign(ratio) * sympy.floor(abs(ratio))


_LOGIC: dict[str, Callable[..., sympy.Basic]] = {
    "LOGICAL_AND": sympy.And,
    "LOGICAL_OR": sympy.Or,
    "LOGICAL_NOT": sympy.Not,
    "LOGICAL_XOR": lambda *parts: reduce(lambda a, b: (a & ~b) | (b & ~a), parts, sympy.false),
    "LOGICAL_IMPLIES": lambda a, b: ~a | b,
}
_ARITHMETIC: dict[str, Callable[..., sympy.Expr]] = {
    "PLUS": sympy.Add,
    "TIMES": sympy.Mul,
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": lambda a, b: a / b,
    "POWER": _power,
    "FUNCTION_POWER": _power,
    "FUNCTION_ROOT": lambda degree, x: _power(x, 1 / degree),
    "FUNCTION_LN": lambda x: sympy.log(x),
    "FUNCTION_LOG": lambda base, x: sympy.log(x) / math.log(base),
    "FUNCTION_ARCTAN": sympy.atan,
    "FUNCTION_SEC": lambda x: 1 / sympy.cos(x),
    "FUNCTION_CSC": lambda x: 1 / sympy.sin(x),
    "FUNCTION_COT": lambda x: 1 / sympy.tan(x),
    "FUNCTION_QUOTIENT": lambda a, b: _truncated(a / b),
    "FUNCTION_REM": lambda a, b: a - b * _truncated(a / b),
    **{
        f"FUNCTION_{name.upper()}": getattr(sympy, name)
        for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceiling", "Abs", "Min", "Max")
    },
}


class FormulaReader:
    """Translates the formulas of one model.

    `meaning` gives the expression for an identifier. `settle` may decide a condition, or gives it back as it is.
    """

    def __init__(
        self, model: Element, meaning: Callable[[str], sympy.Expr], settle: Callable[[sympy.Basic], sympy.Basic]
    ) -> None:
        libsbml = require("libsbml", "sbml", "Reading SBML")
        self._kinds = {
            code: name.removeprefix("AST_") for name, code in vars(libsbml).items() if name.startswith("AST_")
        }
        self._model, self._meaning, self._settle = model, meaning, settle
        self._nodes = 0

    def value(self, tree: Element, local: Mapping[str, sympy.Basic] | None = None) -> sympy.Expr:
        """A formula as a number, in which true is 1. `local` names hide the model's."""
        found = self._read(tree, local or {})
        return found if isinstance(found, sympy.Expr) else sympy.Piecewise((1, self._settle(found)), (0, True))

    def condition(self, tree: Element, local: Mapping[str, sympy.Basic] | None = None) -> sympy.Basic:
        """A formula as a condition, in which any number but 0 is true."""
        found = self._read(tree, local or {})
        return self._settle(sympy.Ne(found, 0)) if isinstance(found, sympy.Expr) else found

    def _read(self, tree: Element, local: Mapping[str, sympy.Basic]) -> sympy.Basic:
        self._nodes += 1
        if tree is None:
            raise ModelError("The SBML file has a rule, a reaction or an event without its formula. Complete it.")
        if self._nodes > _MAX_NODES:
            raise unsupported("formulas too long to write out")
        kind = self._kinds.get(tree.getType(), "")
        children = [tree.getChild(position) for position in range(tree.getNumChildren())]
        if tree.isNumber():
            if tree.isRational():
                return sympy.Rational(tree.getNumerator(), tree.getDenominator())
            return number(tree.getValue())
        if kind == "NAME":
            return local[tree.getName()] if tree.getName() in local else self._meaning(tree.getName())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "FUNCTION":
            return self._call(tree.getName(), [self._read(child, local) for child in children])
        if kind == "FUNCTION_PIECEWISE":
            return self._piecewise(children, local)
        if kind in _LOGIC:
            return _LOGIC[kind](*(self.condition(child, local) for child in children))
        if kind.startswith("RELATIONAL_"):
            compare, sides = _COMPARISONS[kind.removeprefix("RELATIONAL_")], [self.value(c, local) for c in children]
            return sympy.And(*(self._settle(compare(left, right)) for left, right in pairwise(sides)))
        if kind not in _ARITHMETIC:
            raise unsupported(f"the function {kind.removeprefix('FUNCTION_').lower() or tree.getName()}")
        return _ARITHMETIC[kind](*(self.value(child, local) for child in children))

    def _call(self, name: str, arguments: list[sympy.Basic]) -> sympy.Basic:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(arguments):
            raise ModelError(
                f"The SBML file calls {name} with {len(arguments)} arguments, but defines no such function."
            )
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise unsupported(f"the random function {name}")
        names = (function.getArgument(position).getName() for position in range(len(arguments)))
        return self._read(function.getBody(), dict(zip(names, arguments, strict=True)))

    def _piecewise(self, children: list[Element], local: Mapping[str, sympy.Basic]) -> sympy.Expr:
        pieces = []
        for value, test in zip(children[::2], [*children[1::2], None], strict=False):
            condition = sympy.true if test is None else self.condition(test, local)
            if condition is not sympy.false:  # a piece that is never taken may hold anything
                pieces.append((self.value(value, local), condition))
            if condition is sympy.true:
                break
        if not pieces:
            raise ModelError("The SBML file has a piecewise formula none of whose pieces applies. Add an otherwise.")
        if pieces[-1][1] is not sympy.true and sympy.Piecewise(*pieces).args[-1][1] is not sympy.true:
            warn(f"A piecewise formula has no otherwise, so its last piece, {pieces[-1][0]}, is used if none holds.")
        pieces[-1] = (pieces[-1][0], sympy.true)
        if len(pieces) == 2 and _guards_a_division(*pieces[0], pieces[1][0]):
            return pieces[1][0]
        return sympy.Piecewise(*pieces, evaluate=False) if len(pieces) > 1 else pieces[0][0]
