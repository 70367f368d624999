"""Formulas written as text. The text is read by this grammar alone and is never run as Python.

sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("**" | "^") signed | superscript]
atom       = number | name | name "(" argument {"," argument} ")" | "(" sum ")" | "√" atom
argument   = sum, or in Piecewise "(" sum "," condition ")"
condition  = all_of {"or" all_of}
all_of     = comparison {"and" comparison}
comparison = "not" comparison | "(" condition ")" | "True" | "False" | sum relation sum {relation sum}
"""

import re
from collections.abc import Callable

import sympy
from sympy.logic.boolalg import Boolean

from compartments.errors import ModelError, suggest
from compartments.structure.functions import FUNCTIONS
from compartments.structure.names import NAME

_CALLS = {root.__name__: (root, (1, 1)) for root in (sympy.sqrt, sympy.cbrt)} | {
    spelling: (function.sympy_class, function.arguments) for function in FUNCTIONS for spelling in function.spellings
}
_ARGUMENT_COUNTS = {(1, 1): "one argument", (1, 2): "one or two arguments", (2, 2): "two arguments"}
_RELATIONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}
_TRUTH_VALUES = {"true": sympy.true, "false": sympy.false}
_OPERATORS = {"+", "-", "*", "/", "**", "^", *_RELATIONS}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_SUPERSCRIPT = "⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+"
_TOKEN = re.compile(rf"\s*({_NUMBER}|{NAME.pattern}|\*\*|[<>=!]=|{_SUPERSCRIPT}|\S)")
_TO_ASCII = str.maketrans("·×⋅∗−–÷[]", "****--/()") | str.maketrans({"≤": "<=", "≥": ">=", "≠": "!="})
_FROM_SUPERSCRIPT = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_PIECEWISE = "Piecewise((0.5*I, I > 0 and t < 30), (0, True))"
_FIXES = {
    "%": "Write a percentage as a share: 0.3 for 30%, or 1.3*beta for 30% more than beta",
    "\\": "LaTeX is not read. Write it as plain text, such as sqrt(beta/(gamma + mu))",
    ",": "Write numbers with a point for decimals and nothing between thousands, as in 0.25 and 20000",
    **dict.fromkeys(_RELATIONS, f"A comparison belongs in a Piecewise, as in {_PIECEWISE}"),
    **dict.fromkeys(("=", "=="), "Give only what follows the = sign"),
}
_MAX_CHARACTERS = 20_000
_MAX_CHARACTERS_SHOWN = 200
_MAX_EXACT_DIGITS = 40  # a longer whole number is read as a float
_MAX_POWER_BITS = 20_000


def parse(text: str, lookup: Callable[[str], sympy.Expr]) -> sympy.Expr:
    """The expression that `text` spells. `lookup` gives the symbol for each name, or raises."""
    return _parsed(text, lookup, _Parser.sum)


def parse_condition(text: str, lookup: Callable[[str], sympy.Expr]) -> Boolean:
    """The same for a condition, such as "I > 1000 and t < 200"."""
    return _parsed(text, lookup, _Parser.condition)


