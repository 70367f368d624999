"""What the left side of an equation names: a derivative, an initial value or a definition."""

import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import pairwise

from compartments.io.notation.clauses import OPERATORS, is_word, word_of
from compartments.io.notation.names import Vocabulary, is_name, label_of, plain_name, script_at
from compartments.io.notation.tokens import (
    Kind,
    Token,
    Tokens,
)
from compartments.structure.names import NAME

# A left side is matched as one string, in which each script is _label or ^label and no brace is left.
_NAME = r"(?P<name>[^\W\d]\w*(?:\^\w+)?)"
_OF_TIME = r"(?:\((?P<of>\w+)\))?"
_BY = r"d(?P<by>t|T|τ|tau|s|time)"
_DERIVATIVES = [
    re.compile(rf"\\frac ?d ?\(?{_NAME}{_OF_TIME}\)? {_BY}"),  # \frac{dS}{dt}
    re.compile(rf"\(?d ?[(\[]?{_NAME}{_OF_TIME}[)\]]? ?(?:/|\\over) ?\(?{_BY}\)?"),  # dS/dt
    re.compile(rf"(?:\\frac ?d |\(?d ?(?:/|\\over) ?){_BY}\)? ?[(\[]?{_NAME}{_OF_TIME}[)\]]?"),  # d/dt S
    re.compile(rf"\\(?:dv|odv|od|diff|deriv|derivative) ?{_NAME}{_OF_TIME} (?P<by>\w+)"),  # \dv{S}{t}
    re.compile(rf"\\dot ?{_NAME}{_OF_TIME}"),  # \dot S
    re.compile(rf"{_NAME}'{_OF_TIME}"),  # S'
]
_INITIAL_VALUE = re.compile(rf"{_NAME}\((?:0|t_?0|t=0)\)")  # S(0)
_RECIPROCAL = re.compile(rf"(?:1/|\\frac1 ){_NAME}")  # 1/gamma
_DEFINITION = re.compile(rf"{_NAME}(?:\((?P<arguments>[\w,]+)\))?")  # beta, f(S, I)
_LONGEST_LEFT_SIDE = 60  # tokens

_LIST_MARK = re.compile(r"(?:[-*>|]|\(?\d+[a-z]?[.)]+|\(\d+\.\d+\))")  # -, 1., (2a), (2.1)
_ENDS_IN_DT = re.compile("d[tT]$")
_DOTTED_LETTER = re.compile(r"^(\w)\u0307")  # Ṡ, as a letter and a combining dot
_ACCENTED_NAME = re.compile(r"\\(tilde|hat|bar)([^\W_]+(?:_[^\W_]+)?)")
_PRIME_BEFORE_SCRIPTS = re.compile(r"'((?:[_^]\w+)+)")  # S'_h
_SUPERSCRIPT_BEFORE_SUBSCRIPT = re.compile(r"(\^[^\W_]+)(_\w+)")  # S^a_h


@dataclass(frozen=True)
class Target:
    """What the left side of an equation names."""

    kind: Kind
    name: Token
    time: str = ""  # the variable of a derivative, if it is written
    arguments: tuple[str, ...] = ()
    is_raised: bool = False  # whether the name has a superscript
    is_reciprocal: bool = False  # as in 1/gamma = 10


def target_of(left: Tokens, vocabulary: Vocabulary) -> Target | None:
    """What a left side names, or None if it is anything but one name."""
    if not left or len(left) > _LONGEST_LEFT_SIDE:
        return None
    written = spelt(left)

    def target(kind: Kind, match: re.Match[str]) -> Target:
        spelling = vocabulary.spelling(plain_name(match["name"].replace("^", "_")))
        return Target(kind, left[0].respelt(spelling), is_raised="^" in match["name"])

    for pattern in _DERIVATIVES:
        match = pattern.fullmatch(written)
        if match and match["of"] != "0" and not _is_product(left, match["name"]):
            time = match.groupdict().get("by") or match["of"] or ""
            return replace(target(Kind.RATE, match), time=plain_name(time))
    if _is_product(left, written):
        return None
    if match := _INITIAL_VALUE.fullmatch(written):
        return target(Kind.INITIAL, match)
    if match := _RECIPROCAL.fullmatch(written):
        return replace(target(Kind.DEFINITION, match), is_reciprocal=True)
    if match := _DEFINITION.fullmatch(written):
        arguments = tuple(plain_name(match["arguments"]).split(",")) if match["arguments"] else ()
        if all(NAME.fullmatch(name) for name in (match["name"].replace("^", "_"), *arguments)):
            return replace(target(Kind.DEFINITION, match), arguments=arguments)
    return None


def _is_product(left: Tokens, name: str) -> bool:
    """Whether what would be taken for one name is two, with a space between them."""
    return any(is_name(a) and is_name(b) and a != "d" and word_of(a) + word_of(b) in name for a, b in pairwise(left))


def without_lead_in(left: Tokens, in_math: bool) -> Tokens:
    """A left side without the words, bullet or number before it."""
    for index in reversed(range(len(left) - 1)):
        if _ends_lead_in(left, index, in_math):
            return left[index + 1 :]
    for size in (3, 2, 1):
        if len(left) > size and _LIST_MARK.fullmatch("".join(left[:size])) and left[size].start > left[size - 1].end:
            return left[size:]
    return left


def _ends_lead_in(left: Tokens, index: int, in_math: bool) -> bool:
    """Whether a token is a word of prose, which a space parts from the rest of the left side."""
    token, following = left[index], left[index + 1]
    is_upright = token != word_of(token)
    if not is_word(token) or (in_math and not is_upright):
        return False
    is_script = any(before in ("_", "^") for before in left[max(index - 2, 0) : index])
    return not is_script and following.start > token.end and following not in (*OPERATORS, "}", "(", "'")


def spelt(tokens: Tokens) -> str:
    """A left side as one string, with a space between a command's arguments."""
    tokens, text, index = list(tokens), "", 0
    while index < len(tokens):
        token = tokens[index]
        if token in ("_", "^") and index + 1 < len(tokens):
            label, index = _script_label(tokens, index + 1)
            text += "'" if label == "prime" else token + label
            continue
        if token == "{" and index > 0 and tokens[index - 1] == "}":
            text += " "
        elif token not in ("{", "}"):
            text += word_of(token)
        index += 1
    return _with_marks_in_order(text)


def _script_label(tokens: Tokens, index: int) -> tuple[str, int]:
    """The label of the script at `index`, and the index after it. A formula ends in ?, so that it makes no name."""
    if tokens[index].isalnum() and not _ENDS_IN_DT.search(tokens[index]):
        script, index = [tokens[index]], index + 1
    else:
        script, index = script_at(tokens, index)
    if label := label_of(script):
        return label, index
    return re.sub(r"\W", "", "".join(script).replace("+", "plus")) + "?", index


def _with_marks_in_order(text: str) -> str:
    """One spelling for a name's marks: a dot before it, and then its subscript, accent, superscript and prime."""
    text = _DOTTED_LETTER.sub(r"\\dot \1", unicodedata.normalize("NFD", text))
    text = _ACCENTED_NAME.sub(r"\2_\1", unicodedata.normalize("NFC", text))
    text = _PRIME_BEFORE_SCRIPTS.sub(r"\1'", text)
    return _SUPERSCRIPT_BEFORE_SUBSCRIPT.sub(r"\2\1", text)
