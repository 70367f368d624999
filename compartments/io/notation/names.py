"""Names as mathematics writes them: with subscripts, labels and accents, and run together in products."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from compartments.io.notation.clauses import word_of
from compartments.io.notation.latex import UPRIGHT, group_at
from compartments.io.notation.tokens import Token, Tokens, Unreadable
from compartments.io.odes.system import is_total_name
from compartments.structure.names import GREEK, NAME, spelt_out

ACCENTS = ("\\tilde", "\\hat", "\\bar")
_MARKS = {
    "*": "star",
    "**": "starstar",
    "'": "prime",
    "+": "plus",
    "-": "minus",
    "\\dagger": "dagger",
    "\\infty": "inf",
}
_SUBSCRIPT_LETTERS = str.maketrans("ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ", "aehijklmnoprstuvx")
_GREEK_LETTER = f"[{''.join(GREEK.values())}]"
_GREEK_WORD = "|".join(sorted(GREEK, key=len, reverse=True))
_LONGEST_PRODUCT = 40  # characters in a word that is split


def plain_name(word: str) -> str:
    """β₁ as beta_1, and Sₕ as S_h."""
    return spelt_out(re.sub("[ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ]+", lambda run: "_" + run[0].translate(_SUBSCRIPT_LETTERS), word))


def is_name(token: str) -> bool:
    return token != "_" and NAME.fullmatch(word_of(token)) is not None


def script_at(tokens: Tokens, index: int) -> tuple[Tokens, int]:
    """The subscript, superscript or argument at `index`, and the index after it.

    With no braces it is one character, as in LaTeX, and the rest of its word is left in `tokens`.
    """
    if index >= len(tokens):
        raise Unreadable("something should follow this.", tokens[-1])
    token = tokens[index]
    if token == "{":
        return group_at(tokens, index)
    if len(token) > 1 and token[0].isalnum():
        tokens[index : index + 1] = [
            Token(token[0], token.start, token.start + 1),
            Token(token[1:], token.start + 1, token.end),
        ]
    return [tokens[index]], index + 1


def label_of(script: Tokens) -> str | None:
    r"""The part of a name that a script gives: vh for v \to h. It is None if the script is a formula."""
    if len(script) == 1 and script[0] in _MARKS:
        return _MARKS[script[0]]
    parts = [""]
    for token in script:
        if token in (",", "\\to", "_", "-") and parts[-1]:
            parts.append("")
        elif is_name(token) or token.isdigit() or token in ("\\max", "\\min"):
            parts[-1] += plain_name(word_of(token).lstrip("\\"))
        elif token not in ("{", "}", "(", ")"):
            return None
    if not all(parts) or ("-" in script and any(len(part) == 1 for part in parts)):
        return None
    return ("" if all(len(part) == 1 for part in parts) else "_").join(parts)


@dataclass
class Vocabulary:
    """The names that a text is known to use, by which a run of letters is split into factors."""

    states: set[str] = field(default_factory=set)
    defined: set[str] = field(default_factory=set)
    given: Collection[str] = ()  # the names in `values`
    functions: set[str] = field(default_factory=set)
    alone: set[str] = field(default_factory=set)  # the short names that stand by themselves somewhere
    raised: set[str] = field(default_factory=set)  # the states that have a superscript
    varying: set[str] = field(default_factory=set)  # the names that are defined as functions of time
    has_implicit_products: bool = True

    @cached_property
    def _given_spellings(self) -> dict[str, str]:
        return {plain_name(name).replace("_", ""): name for name in self.given}

    def spelling(self, name: str) -> str:
        r"""A name as `values` spells it, since \beta_1 may be beta1 or beta_1."""
        return name if name in self.given else self._given_spellings.get(name.replace("_", ""), name)

    def knows(self, name: str) -> bool:
        name = self.spelling(name)
        return name in self.states or name in self.defined or name in self.given

    def latex_factors(self, run: Token, suffix: str) -> list[str]:
        """The names in a run of letters, of which the last takes `suffix`. Each letter is one, unless it is known."""
        if run.startswith(UPRIGHT):
            return [word_of(run)]
        factors, rest = [], str(run)
        while rest:
            sizes = range(min(len(rest), _LONGEST_PRODUCT), 1, -1)
            size = next((n for n in sizes if self.knows(plain_name(rest[:n]) + (suffix if n == len(rest) else ""))), 0)
            first = rest[:size] or re.match(f"({_GREEK_WORD}|.)[₀-₉]*", rest)[0]  # type: ignore[index]
            self._refuse_if_ambiguous(first, run)
            factors.append(plain_name(first))
            rest = rest[len(first) :]
        return factors

    def plain_factors(self, word: Token) -> list[str]:
        """The names in a word of plain text, such as βSI."""
        if self.knows(plain_name(word)) or len(word) > _LONGEST_PRODUCT:
            self._refuse_if_ambiguous(word, word)
            return [plain_name(word)]
        if not self.has_implicit_products:
            return self._segments(word, self.states) or [plain_name(word)]
        chunks = re.split(f"(?<=[^_])(?={_GREEK_LETTER})", word)
        return [factor for chunk in chunks for factor in self._chunk_factors(chunk)]

    def _chunk_factors(self, chunk: str) -> list[str]:
        name = plain_name(chunk)
        if self.knows(name) or name in GREEK or is_total_name(name) and not self._segments(chunk[1:], self.states):
            return [name]
        if found := self._segments(chunk, {*self.states, *self.defined, *self.given, *self.alone}):
            return found
        for cut in range(1, len(chunk)):
            head, tail = chunk[:cut], chunk[cut:]
            is_short = re.fullmatch(rf"({_GREEK_WORD}|[^\W\d_]{{1,2}})(_?[0-9₀-₉]+|_[a-z]+|_[A-Z]|[ₐ-ₜᵢ-ᵥ]+)?", head)
            is_boundary = (
                not (head[-1].isascii() and head[-1].islower() and tail[0].islower()) or head in GREEK or len(chunk) < 4
            )
            totals = re.findall(r"N(?:_[a-zA-Z0-9]|[a-z])?", tail)
            if is_short and is_boundary and (rest := self._segments(tail, {*self.states, *totals, *self.defined})):
                return [plain_name(head), *rest]
        return [name]

    def _segments(self, word: str, names: Collection[str]) -> list[str]:
        """The fewest of `names` that spell a word, or none."""
        best: dict[int, list[str]] = {0: []}
        for end in range(1, len(word) + 1):
            parts = {start: self.spelling(plain_name(word[start:end])) for start in best}
            ways = [[*best[start], part] for start, part in parts.items() if part in names]
            if ways:
                best[end] = min(ways, key=len)
        return best.get(len(word), [])

    def _refuse_if_ambiguous(self, word: str, place: Token) -> None:
        if self.has_implicit_products and word in self.states and len(word) <= _LONGEST_PRODUCT:
            factors = self._segments(word, self.states - {word})
            if factors:
                raise Unreadable(
                    f"{word} may be the compartment {word} or the product {'*'.join(factors)}. Rename the compartment, "
                    "or write every product with *.",
                    place,
                )
