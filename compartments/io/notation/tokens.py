"""Tokens that know their place in the text, and the statements that they make."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Self

from compartments.errors import ModelError

OPENING = ("(", "[", "{", "\\{")
CLOSING = (")", "]", "}", "\\}")
MOST_NESTING = 100
MOST_TOKENS = 300_000
NO_ARRAYS = (
    "arrays, sums and indices are not read. Write an equation for each compartment, or read one group's equations "
    "and use Model.stratify."
)
NO_DELAYS = "delays are not read. Write the equations without the delay, or with a class for those who are waiting."
WHOLE = "0"  # names a formula that is 0, as 1 - (S + I + R) is
_SHOWN_EITHER_SIDE = 60


class Token(str):
    """A piece of text, with the offsets at which its source starts and ends."""

    start: int
    end: int

    def __new__(cls, text: str, start: int, end: int) -> Self:
        token = super().__new__(cls, text)
        token.start, token.end = start, end
        return token

    def respelt(self, text: str) -> "Token":
        """Other text, at the same place."""
        return Token(text, self.start, self.end)

    def all_of(self, *texts: str) -> list["Token"]:
        """Several tokens, at the same place."""
        return [self.respelt(text) for text in texts]


Tokens = list[Token]


class Unreadable(ModelError):
    """A fault at a token. `from_equations` adds the line and a marker."""

    def __init__(self, cause: str, token: Token) -> None:
        super().__init__(cause)
        self.token = token

    def located(self, text: str) -> str:
        """The cause, with the line of `text` and a marker under the place."""
        place = self.token.start
        first = text.rfind("\n", 0, place) + 1
        start = max(first, place - _SHOWN_EITHER_SIDE)
        before = ("..." if start > first else "") + text[start:place]
        line = before + text[place : place + _SHOWN_EITHER_SIDE].partition("\n")[0]
        shown = "".join(character if character.isprintable() else " " for character in line).rstrip()
        number = text.count("\n", 0, place) + 1
        return f"Line {number}: {self}\n    {shown}\n    {' ' * len(before)}^"


class Kind(Enum):
    """What a statement gives."""

    RATE = "equation"
    DEFINITION = "definition"
    INITIAL = "initial value"


@dataclass(frozen=True)
class Statement:
    """A name and its formula, which is turned into the grammar's tokens only if the model needs it."""

    kind: Kind
    name: Token
    formula: Callable[[], Tokens]
    arguments: tuple[str, ...] = ()  # of a function
    is_optional: bool = False  # a value that a script works out: if it cannot be read, the name has none


@dataclass
class Reading:
    """What a front end found."""

    statements: list[Statement] = field(default_factory=list)
    time_names: set[str] = field(default_factory=set)
    constants: set[str] = field(default_factory=set)  # names that are known to be parameters
    unread: list[Token] = field(default_factory=list)  # the left sides of equations that were passed over
    notes: list[str] = field(default_factory=list)
    doubts: list[Unreadable] = field(default_factory=list)


def refusal(cause: str, token: Token) -> Callable[[], Tokens]:
    """A formula that is refused if it is ever needed."""

    def refuse() -> Tokens:
        raise Unreadable(cause, token)

    return refuse


def with_depths(tokens: Iterable[Token]) -> Iterator[tuple[int, Token]]:
    """Each token with the number of brackets around it. A bracket is outside itself."""
    depth = 0
    for token in tokens:
        depth -= token in CLOSING and depth > 0
        yield depth, token
        depth += token in OPENING


def check_length(tokens: Tokens) -> None:
    """Refuse text that would take long to read."""
    if len(tokens) > MOST_TOKENS:
        raise Unreadable("the text is too long. Give only the model's equations and values.", tokens[MOST_TOKENS])


def check_nesting(tokens: Tokens) -> None:
    """Refuse text that is too long, or whose brackets are too deep."""
    check_length(tokens)
    for depth, token in with_depths(tokens):
        if depth > MOST_NESTING:
            raise Unreadable(f"brackets are nested over {MOST_NESTING} deep. Check that each is closed.", token)


def split_at(tokens: Sequence[Token], separators: Container[str]) -> list[Tokens]:
    """The runs of tokens between those separators that are outside all brackets."""
    parts: list[Tokens] = [[]]
    for depth, token in with_depths(tokens):
        if depth == 0 and token in separators:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def closing_index(tokens: Sequence[Token], opening: int) -> int:
    """Where the bracket at `opening` is closed."""
    depth = 0
    for index in range(opening, len(tokens)):
        depth += (tokens[index] in OPENING) - (tokens[index] in CLOSING)
        if depth == 0:
            return index
    raise Unreadable("this bracket is not closed.", tokens[opening])


def bracketed(tokens: Tokens, place: Token) -> Tokens:
    return [place.respelt("("), *tokens, place.respelt(")")]


def index_of(tokens: Sequence[str], text: str) -> int:
    return tokens.index(text)
