"""Formulas written as text. The text is read by this grammar alone and is never run as Python.

value      = "if" condition ["then"] value "else" value | sum ["if" condition [","] ["else"] [value]]
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("**" | "^") signed | superscript]
atom       = number | name | name "(" argument {"," argument} ")" | "(" value ")" | "(" condition ")" | "√" atom
argument   = value, or in Piecewise "(" sum "," condition ")", or first in ifelse a condition
condition  = all_of {"or" all_of}
all_of     = comparison {"and" comparison}
comparison = "not" comparison | "(" condition ")" | "True" | "False" | sum relation sum {relation sum}

Readers of other notations, such as LaTeX and R, turn their text into these tokens and call `parse_tokens`.
"""

import operator
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import sympy
from sympy.logic.boolalg import Boolean

from compartments.errors import ModelError, suggest
from compartments.structure.functions import FUNCTIONS
from compartments.structure.names import NAME

Call: TypeAlias = tuple[Callable[..., sympy.Basic], tuple[int, int | None]]
"""A function, with the fewest and the most arguments that it takes."""


def _if_else(condition: Boolean, then: sympy.Expr, otherwise: sympy.Expr) -> sympy.Expr:
    return sympy.Piecewise((then, condition), (otherwise, True))


CALLS: dict[str, Call] = {
    **{root.__name__: (root, (1, 1)) for root in (sympy.sqrt, sympy.cbrt)},
    **{spelling: (row.sympy_class, row.arguments) for row in FUNCTIONS for spelling in row.spellings},
    "pow": (sympy.Pow, (2, 2)),
    "ifelse": (_if_else, (3, 3)),
}
_ARGUMENT_COUNTS = {(1, 1): "one argument", (1, 2): "one or two arguments", (2, 2): "two arguments"}
_RELATIONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}
_TRUTH_VALUES = {"true": sympy.true, "false": sympy.false}
_OPERATORS = {"+", "-", "*", "/", "**", "^", *_RELATIONS}
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
SUPERSCRIPT = "⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+"
_TOKEN = re.compile(rf"\s*({NUMBER}|{NAME.pattern}|\*\*|[<>=!]=|{SUPERSCRIPT}|\S)")
TO_ASCII = str.maketrans("·×⋅∗−–÷[]", "****--/()") | str.maketrans({"≤": "<=", "≥": ">=", "≠": "!="})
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
    return _parsed(text, lookup, _Parser.value)


def parse_condition(text: str, lookup: Callable[[str], sympy.Expr]) -> Boolean:
    """The same for a condition, such as "I > 1000 and t < 200"."""
    return _parsed(text, lookup, _Parser.condition)


def _parsed(text: str, lookup: Callable[[str], sympy.Expr], rule: Callable[["_Parser"], sympy.Basic]) -> sympy.Basic:
    if len(text) > _MAX_CHARACTERS:
        raise ModelError(f"The formula is {len(text):,} characters long. Keep it under {_MAX_CHARACTERS:,}.")
    shown = text if len(text) < _MAX_CHARACTERS_SHOWN else text[:_MAX_CHARACTERS_SHOWN] + "..."

    def error(cause: str, _: str) -> ModelError:
        return ModelError(f"The formula {shown!r} cannot be read: {cause}")

    return _whole(_Parser(_TOKEN.findall(text.translate(TO_ASCII)), lookup, error, {}), rule)


def parse_tokens(
    tokens: Sequence[str],
    lookup: Callable[[str], sympy.Expr],
    error: Callable[[str, str], ModelError],
    functions: Mapping[str, Call] | None = None,
) -> sympy.Expr:
    """The expression that `tokens` spell, which may call the user's own `functions`.

    `error` makes the exception from a cause and the token at fault, which is "" at the end.
    """
    return _whole(_Parser(tokens, lookup, error, functions or {}), _Parser.value)