def _parsed(text: str, lookup: Callable[[str], sympy.Expr], rule: Callable[["_Parser"], sympy.Basic]) -> sympy.Basic:
    if len(text) > _MAX_CHARACTERS:
        raise ModelError(f"The formula is {len(text):,} characters long. Keep it under {_MAX_CHARACTERS:,}.")
    parser = _Parser(text, lookup)
    try:
        expression = rule(parser)
    except RecursionError:
        raise parser.error("its brackets are nested too deeply") from None
    if parser.next:
        raise parser.unexpected()
    return expression


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, lookup: Callable[[str], sympy.Expr]) -> None:
        self.text, self.lookup = text, lookup
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TO_ASCII)))]  # a stack, with "" for the end

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def take(self, *choices: str) -> str:
        return self.tokens.pop() if self.next.lower() in choices else ""

    def error(self, cause: str) -> ModelError:
        shown = self.text if len(self.text) < _MAX_CHARACTERS_SHOWN else self.text[:_MAX_CHARACTERS_SHOWN] + "..."
        stop = "" if cause.endswith((".", "?")) else "."
        return ModelError(f"The formula {shown!r} cannot be read: {cause}{stop}")

    def unexpected(self) -> ModelError:
        fix = _FIXES.get(self.next, "Write every product with *, as in 2*beta*S")
        return self.error(f"{self.next!r} was not expected. {fix}")

    def closed(self, content: sympy.Basic) -> sympy.Basic:
        """`content`, once the bracket that follows it has been taken."""
        if not self.take(")"):
            raise self.unexpected() if self.next else self.error("a bracket is not closed")
        return content

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sympy.Add(*terms)

    def product(self) -> sympy.Expr:
        factors = [self.signed()]
        while operator := self.take("*", "/"):
            factors.append(self.signed() if operator == "*" else 1 / self.signed())
        return sympy.Mul(*factors)

    def signed(self) -> sympy.Expr:
        if sign := self.take("+", "-"):
            return self.signed() if sign == "+" else -self.signed()
        base = self.atom()
        if self.take("**", "^"):
            return self.power(base, self.signed())
        if re.fullmatch(_SUPERSCRIPT, self.next):
            return self.power(base, sympy.Integer(self.tokens.pop().translate(_FROM_SUPERSCRIPT)[:_MAX_EXACT_DIGITS]))
        return base

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        # SymPy works out 9**9**9 exactly, which would take hours.
        bits = max([1, *(max(abs(n.p), n.q).bit_length() for n in base.atoms(sympy.Rational))])
        if exponent.is_Number and exponent.is_finite and abs(exponent) * bits > _MAX_POWER_BITS:
            raise self.error("one of its powers is too large")
        return base**exponent

    def atom(self) -> sympy.Expr:
        if self.take("√"):
            return sympy.sqrt(self.atom())
        if self.take("("):
            return self.closed(self.sum())
        if re.fullmatch(_NUMBER, self.next):
            number = self.tokens.pop()
            is_exact = number.isdigit() and len(number) < _MAX_EXACT_DIGITS
            return sympy.Integer(number) if is_exact else sympy.Float(float(number))
        if self.next == "\\":
            raise self.unexpected()
        if not NAME.fullmatch(self.next):
            found = repr(self.next) if self.next else "the end"
            raise self.error(f"a number, a name or a bracket was expected, not {found}")
        name = self.tokens.pop()
        return self.call(name) if self.take("(") else self.lookup(name)

    def call(self, name: str) -> sympy.Expr:
        if name.lower() not in _CALLS:
            raise self.error(f"{name} is not a function. For a product write {name}*(...). {suggest(name, _CALLS)}")
        function, (fewest, most) = _CALLS[name.lower()]
        argument = self.piece if function is sympy.Piecewise else self.sum
        arguments = [argument()]
        while self.take(","):
            arguments.append(argument())
        if most is not None and not fewest <= len(arguments) <= most:
            raise self.error(f"{name} takes {_ARGUMENT_COUNTS[fewest, most]}")
        return self.closed(self.apply(name, function, *arguments))

    def apply(self, name: str, function: Callable[..., sympy.Basic], *arguments: object) -> sympy.Basic:
        try:
            return function(*arguments)
        except (ValueError, TypeError, ZeroDivisionError) as error:
            raise self.error(f"{name} cannot take these arguments ({error})") from None

    def piece(self) -> sympy.Tuple:
        if self.take("("):
            value = self.sum()
            if self.take(","):
                return self.closed(sympy.Tuple(value, self.condition()))
        raise self.error(f"Piecewise takes pairs of a value and a condition, as in {_PIECEWISE}")

    def condition(self) -> Boolean:
        alternatives = [self.all_of()]
        while self.take("or", "|"):
            alternatives.append(self.all_of())
        return sympy.Or(*alternatives)

    def all_of(self) -> Boolean:
        requirements = [self.comparison()]
        while self.take("and", "&"):
            requirements.append(self.comparison())
        return sympy.And(*requirements)

    def comparison(self) -> Boolean:
        if not self.starts_a_sum():
            if self.take("not", "~"):
                return sympy.Not(self.comparison())
            if self.take("("):
                return self.closed(self.condition())
            if word := self.take(*_TRUTH_VALUES):
                return _TRUTH_VALUES[word.lower()]
        left, comparisons = self.sum(), []
        while relation := self.take(*_RELATIONS):  # a chain, as in 10 < t < 20
            right = self.sum()
            comparisons.append(self.apply(relation, _RELATIONS[relation], left, right))
            left = right
        if not comparisons:
            raise self.error(f"a condition must be True or compare two values with {', '.join(_RELATIONS)}")
        return sympy.And(*comparisons)

    def starts_a_sum(self) -> bool:
        """Whether an operator follows the next word or bracket, as in (a + b) > c, or for a parameter called true."""
        depth = 0
        for position in range(len(self.tokens) - 1, 0, -1):
            depth += {"(": 1, ")": -1}.get(self.tokens[position], 0)
            if depth == 0:
                following = self.tokens[position - 1]
                if self.next.lower() in ("not", "~") and following in ("+", "-"):  # the sign of what is negated
                    return False
                return following in _OPERATORS or re.fullmatch(_SUPERSCRIPT, following) is not None
        return False
