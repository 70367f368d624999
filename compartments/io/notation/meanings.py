"""From statements to right-hand sides: which statements the model needs, and what each name means."""

import random
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial

import sympy

from compartments.errors import ModelError
from compartments.io.notation.tokens import WHOLE, Kind, Reading, Statement, Token, Unreadable
from compartments.io.odes.system import OdeSystem, is_total_name
from compartments.structure.parsing import Call, parse_tokens
from compartments.structure.symbols import time

_PI = sympy.Symbol("pi")
_CASE_TRIALS = 60
_MOST_CALLS = 1000  # of the text's own functions
_MOST_OPERATIONS = 5000  # in the result of one
_MOST_TOKENS = 20_000  # in one formula
_LONGEST_DOUBTFUL = 20  # characters in a left side; a longer one belongs to a derivation


class Meanings:
    """The right-hand sides of a text, with the definitions and initial values that they need."""

    def __init__(self, reading: Reading, given: Collection[str]) -> None:
        self.reading, self.given, self.calls = reading, given, 0
        self.statements: dict[tuple[Kind, str], list[Statement]] = defaultdict(list)
        for statement in reading.statements:
            self.statements[statement.kind, statement.name].append(statement)
        self.functions: dict[str, Call] = {
            s.name: (partial(self._call, s), (len(s.arguments), len(s.arguments)))
            for s in reading.statements
            if s.arguments
        }
        self.states = {str(name): None for kind, name in self.statements if kind is Kind.RATE}
        self.rates = {name: self._rate(self.statements[Kind.RATE, name]) for name in self.states}
        self.definitions: dict[str, sympy.Expr] = {}
        self.initial: dict[str, sympy.Expr] = {}
        self.sizes: dict[sympy.Symbol, sympy.Expr] = {}  # of totals that are also given as a number
        self.used: set[str] = set(self.states)
        self._define(list(self.rates.values()))
        self._close_totals()
        for name in sorted(self.states, key=lambda name: not is_total_name(name)):
            self._start(name)
        self._settle_pi()
        self._doubt_unread()

    def _parse(self, statement: Statement, bound: Mapping[str, sympy.Expr] | None = None) -> sympy.Expr:
        tokens = statement.formula()
        if len(tokens) > _MOST_TOKENS:
            raise Unreadable("this formula is too long. Name its parts in definitions.", statement.name)

        def lookup(name: str) -> sympy.Expr:
            if bound and name in bound:
                return bound[name]
            if name in self.functions:  # a function of the state, named without its arguments
                function = self.statements[Kind.DEFINITION, name][0]
                return self._call(function, *map(lookup, function.arguments))
            is_time = name in self.reading.time_names and name not in self.states
            return time if is_time else sympy.Symbol(str(name))

        def error(cause: str, token: str) -> ModelError:
            return Unreadable(cause, token if isinstance(token, Token) else (tokens or [statement.name])[-1])

        formula = parse_tokens(tokens, lookup, error, self.functions)
        formula = formula.xreplace({cases: _completed(cases) for cases in formula.atoms(sympy.Piecewise)})
        if formula.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I):
            raise Unreadable("this is no finite real number. Look for a division by zero.", statement.name)
        if any(pieces.args[-1].cond != sympy.true for pieces in formula.atoms(sympy.Piecewise)):
            raise Unreadable("these cases may not cover everything. End them with otherwise or else.", statement.name)
        return formula

    def _call(self, function: Statement, *arguments: sympy.Expr) -> sympy.Expr:
        self.calls += 1
        if self.calls > _MOST_CALLS or sum(map(sympy.count_ops, arguments)) > _MOST_OPERATIONS:
            raise Unreadable("this function is called too often, or calls itself. Write it out.", function.name)
        if len(self.statements[Kind.DEFINITION, function.name]) > 1:
            raise Unreadable(f"{function.name} is defined more than once. Keep one definition.", function.name)
        return self._parse(function, dict(zip(function.arguments, arguments, strict=True)))

    def _rate(self, statements: list[Statement]) -> sympy.Expr:
        first, *repeats = [(statement, self._parse(statement)) for statement in statements]
        return self._agreed([first, *(pair for pair in repeats if pair[1] != 0)])  # = 0 seeks an equilibrium

    def _agreed(self, formulas: list[tuple[Statement, sympy.Expr]]) -> sympy.Expr:
        """The one formula that all these statements give."""
        for statement, formula in formulas[1:]:
            if not OdeSystem({}, {}, {}).are_equal([formulas[0][1]], [formula]):
                fix = "Give one system at a time" if statement.kind is Kind.RATE else "Keep one, or give it in values"
                cause = f"{statement.name} has another {statement.kind.value} before this one, and they differ. {fix}."
                raise Unreadable(cause, statement.name)
        return formulas[0][1]

    def _readable(self, kind: Kind, name: str) -> Iterator[tuple[Statement, sympy.Expr]]:
        for statement in self.statements.get((kind, name), []):
            try:
                yield statement, self._parse(statement)
            except Unreadable as error:
                if not statement.is_optional:
                    raise
                self.reading.doubts.append(Unreadable(f"{name} is left with no value, since {error}", error.token))

    def _has_state(self, formula: sympy.Expr) -> bool:
        return any(symbol.name in self.states for symbol in formula.free_symbols)

    def _define(self, waiting: list[sympy.Expr]) -> None:
        """Read the definition of each name that these formulas reach."""
        for formula in waiting:
            for name in sorted({symbol.name for symbol in formula.free_symbols - {time}} - self.used):
                self.used.add(name)
                if name.endswith("_at_0"):
                    found = list(self._readable(Kind.INITIAL, name.removesuffix("_at_0")))
                else:
                    found = [] if name in self.given else list(self._readable(Kind.DEFINITION, name))
                varying = [pair for pair in found if self._has_state(pair[1])]
                if varying and len(varying) < len(found):  # N = S + I + R, and also N = 1000
                    self.sizes[sympy.Symbol(name)] = next(pair[1] for pair in found if pair not in varying)
                if found:
                    self.definitions[name] = self._agreed(varying or found)
                    waiting.append(self.definitions[name])

    def _close_totals(self) -> None:
        """Use a total to give the one class that has no equation, as R = N - S - I."""
        totals = {name: None for kind, name in self.statements if kind is Kind.DEFINITION}
        for name in (name for name in totals if name == WHOLE or is_total_name(name)):
            for statement in self.statements[Kind.DEFINITION, name]:
                with suppress(Unreadable):  # one that the model needs has been read already
                    formula = self._parse(statement)
                    self._close(name, formula if name == WHOLE else sympy.Symbol(str(name)) - formula)

    def _close(self, total: str, zero: sympy.Expr) -> None:
        members = [-term for term in sympy.Add.make_args(zero) if (-term).is_Symbol]
        missing = [m for m in members if m.name not in (*self.states, *self.definitions, *self.given)]
        missing = [m for m in missing if (Kind.DEFINITION, m.name) not in self.statements]
        if len(missing) != 1 or not self._has_state(zero) or len(members) != len(zero.args) - 1:
            return
        name = missing[0].name
        self.definitions.pop(total, None)
        if (size := self.sizes.pop(sympy.Symbol(total), None)) is not None:
            self.definitions[total] = size
        self.definitions[name] = zero + missing[0]
        self.reading.constants.add(total)
        self.reading.notes.append(f"{name} has no equation, so it is taken to be {self.definitions[name]}.")
        self._define([self.definitions[name], *([] if size is None else [size])])

    def _start(self, name: str) -> None:
        """Find a compartment's initial value: S(0), or failing that a constant S, S_0 or S0."""
        plain = list(self._readable(Kind.DEFINITION, name)) if name not in self.given else []
        if varying := [pair for pair in plain if self._has_state(pair[1]) and is_total_name(name)]:
            self.definitions[name] = self._agreed(varying)
            self.sizes |= {sympy.Symbol(name): pair[1] for pair in plain if pair not in varying}
            self._define([self.definitions[name]])
            return
        if name in self.given:
            return
        found = list(self._readable(Kind.INITIAL, name)) or plain
        spellings = [s for s in (f"{name}_0", f"{name}0") if s not in self.used or s in self.initial_names()]
        if not found and name != "R":  # R_0 is the reproduction number
            found = [pair for spelling in spellings for pair in self._readable(Kind.DEFINITION, spelling)]
        if found:
            formula = self._agreed(found).xreplace(self.sizes)
            starts = {s: sympy.Symbol(s.name.removesuffix("_at_0")) for s in formula.free_symbols}
            self.initial[name] = formula.xreplace(
                {s: plain for s, plain in starts.items() if plain.name in self.states}
            )
            self._define([self.initial[name]])

    def initial_names(self) -> set[str]:
        """The names that initial values use."""
        return {symbol.name for formula in self.initial.values() for symbol in formula.free_symbols}

    def _settle_pi(self) -> None:
        """Make pi the number inside a cosine or a root. Elsewhere it is a parameter, such as recruitment."""
        groups = (self.rates, self.definitions, self.initial)
        formulas = [formula for group in groups for formula in group.values()]
        calls = {call for formula in formulas for call in formula.atoms(sympy.cos, sympy.sin, sympy.tan)}
        if "pi" not in self.given and "pi" not in self.definitions:
            calls |= {
                root
                for formula in formulas
                for root in formula.atoms(sympy.Pow)
                if root.exp.is_Rational and root.exp.q == 2
            }
            for name in {symbol.name for call in calls for symbol in call.free_symbols} & self.definitions.keys():
                self.definitions[name] = self.definitions[name].xreplace({_PI: sympy.pi})
        numeric = {call: call.xreplace({_PI: sympy.pi}) for call in calls if call.has(_PI)}
        for group in groups:
            group.update({name: formula.xreplace(numeric) for name, formula in group.items()})

    def _doubt_unread(self) -> None:
        """Warn of an equation that was passed over, if it may have been meant to define a parameter."""
        lacking = self.used - {*self.states, *self.definitions, *self.given}
        for left in self.reading.unread:
            if len(left) < _LONGEST_DOUBTFUL and lacking & set(re.findall(r"\w+", left)):
                self.reading.doubts.append(
                    Unreadable("this equation is not used, as its left side is not one name.", left)
                )


def _completed(cases: sympy.Piecewise) -> sympy.Expr:
    """Cases whose last is made `else`, if together they cover all that is not negative, as t < 30 and t >= 30 do."""
    *earlier, (value, last) = cases.args
    if last == sympy.true:
        return cases
    covered = sympy.Or(*(condition for _, condition in cases.args))
    edges = sorted({1.0, 2.0, *(abs(float(number)) for number in covered.atoms(sympy.Number))})
    levels = [sympy.Float(edge * scale) for edge in edges for scale in (0.99, 1, 1.01)]
    rng, symbols = random.Random(0), sorted(covered.free_symbols, key=str)
    with suppress(TypeError):  # a comparison with no real number
        if all(covered.xreplace({s: rng.choice(levels) for s in symbols}) == sympy.true for _ in range(_CASE_TRIALS)):
            early = {time >= 0: sympy.true, sympy.Le(0, time): sympy.true}
            return sympy.Piecewise(*((level, when.xreplace(early)) for level, when in earlier), (value, True))
    return cases
