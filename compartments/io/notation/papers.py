"""The statements of equations that are written as mathematics, in LaTeX or in plain text."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from compartments.io.notation.clauses import OPERATORS, RELATIONS, Clause, clauses_of, is_word, word_of
from compartments.io.notation.formulas import GARBLED, NO_PDES, Translator
from compartments.io.notation.latex import is_latex, tokens_of
from compartments.io.notation.names import Vocabulary, is_name, label_of, plain_name, script_at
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
from compartments.io.odes.system import is_total_name
from compartments.structure.names import GREEK, NAME
from compartments.structure.parsing import CALLS, NUMBER

# A left side is matched as one string, in which each script is _label or ^label and no brace is left.
_X = r"(?P<name>[^\W\d]\w*(?:\^\w+)?)"
_OF_TIME = r"(?:\((?P<of>\w+)\))?"
_BY = r"d(?P<by>t|T|τ|tau|s|time)"
_DERIVATIVES = [
    re.compile(pattern)
    for pattern in (
        rf"\\frac ?d ?\(?{_X}{_OF_TIME}\)? {_BY}",
        rf"\(?d ?[(\[]?{_X}{_OF_TIME}[)\]]? ?(?:/|\\over) ?\(?{_BY}\)?",
        rf"(?:\\frac ?d |\(?d ?(?:/|\\over) ?){_BY}\)? ?[(\[]?{_X}{_OF_TIME}[)\]]?",
        rf"\\(?:dv|odv|od|diff|deriv|derivative) ?{_X}{_OF_TIME} (?P<by>\w+)",
        rf"\\dot ?{_X}{_OF_TIME}",
        rf"{_X}'{_OF_TIME}",
    )
]
_LOOKS_LIKE_A_DERIVATIVE = re.compile(r"\\d?dot|\\frac ?d.* d|\bd.*/ ?d|\w'|\\partial|D[_^].*\(t\)|\(t\+1\)|_[tn]plus1")
_LONGEST_LEFT_SIDE = 60  # tokens
_LIST_MARK = re.compile(r"(?:[-*>|]|\(?\d+[a-z]?[.)]+|\(\d+\.\d+\))")
_TIME_UNIT = re.compile(r"(?i)(?<![a-z])(hour|day|week|month|year|yr)s?\b")
_MULTIPLIERS = re.compile(r"(?i)hundred|thousand|[mb]illion|lakh|crore|percent|cent\b|times|plus|minus|over")


@dataclass(frozen=True)
class _Target:
    """What the left side of an equation names."""

    kind: Kind
    name: Token
    time: str = ""
    arguments: tuple[str, ...] = ()
    is_raised: bool = False
    is_reciprocal: bool = False


def read_paper(text: str, given: Collection[str]) -> Reading:
    """The statements in LaTeX or plain text. `given` are the names that have values from elsewhere."""
    reading, vocabulary = Reading(), Vocabulary(given=given)
    translator = Translator(vocabulary, reading, is_latex(text))
    clauses = [clause for clause in clauses_of(tokens_of(text)) if clause.is_equation]
    equations = [equation for clause in clauses for equation in _equations(clause, text, vocabulary, reading)]
    for target, _, _ in equations:
        (vocabulary.states if target.kind is Kind.RATE else vocabulary.defined).add(target.name)
        if target.kind is Kind.RATE:
            reading.time_names.add(target.time or "t")
    if len(reading.time_names) > 1:
        other = [target for target, _, _ in equations if target.kind is Kind.RATE and target.time not in ("", "t")]
        raise Unreadable("the derivatives are by different variables. Use one for time throughout.", other[0].name)
    vocabulary.raised = {target.name for target, _, _ in equations if target.is_raised and target.kind is Kind.RATE}
    vocabulary.varying = {target.name for target, _, _ in equations if target.arguments}
    vocabulary.functions = {target.name for target, _, _ in equations if set(target.arguments) - reading.time_names}
    _note_style([right for target, right, _ in equations if target.kind is Kind.RATE], vocabulary)
    units: dict[str, Token] = {}
    for target, right, clause in equations:
        formula = partial(_formula, target, right, clause, translator, units)
        arguments = target.arguments if target.name in vocabulary.functions else ()
        reading.statements.append(Statement(target.kind, target.name, formula, arguments))
    return reading


def _equations(
    clause: Clause, text: str, vocabulary: Vocabulary, reading: Reading
) -> list[tuple[_Target, Tokens, Clause]]:
    """Each name that a clause sets, with the right side that it has: two for E(0) = R(0) = 0."""
    sides = split_at(clause.tokens, ("=",))
    left = _without_lead_in(sides[0], clause.in_math)
    if not left:
        return []
    written = _spelt(left)
    first = _target(left, vocabulary)
    if (
        written == "dt"
        and re.search(r"\bd\w+\s+dt$", text[max(0, left[0].start - 80) : left[0].end])
        or re.fullmatch(r"d\w+ ?dt", written)
    ):
        raise Unreadable(GARBLED, left[0])
    if first is None:
        return _other_equation(left, sides, clause, vocabulary, reading)
    if first.kind is Kind.RATE and is_total_name(first.name) and _LOOKS_LIKE_A_DERIVATIVE.search(_spelt(sides[1])):
        return []  # dN/dt = dS/dt + dI/dt
    targets, rest = [first], sides[1:]
    while len(rest) > 1 and (target := _target(rest[0], vocabulary)) is not None and target.kind is not Kind.RATE:
        targets.append(target)
        rest = rest[1:]
    is_rounded = all(re.fullmatch(r"[-\d.e*^{} ]+", "".join(side)) for side in rest[1:])  # 1/7 = 0.143
    is_rounded = is_rounded and first.kind is not Kind.RATE and not any(map(is_name, rest[0]))
    right = rest[0]
    if len(rest) > 1 and not is_rounded:
        is_label = len(rest) == 2 and first.kind is Kind.RATE and (len(rest[1]) == 1 and rest[1] == ["0"])
        right = right if is_label else [*right, next(t for t in reversed(clause.tokens) if t == "=")]
    return [(target, right, clause) for target in targets]


def _other_equation(
    left: Tokens, sides: list[Tokens], clause: Clause, vocabulary: Vocabulary, reading: Reading
) -> list[tuple[_Target, Tokens, Clause]]:
    """An equation whose left side is no name: S + I + R = N, a list of initial values, or one that is not read."""
    written = _spelt(left)
    if "\\partial" in left and re.search(r"\\partial ?t\b", written):
        raise Unreadable(NO_PDES, left[0])
    if _LOOKS_LIKE_A_DERIVATIVE.search(written) and "\\partial" not in left and not any(map(is_word, left)):
        if re.search(r"\(t\+1\)|plus1", written):
            raise Unreadable("steps in discrete time are not read. Write each as a rate, as in dS/dt = ...", left[0])
        if re.search(r"D[_^]|\^(α|alpha|q)", written):
            raise Unreadable("fractional derivatives are not read. Write each as dS/dt.", left[0])
        cause = "the left side must be the first derivative of one compartment, such as dS/dt or S'."
        raise Unreadable(NO_ARRAYS if "[" in left else NO_PDES if "," in left else cause, left[0])
    if left[0] == "(" and left[-1] == ")" and sides[1][:1] == ["("] and sides[1][-1] == ")":
        targets = [_target(part, vocabulary) for part in split_at(left[1:-1], (",",))]
        values = split_at(sides[1][1:-1], (",",))
        pairs = zip(targets, values, strict=True) if len(targets) == len(values) else []
        return [(target, value, clause) for target, value in pairs if target and target.kind is Kind.INITIAL]
    parts = [_target(part, vocabulary) for part in split_at(left, ("+",))]
    if len(parts) > 1 and all(part and part.kind is Kind.DEFINITION for part in parts):
        total = _target(sides[1], vocabulary)
        if total is not None:
            return [(total, left, clause)]
        return [
            (
                _Target(Kind.DEFINITION, left[0].respelt(WHOLE)),
                [*sides[1], left[0].respelt("-"), *bracketed(left, left[0])],
                clause,
            )
        ]
    reading.unread.append(left[0].respelt(plain_name(written)))
    return []


def _without_lead_in(left: Tokens, in_math: bool) -> Tokens:
    """A left side without the words, bullet or number before it."""
    words = [
        index for index, token in enumerate(left[:-1]) if is_word(token) and (not in_math or token != word_of(token))
    ]
    for index in reversed(words):
        following = left[index + 1]
        is_script = "_" in left[max(index - 2, 0) : index] or "^" in left[max(index - 2, 0) : index]
        if not is_script and following.start > left[index].end and following not in (*OPERATORS, "}", "(", "'"):
            return left[index + 1 :]
    for size in (3, 2, 1):
        if len(left) > size and _LIST_MARK.fullmatch("".join(left[:size])) and left[size].start > left[size - 1].end:
            return left[size:]
    return left


def _spelt(tokens: Tokens) -> str:
    """A left side as one string, with a space between a command's arguments."""
    tokens, text, index = list(tokens), "", 0
    while index < len(tokens):
        token = tokens[index]
        if token in ("_", "^") and index + 1 < len(tokens):
            is_whole = tokens[index + 1].isalnum() and not re.search("d[tT]$", tokens[index + 1])
            script, index = (tokens[index + 1 : index + 2], index + 2) if is_whole else script_at(tokens, index + 1)
            label = label_of(script) or re.sub(r"\W", "", "".join(script).replace("+", "plus")) + "?"
            text += "'" if label == "prime" else token + label
            continue
        if token == "{" and tokens[index - 1] == "}" and index:
            text += " "
        elif token not in ("{", "}"):
            text += word_of(token)
        index += 1
    text = unicodedata.normalize("NFD", text)
    text = re.sub(r"^(\w)\u0307", r"\\dot \1", text)  # Ṡ
    text = re.sub(r"\\(tilde|hat|bar)([^\W_]+(?:_[^\W_]+)?)", r"\2_\1", unicodedata.normalize("NFC", text))
    text = re.sub(r"'((?:[_^]\w+)+)", r"\1'", text)  # S'_h
    return re.sub(r"(\^[^\W_]+)(_\w+)", r"\2\1", text)


