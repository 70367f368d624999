"""The statements of equations that are written as mathematics, in LaTeX or in plain text."""

import re
from collections.abc import Collection
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from compartments.io.notation.clauses import RELATIONS, Clause, clauses_of, is_word
from compartments.io.notation.formulas import GARBLED, NO_PDES, Translator
from compartments.io.notation.latex import is_latex, tokens_of
from compartments.io.notation.left_sides import Target, spelt, target_of, without_lead_in
from compartments.io.notation.names import Vocabulary, is_name, plain_name
from compartments.io.notation.tokens import (
    NO_ARRAYS,
    WHOLE,
    Kind,
    Reading,
    Statement,
    Token,
    Tokens,
    Unreadable,
    bracketed,
    split_at,
)
from compartments.io.notation.units import without_units
from compartments.io.odes.system import is_total_name
from compartments.structure.names import GREEK
from compartments.structure.parsing import CALLS

# These are matched against a left side as `spelt` writes it.
_LOOKS_LIKE_A_DERIVATIVE = re.compile(r"\\d?dot|\\frac ?d.* d|\bd.*/ ?d|\w'|\\partial|D[_^].*\(t\)|\(t\+1\)|_[tn]plus1")
_PARTIAL_BY_TIME = re.compile(r"\\partial ?t\b")
_DISCRETE_STEP = re.compile(r"\(t\+1\)|plus1")  # S(t+1), S_{n+1}
_FRACTIONAL_ORDER = re.compile(r"D[_^]|\^(α|alpha|q)")
_DERIVATIVE_WITHOUT_ITS_BAR = re.compile(r"d\w+ ?dt")  # dS dt

_ENDS_IN_A_STACKED_DERIVATIVE = re.compile(r"\bd\w+\s+dt$")  # dS, and dt on the next line
_LOOK_BACK = 80  # characters
_FIGURES = re.compile(r"[-\d.e*^{} ]+")  # 0.143, 2*10^{-5}
_GREEK_BEFORE_CAPITAL = re.compile(f"[{''.join(GREEK.values())}][A-Z]")  # βS
_SHORT_NAME = re.compile(r"[^\W\d](_[a-z\d]|[\d₀-₉]+)?")  # k, k_h, k1


class _Equation(NamedTuple):
    target: Target
    right: Tokens
    clause: Clause


def read_paper(text: str, given: Collection[str]) -> Reading:
    """The statements in LaTeX or plain text. `given` are the names that have values from elsewhere."""
    reading, vocabulary = Reading(), Vocabulary(given=given)
    translator = Translator(vocabulary, reading, is_latex(text))
    clauses = [clause for clause in clauses_of(tokens_of(text)) if clause.is_equation]
    equations = [equation for clause in clauses for equation in _equations(clause, text, vocabulary, reading)]
    _note_names([equation.target for equation in equations], vocabulary, reading)
    _note_style([right for target, right, _ in equations if target.kind is Kind.RATE], vocabulary)
    units: dict[str, Token] = {}
    for target, right, clause in equations:
        formula = partial(_formula, target, right, clause, translator, units)
        arguments = target.arguments if target.name in vocabulary.functions else ()
        reading.statements.append(Statement(target.kind, target.name, formula, arguments))
    return reading


def _equations(clause: Clause, text: str, vocabulary: Vocabulary, reading: Reading) -> list[_Equation]:
    """Each name that a clause sets, with the right side that it has: two for E(0) = R(0) = 0."""
    sides = split_at(clause.tokens, ("=",))
    left = without_lead_in(sides[0], clause.in_math)
    if not left:
        return []
    first = target_of(left, vocabulary)
    if _is_broken_derivative(left, text):
        raise Unreadable(GARBLED, left[0])
    if first is None:
        _refuse_other_derivatives(left)
        return _other_equation(left, sides[1], clause, vocabulary, reading)
    if first.kind is Kind.RATE and is_total_name(first.name) and _LOOKS_LIKE_A_DERIVATIVE.search(spelt(sides[1])):
        return []  # dN/dt = dS/dt + dI/dt
    targets, rest = [first], sides[1:]
    while len(rest) > 1:
        target = target_of(rest[0], vocabulary)
        if target is None or target.kind is Kind.RATE:
            break
        targets.append(target)
        rest = rest[1:]
    right, *further = rest
    if further and not _may_be_dropped(further, first, right):
        last_equals = next(token for token in reversed(clause.tokens) if token == "=")
        right = [*right, last_equals]  # which is refused, if the model needs it
    return [_Equation(target, right, clause) for target in targets]


def _is_broken_derivative(left: Tokens, text: str) -> bool:
    """Whether a left side is dS/dt without the bar of its fraction, as it is when copied from a PDF."""
    written = spelt(left)
    if written == "dt":
        so_far = text[max(0, left[0].start - _LOOK_BACK) : left[0].end]
        return _ENDS_IN_A_STACKED_DERIVATIVE.search(so_far) is not None
    return _DERIVATIVE_WITHOUT_ITS_BAR.fullmatch(written) is not None


def _may_be_dropped(further: list[Tokens], target: Target, right: Tokens) -> bool:
    """Whether the sides after the right one add nothing: the 0 of dS/dt = ... = 0, or the 0.143 of 1/7 = 0.143."""
    if target.kind is Kind.RATE:
        return further == [["0"]]
    return not any(map(is_name, right)) and all(_FIGURES.fullmatch("".join(side)) for side in further)