def _whole(parser: "_Parser", rule: Callable[["_Parser"], sympy.Basic]) -> sympy.Basic:
    try:
        expression = rule(parser)
    except RecursionError:
        raise parser.error("its brackets are nested too deeply") from None
    if parser.next:
        raise parser.unexpected()
    return expression


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(
        self,
        tokens: Sequence[str],
        lookup: Callable[[str], sympy.Expr],
        make_error: Callable[[str, str], ModelError],
        functions: Mapping[str, Call],
    ) -> None:
        self.lookup, self.make_error, self.functions = lookup, make_error, functions
        self.tokens = ["", *reversed(tokens)]  # a stack, with "" for the end

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def take(self, *choices: str) -> str:
        return self.tokens.pop() if self.next.lower() in choices else ""

    def error(self, cause: str, token: str = "") -> ModelError:
        return self.make_error(cause if cause.endswith((".", "?")) else f"{cause}.", token or self.next)

    def unexpected(self) -> ModelError:
        fix = _FIXES.get(self.next, "Write every product with *, as in 2*beta*S")
        return self.error(f"{self.next!r} was not expected. {fix}")

    def closed(self, content: sympy.Basic) -> sympy.Basic:
        """`content`, once the bracket that follows it has been taken."""
        if not self.take(")"):
            raise self.unexpected() if self.next else self.error("a bracket is not closed")
        return content

    def value(self) -> sympy.Expr:
        if self.next.lower() == "if" and self.tokens[-2] not in ("", ")", ",", *_OPERATORS):
            self.tokens.pop()
            condition = self.condition()
            self.take("then")
            first = self.value()
            if not self.take("else"):
                raise self.error("this if has no else")
            return self.apply("if", _if_else, condition, first, self.value())
        first = self.sum()
        if not self.take("if"):
            return first
        pieces = [(first, self.condition())]
        if self.take(",") + self.take("else"):
            rest = self.value()
            pieces += rest.args if isinstance(rest, sympy.Piecewise) else [(rest, sympy.true)]
        return self.apply("if", sympy.Piecewise, *pieces)

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sympy.Add(*terms)

    def product(self) -> sympy.Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            factors.append(self.signed() if sign == "*" else 1 / self.signed())
        return sympy.Mul(*factors)

    def signed(self) -> sympy.Expr:
        if sign := self.take("+", "-"):
            return self.signed() if sign == "+" else -self.signed()
        base = self.atom()
        if self.take("**", "^"):
            return self.power(base, self.signed())
        if re.fullmatch(SUPERSCRIPT, self.next):
            return self.power(base, sympy.Integer(self.tokens.pop().translate(_FROM_SUPERSCRIPT)[:_MAX_EXACT_DIGITS]))
        return base

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
        # SymPy works out 9**9**9 exactly, which would take hours.
        bits = max([1, *(max(abs(n.p), n.q).bit_length() for n in base.atoms(sympy.Rational))])
        if _exceeds(exponent, _MAX_POWER_BITS / bits) or (exponent.is_number and _exceeds(base, sys.float_info.max)):
            raise self.error("one of its powers is too large")
        return self.apply("a power", operator.pow, base, exponent)

    def atom(self) -> sympy.Expr:
        if self.take("√"):
            return sympy.sqrt(self.atom())
        if self.take("("):
            if self.holds_a_condition():  # as a factor, it is 1 or 0
                return self.closed(self.apply("a condition", _if_else, self.condition(), 1, 0))
            return self.closed(self.value())
        if re.fullmatch(NUMBER, self.next):
            number = self.tokens.pop()
            is_exact = number.isdigit() and len(number) < _MAX_EXACT_DIGITS
            return sympy.Integer(int(number)) if is_exact else sympy.Float(float(number))
        if self.next == "\\":
            raise self.unexpected()
        if not NAME.fullmatch(self.next):
            found = repr(self.next) if self.next else "the end"
            raise self.error(f"a number, a name or a bracket was expected, not {found}")
        name = self.tokens.pop()
        return self.call(name) if self.take("(") else self.lookup(name)

    def call(self, name: str) -> sympy.Expr:
        found = self.functions.get(name) or CALLS.get(name.lower())
        if found is None:
            raise self.error(
                f"{name} is not a function. For a product write {name}*(...). {suggest(name, CALLS)}", name
            )
        function, (fewest, most) = found
        argument = self.piece if function is sympy.Piecewise else self.value
        arguments = [self.condition() if function is _if_else else argument()]
        while self.take(","):
            arguments.append(argument())
        if most is not None and not fewest <= len(arguments) <= most:
            raise self.error(f"{name} takes {_ARGUMENT_COUNTS.get((fewest, most), f'{most} arguments')}", name)
        if function is sympy.Pow:
            return self.closed(self.power(*arguments))
        if function in (sympy.exp, sympy.sinh, sympy.cosh) and _exceeds(arguments[0], _MAX_POWER_BITS):
            raise self.error("one of its powers is too large", name)
        return self.closed(self.apply(name, function, *arguments))

    def apply(self, name: str, function: Callable[..., sympy.Basic], *arguments: object) -> sympy.Basic:
        try:
            return function(*arguments)
        except ModelError:
            raise
        except (ValueError, TypeError, ArithmeticError, NotImplementedError) as error:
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

    def holds_a_condition(self) -> bool:
        """Whether the bracket that was just opened compares two values, other than after an if."""
        depth = 0
        for token in reversed(self.tokens):
            depth += {"(": 1, ")": -1}.get(token, 0)
            if depth < 0 or (depth == 0 and token.lower() in ("if", ",")):
                return False
            if depth == 0 and token in (*_RELATIONS, "&", "|"):
                return True
        return False

    def starts_a_sum(self) -> bool:
        """Whether an operator follows the next word or bracket, as in (a + b) > c, or for a parameter called true."""
        depth = 0
        for position in range(len(self.tokens) - 1, 0, -1):
            depth += {"(": 1, ")": -1}.get(self.tokens[position], 0)
            if depth == 0:
                following = self.tokens[position - 1]
                if self.next.lower() in ("not", "~") and following in ("+", "-"):  # the sign of what is negated
                    return False
                return following in _OPERATORS or re.fullmatch(SUPERSCRIPT, following) is not None
        return False


def _exceeds(value: sympy.Expr, limit: float) -> bool:
    """Whether a value is a finite number of more than this size."""
    size = abs(value.evalf()) if value.is_number else None
    return size is not None and size.is_Float and bool(size > limit)