def _target(left: Tokens, vocabulary: Vocabulary) -> _Target | None:
    if not left or len(left) > _LONGEST_LEFT_SIDE:
        return None
    written = _spelt(left)

    def target(kind: Kind, name: str, **fields: object) -> _Target:
        spelling = vocabulary.spelling(plain_name(name.replace("^", "_")))
        return _Target(kind, left[0].respelt(spelling), is_raised="^" in name, **fields)  # type: ignore[arg-type]

    for pattern in _DERIVATIVES:
        match = pattern.fullmatch(written)
        if match and match["of"] != "0" and not _is_product(left, match["name"]):
            return target(Kind.RATE, match["name"], time=plain_name(match.groupdict().get("by") or match["of"] or ""))
    if _is_product(left, written):
        return None
    if match := re.fullmatch(rf"{_X}\((?:0|t_?0|t=0)\)", written):
        return target(Kind.INITIAL, match["name"])
    if match := re.fullmatch(rf"(?:1/|\\frac1 ){_X}", written):
        return target(Kind.DEFINITION, match["name"], is_reciprocal=True)
    match = re.fullmatch(rf"{_X}(?:\((?P<arguments>[\w,]+)\))?", written)
    arguments = tuple(plain_name(match["arguments"]).split(",")) if match and match["arguments"] else ()
    if match and all(map(NAME.fullmatch, arguments)) and NAME.fullmatch(match["name"].replace("^", "_")):
        return target(Kind.DEFINITION, match["name"], arguments=arguments)
    return None