def _refuse_other_derivatives(left: Tokens) -> None:
    """Refuse a left side that is a rate of change, but not the first derivative of one name by time."""
    written = spelt(left)
    if "\\partial" in left:
        if _PARTIAL_BY_TIME.search(written):
            raise Unreadable(NO_PDES, left[0])
        return
    if not _LOOKS_LIKE_A_DERIVATIVE.search(written) or any(map(is_word, left)):
        return
    if _DISCRETE_STEP.search(written):
        cause = "steps in discrete time are not read. Write each as a rate, as in dS/dt = ..."
    elif _FRACTIONAL_ORDER.search(written):
        cause = "fractional derivatives are not read. Write each as dS/dt."
    elif "[" in left:
        cause = NO_ARRAYS
    elif "," in left:
        cause = NO_PDES
    else:
        cause = "the left side must be the first derivative of one compartment, such as dS/dt or S'."
    raise Unreadable(cause, left[0])


def _other_equation(
    left: Tokens, right: Tokens, clause: Clause, vocabulary: Vocabulary, reading: Reading
) -> list[_Equation]:
    """An equation whose left side is no name: a list of initial values, S + I + R = N, or one that is not read."""
    place = left[0]
    if _is_in_brackets(left) and _is_in_brackets(right):
        return _initial_values(left, right, clause, vocabulary)
    terms = [target_of(term, vocabulary) for term in split_at(left, ("+",))]
    is_sum_of_names = len(terms) > 1 and all(term and term.kind is Kind.DEFINITION for term in terms)
    if not is_sum_of_names:
        reading.unread.append(place.respelt(plain_name(spelt(left))))
        return []
    total = target_of(right, vocabulary)
    if total is not None:
        return [_Equation(total, left, clause)]
    difference = [*right, place.respelt("-"), *bracketed(left, place)]  # S + I + R = 1
    return [_Equation(Target(Kind.DEFINITION, place.respelt(WHOLE)), difference, clause)]


def _is_in_brackets(side: Tokens) -> bool:
    return side[:1] == ["("] and side[-1] == ")"


def _initial_values(left: Tokens, right: Tokens, clause: Clause, vocabulary: Vocabulary) -> list[_Equation]:
    """The equations in (S(0), I(0)) = (999, 1)."""
    targets = [target_of(part, vocabulary) for part in split_at(left[1:-1], (",",))]
    values = split_at(right[1:-1], (",",))
    if len(targets) != len(values):
        return []
    pairs = zip(targets, values, strict=True)
    return [_Equation(target, value, clause) for target, value in pairs if target and target.kind is Kind.INITIAL]


def _note_names(targets: list[Target], vocabulary: Vocabulary, reading: Reading) -> None:
    """Record which names are compartments, definitions and functions, and which is time."""
    states = [target for target in targets if target.kind is Kind.RATE]
    vocabulary.states.update(state.name for state in states)
    vocabulary.defined.update(target.name for target in targets if target.kind is not Kind.RATE)
    reading.time_names.update(state.time or "t" for state in states)
    if len(reading.time_names) > 1:
        other = next(state for state in states if state.time not in ("", "t"))
        raise Unreadable("the derivatives are by different variables. Use one for time throughout.", other.name)
    vocabulary.raised = {state.name for state in states if state.is_raised}
    vocabulary.varying = {target.name for target in targets if target.arguments}
    vocabulary.functions = {target.name for target in targets if set(target.arguments) - reading.time_names}


def _note_style(rates: list[Tokens], vocabulary: Vocabulary) -> None:
    """Record whether products go unwritten, and which short names stand alone."""
    pairs = [pair for tokens in rates for pair in pairwise(tokens)]
    has_names_side_by_side = any(_is_quantity(first) and _is_quantity(second) for first, second in pairs)
    has_stars = any(first == "*" for first, _ in pairs)
    has_joined_greek = any(_GREEK_BEFORE_CAPITAL.match(second) for _, second in pairs)
    vocabulary.has_implicit_products = has_names_side_by_side or has_joined_greek or not has_stars
    for tokens in rates:
        for index, token in enumerate(tokens):
            if token in GREEK or (_SHORT_NAME.fullmatch(token) and _stands_alone(tokens, index, vocabulary)):
                vocabulary.alone.add(plain_name(token))


def _is_quantity(token: Token) -> bool:
    return is_name(token) and token not in (*CALLS, "if", "else", "and", "or")


def _stands_alone(tokens: Tokens, index: int, vocabulary: Vocabulary) -> bool:
    """Whether a name has no script, and is no script itself unless it is a compartment's power."""
    before = "".join(tokens[max(index - 2, 0) : index]).removesuffix("{")
    is_power_of_state = before.endswith("^") and before[:-1] in vocabulary.states
    is_script = before.endswith(("_", "^")) and not is_power_of_state
    has_script = tokens[index + 1 : index + 2] in (["_"], ["^"])
    return not is_script and not has_script


def _formula(target: Target, right: Tokens, clause: Clause, translator: Translator, units: dict[str, Token]) -> Tokens:
    if clause.condition is not None:
        cause = "an equation with a condition beside it is not read. Write ifelse(t < 30, a, b), or use cases."
        raise Unreadable(NO_ARRAYS if clause.condition in ("i", "j", "k") else cause, clause.condition)
    if target.kind is not Kind.RATE:
        right = without_units(split_at(right, RELATIONS)[0], translator.vocabulary, units)  # S(0) = S_0 > 0
    if not right:
        raise Unreadable("the right side is missing.", target.name)
    tokens = translator.translate(right)
    return [*target.name.all_of("1", "/"), *bracketed(tokens, target.name)] if target.is_reciprocal else tokens
