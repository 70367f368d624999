"""A value as prose gives it, such as "0.3 per day" or "1,000 people"."""

import re

from compartments.io.notation.clauses import OPERATORS, is_word, word_of
from compartments.io.notation.names import Vocabulary, is_name
from compartments.io.notation.tokens import (
    Token,
    Tokens,
    Unreadable,
)
from compartments.structure.parsing import CALLS, NUMBER

_TIME_UNIT = re.compile(r"(?i)(?<![a-z])(hour|day|week|month|year|yr)s?\b")
_MULTIPLIERS = re.compile(r"(?i)hundred|thousand|[mb]illion|lakh|crore|percent|cent\b|times|plus|minus|over")
_PER_NUMBER = re.compile(r"per (\d|hundred|thousand|[mb]illion|cent)")
_GROUPED_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?")


def without_units(right: Tokens, vocabulary: Vocabulary, units: dict[str, Token]) -> Tokens:
    """A number without the unit or the words after it, and without commas between its thousands.

    A formula is given back whole. `units` gathers the text's units of time, of which there may be only one.
    """
    if len(right) > 3 and re.fullmatch(NUMBER, right[0]) and right[1:3] == ["x", "10"]:  # 2 x 10^5
        right = [right[0], right[1].respelt("*"), *right[2:]]
    cut = next((i for i, token in enumerate(right) if is_name(token) and token.lower() not in CALLS), len(right))
    number, words = right[:cut], right[cut:]
    if words:
        if not _is_unit(words, number, vocabulary):
            return right
        _check_unit(words, units)
        while number and number[-1] in ("/", "(", "["):
            number = number[:-1]
    digits = "".join(number).replace("{,}", ",")
    if _GROUPED_THOUSANDS.fullmatch(digits):
        return number[0].all_of(digits.replace(",", ""))
    return number


def _text(words: Tokens) -> str:
    return " ".join(map(word_of, words))


def _is_unit(words: Tokens, number: Tokens, vocabulary: Vocabulary) -> bool:
    """Whether the words after a number are its unit or a remark, and not the rest of a formula."""
    if not number or vocabulary.knows(word_of(words[0])) or not is_word(words[0]):
        return False
    is_per_time = number[-1] == "/" and _TIME_UNIT.match(_text(words)) is not None
    return is_per_time or number[-1] not in OPERATORS


def _check_unit(words: Tokens, units: dict[str, Token]) -> None:
    """Refuse words that would change the number, and a second unit of time."""
    text = _text(words)
    if _MULTIPLIERS.match(text) or _PER_NUMBER.match(text):
        raise Unreadable("write this number in figures alone.", words[0])
    if unit := _TIME_UNIT.search(text):
        units.setdefault(unit[1].lower().replace("yr", "year"), words[0])
        if len(units) > 1:
            cause = f"values are given by the {' and by the '.join(units)}, and units are not converted. Use one."
            raise Unreadable(cause, words[0])