def _is_product(left: Tokens, name: str) -> bool:
    """Whether what would be taken for one name is two, with a space between them."""
    pairs = zip(left, left[1:], strict=False)
    return any(is_name(a) and is_name(b) and a != "d" and word_of(a) + word_of(b) in name for a, b in pairs)


def _note_style(rates: list[Tokens], vocabulary: Vocabulary) -> None:
    """Record whether products go unwritten, and which short names stand alone."""
    pairs = [pair for tokens in rates for pair in zip(tokens, tokens[1:], strict=False)]
    keywords = (*CALLS, "if", "else", "and", "or")
    is_implicit = any(is_name(a) and is_name(b) and a not in keywords and b not in keywords for a, b in pairs)
    vocabulary.has_implicit_products = (
        is_implicit
        or not any(a == "*" for a, _ in pairs)
        or any(re.match(f"[{''.join(GREEK.values())}][A-Z]", b) for _, b in pairs)
    )
    for tokens in rates:
        for index, token in enumerate(tokens):
            before = "".join(tokens[max(index - 2, 0) : index]).removesuffix("{")
            is_script = before.endswith(("_", "^")) and not (before[:-1] in vocabulary.states and before[-1] == "^")
            is_stem = tokens[index + 1 : index + 2] in (["_"], ["^"])
            if not is_script and not is_stem and re.fullmatch(r"[^\W\d](_[a-z\d]|[\d₀-₉]+)?", token) or token in GREEK:
                vocabulary.alone.add(plain_name(token))


def _formula(target: _Target, right: Tokens, clause: Clause, translator: Translator, units: dict[str, Token]) -> Tokens:
    if clause.condition is not None:
        cause = "an equation with a condition beside it is not read. Write ifelse(t < 30, a, b), or use cases."
        raise Unreadable(NO_ARRAYS if clause.condition in ("i", "j", "k") else cause, clause.condition)
    if target.kind is not Kind.RATE:
        right = _without_units(split_at(right, RELATIONS)[0], translator, units)  # S(0) = S_0 > 0
    if not right:
        raise Unreadable("the right side is missing.", target.name)
    tokens = translator.translate(right)
    return [*target.name.all_of("1", "/"), *bracketed(tokens, target.name)] if target.is_reciprocal else tokens


def _without_units(right: Tokens, translator: Translator, units: dict[str, Token]) -> Tokens:
    """A number without the unit or the words after it, and without commas between its thousands."""
    if len(right) > 3 and re.fullmatch(NUMBER, right[0]) and right[1:3] == ["x", "10"]:
        right = [right[0], right[1].respelt("*"), *right[2:]]
    cut = next((i for i, token in enumerate(right) if is_name(token) and token.lower() not in CALLS), len(right))
    number, words = right[:cut], right[cut:]
    if words and (translator.vocabulary.knows(word_of(words[0])) or not is_word(words[0]) or not number):
        return right
    text = " ".join(map(word_of, words))
    if words and number[-1] in OPERATORS and not (number[-1] == "/" and _TIME_UNIT.match(text)):
        return right
    if _MULTIPLIERS.match(text) or re.match(r"per (\d|hundred|thousand|[mb]illion|cent)", text):
        raise Unreadable("write this number in figures alone.", words[0])
    if unit := _TIME_UNIT.search(text):
        units.setdefault(unit[1].lower().replace("yr", "year"), words[0])
        if len(units) > 1:
            cause = f"values are given by the {' and by the '.join(units)}, and units are not converted. Use one."
            raise Unreadable(cause, words[0])
    while words and number and number[-1] in ("/", "(", "["):
        number = number[:-1]
    digits = "".join(number).replace("{,}", ",")
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", digits):
        return number[0].all_of(digits.replace(",", ""))
    return number
