"""Finding the equations among the prose of a paper or a message."""

import re
from dataclasses import dataclass
from itertools import pairwise

from compartments.io.notation.latex import GAP, MATH_ENDS, MATH_STARTS, ROW, UPRIGHT
from compartments.io.notation.tokens import CLOSING, OPENING, Token, Tokens, Unreadable, bracketed, split_at
from compartments.structure.names import GREEK
from compartments.structure.parsing import CALLS

OPERATORS = ("+", "-", "*", "/", "^", "**")
RELATIONS = ("<", ">", "<=", ">=", "!=", "\\in", "∈")
CONDITIONS = ("if", "for", "when", "while", "until", "after", "before", "during", "unless", "otherwise", "\\forall")
STRAY = "<stray>"  # marks an equation that goes on after a punctuation mark
_LINKS = frozenset(
    [
        "where",
        "with",
        "and",
        "is",
        "are",
        "the",
        "let",
        "here",
        "given",
        "being",
        "denotes",
        "represents",
        "which",
        "that",
        "so",
        "such",
        "subject",
        "we",
        "of",
        "to",
    ]
)
_MATH_COMMANDS = ("\\frac", "\\tilde", "\\hat", "\\bar", "\\sum", "\\int", "\\{")
_CERTAIN_LINKS = ("where", "and", "with", "if", "for", "\\forall")  # never a product of letters, as "is" may be
_EXPLAINING = (":", "is", "are", "denotes", "represents")  # these follow a name that a sentence explains
_PUNCTUATION = (":", ".", ",", ";", "?")
_LINE_STARTS = ("\n", ROW, MATH_STARTS, MATH_ENDS)
_LOOK_AHEAD = 30  # tokens in which to look for the = of another equation

_EQUATION_NUMBER = re.compile(r"[(\[]([A-Z]\.?)?\d+(\.\d+)*[a-z]?[)\]]")  # (3), (2.1a), [A.4]
_TIME_UNIT = re.compile(r"(?i)day|week|month|year")
_AT_ALL_TIMES = re.compile(r"(all)?t(>|>=)0|t(\\in|∈)[\[(]0,.*")  # t > 0, t ∈ [0, T]
_TIME_RANGE = re.compile(r"t(<|>|!=|\\in|∈)|[^=]*<=?t\b")  # t < 30, 30 <= t
_INDEX_RANGE = re.compile(r"[ijk](=[01]$|\\in|∈)")  # i = 1, i ∈ G


@dataclass
class Clause:
    """A run of tokens between separators: an equation, a part of one, or prose."""

    tokens: Tokens
    after: str  # the separator before it
    in_math: bool
    starts_paragraph: bool = False
    condition: Token | None = None  # where a condition follows it

    @property
    def is_equation(self) -> bool:
        return len(split_at(self.tokens, ("=",))) > 1

    @property
    def lacks_a_term(self) -> bool:
        """Whether it ends in a sign, so that more must follow."""
        return self.tokens[-1] in (*OPERATORS, "=")


def word_of(token: str) -> str:
    return token.removeprefix(UPRIGHT)


def is_word(token: str) -> bool:
    """Whether a token could be a word of prose."""
    word = word_of(token)
    is_plain = word.isalpha() and word[1:].islower() and not any(letter in GREEK.values() for letter in word)
    return is_plain and len(word) > 2 and not word.startswith(tuple(GREEK)) and word.lower() not in CALLS


def _is_prose(tokens: Tokens) -> bool:
    is_bare = not any(token in OPERATORS for token in tokens[1:])
    in_a_row = any(is_word(a) and is_word(b) for a, b in pairwise(tokens))
    return in_a_row or (is_bare and any(map(is_word, tokens)))


def clauses_of(tokens: Tokens) -> list[Clause]:
    """The clauses of a text, with each equation that runs over several lines in one."""
    joined: list[Clause] = []
    open_equation: Clause | None = None
    pieces = _pieces(_with_cases_inline(tokens))
    for piece, following in zip(pieces, [*pieces[1:], None], strict=False):
        tokens = piece.tokens = _without_label(piece.tokens)
        if not tokens:
            continue
        if tokens[0] == "=" and joined and piece.after in _LINE_STARTS:
            joined[-1].tokens += tokens
            open_equation = joined[-1]
        elif open_equation is None or (piece.is_equation and not _is_condition(piece)):
            joined.append(piece)
            open_equation = piece if piece.is_equation else None
        elif _is_condition(piece):
            open_equation.condition = tokens[0]
        elif piece.after in _PUNCTUATION and _is_cut_off(piece, open_equation):
            open_equation.tokens.append(tokens[0].respelt(STRAY))
        elif piece.after in _PUNCTUATION or piece.after.isalpha() or not _is_formula(piece, following):
            joined.append(piece)
            open_equation = None
        elif _continues(piece, open_equation):
            _join(open_equation, tokens)
        else:
            if _is_loose_line(piece, open_equation, following):
                open_equation.tokens.append(tokens[0].respelt("\n"))  # which is refused, if the model needs it
            joined.append(piece)
            open_equation = None
    return joined


def _continues(piece: Clause, equation: Clause) -> bool:
    """Whether a formula is the next line of the equation before it."""
    is_wrapped_latex = piece.in_math and piece.after == "\n"
    return piece.tokens[0] in OPERATORS or equation.lacks_a_term or is_wrapped_latex


def _join(equation: Clause, line: Tokens) -> None:
    """Add a line to an equation. A + or * that is printed on both sides of the break counts once."""
    is_repeated = line[0] == equation.tokens[-1]
    if is_repeated and line[0] == "-":
        raise Unreadable("the minus sign is on both lines. Keep one.", line[0])
    equation.tokens += line[1:] if is_repeated and line[0] in ("+", "*") else line


def _is_loose_line(piece: Clause, equation: Clause, following: Clause | None) -> bool:
    """Whether a formula stands right under an equation with no sign to join them, as a PDF leaves a denominator."""
    if piece.after not in ("\n", ROW) or any(token in RELATIONS for token in piece.tokens):
        return False
    is_left_side = following is not None and following.tokens[:1] == ["="]
    is_next_line = piece.in_math or piece.tokens[0].start - equation.tokens[-1].end < 3
    return is_next_line and not is_left_side


def _is_formula(piece: Clause, following: Clause | None) -> bool:
    """Whether a clause with no = is mathematics, and not a sentence, a bullet or a rule across the page."""
    tokens, first = piece.tokens, piece.tokens[0]
    if piece.in_math:
        return not all(token.startswith(UPRIGHT) for token in tokens)
    is_command = first.startswith("\\") and first not in _MATH_COMMANDS and first[1:] not in CALLS
    goes_on = following is not None and following.after in _EXPLAINING
    is_sentence = goes_on and not any(token in OPERATORS for token in tokens[1:])
    if is_command or is_sentence or not any(token[0].isalnum() for token in tokens):
        return False
    is_signed_term = first in ("+", "-") and not piece.starts_paragraph and sum(map(is_word, tokens)) < 2
    return is_signed_term or not _is_prose(tokens)


def _is_cut_off(piece: Clause, equation: Clause) -> bool:
    """Whether a clause after a punctuation mark looks like the rest of the equation before it."""
    if equation.lacks_a_term:
        return True
    is_sentence = any(is_word(token) or token in RELATIONS for token in piece.tokens) or piece.tokens[0][0] == "\\"
    is_apart = piece.tokens[0].start > equation.tokens[-1].end + 2
    has_signs = any(token in OPERATORS for token in piece.tokens)
    return not is_sentence and (has_signs or (piece.after == "." and is_apart))


def _is_condition(piece: Clause) -> bool:
    """Whether a clause limits the equation before it to some times or some indices."""
    text = "".join(piece.tokens)
    if _AT_ALL_TIMES.fullmatch(text):
        return False
    if piece.after in CONDITIONS:
        return any(token in (*RELATIONS, "=") for token in piece.tokens)
    return piece.after in (",", GAP) and bool(_TIME_RANGE.match(text) or _INDEX_RANGE.match(text))


def _pieces(tokens: Tokens) -> list[Clause]:
    """The runs of tokens between the separators that are outside brackets."""
    pieces = [Clause([], "\n", False)]
    depth = math_depth = 0
    has_equals = False
    for index, token in enumerate(tokens):
        current = pieces[-1]
        math_depth = _depth_after(token, math_depth, (MATH_STARTS,), (MATH_ENDS,))
        if token in (MATH_STARTS, MATH_ENDS) or (token == "\n" and not has_equals):
            depth = 0  # a bracket of the prose
        if token == "&" or (depth and token in ("\n", ROW, GAP)):
            continue
        if token == GAP and not _equation_follows(tokens, index, current):
            continue
        is_link = depth == 0 and _is_link(tokens, index, math_depth > 0)
        ends_piece = is_link or (depth == 0 and _is_separator(tokens, index))
        if not ends_piece:
            depth = _depth_after(token, depth, OPENING, CLOSING)
            has_equals = has_equals or (token == "=" and depth == 0)
            current.tokens.append(token)
            continue
        if token == "." and _is_list_number(current):
            current.tokens.clear()
            continue
        keeps_earlier = not current.tokens and not is_link and _says_more(current.after, token)
        separator = current.after if keeps_earlier else word_of(token).lower()
        is_blank_line = token == "\n" and not current.tokens
        pieces.append(Clause([], separator, math_depth > 0, starts_paragraph=is_blank_line))
        has_equals = False
    return [piece for piece in pieces if piece.tokens]


def _depth_after(token: Token, depth: int, opening: tuple[str, ...], closing: tuple[str, ...]) -> int:
    if token in opening:
        return depth + 1
    return max(0, depth - 1) if token in closing else depth


def _is_list_number(piece: Clause) -> bool:
    return piece.after == "\n" and len(piece.tokens) == 1 and piece.tokens[0].isdigit()


def _says_more(earlier: str, later: str) -> bool:
    """Whether the earlier of two separators in a row is the one to keep: ", for $t > 5$" is a condition."""
    if later == "\n":
        return earlier in (ROW, MATH_STARTS, MATH_ENDS)
    return earlier in (*CONDITIONS, ",") and later != ROW


def _neighbours(tokens: Tokens, index: int) -> tuple[Token, Token]:
    edge = tokens[index].respelt("\n")
    return tokens[index - 1] if index else edge, tokens[index + 1] if index + 1 < len(tokens) else edge


def _is_separator(tokens: Tokens, index: int) -> bool:
    token = tokens[index]
    before, following = _neighbours(tokens, index)
    if token == ",":  # but not in 1,000
        return not (before[-1].isdigit() and following[0].isdigit() and before.end == following.start - 1)
    if token == ".":
        return following.start > token.end or not following[0].isalnum()
    return token in ("\n", ROW, GAP, MATH_STARTS, MATH_ENDS, ";", ":", "?")


def _is_link(tokens: Tokens, index: int, in_math: bool) -> bool:
    """Whether a token is a word that joins an equation to a sentence."""
    token = tokens[index]
    before, following = _neighbours(tokens, index)
    word = word_of(token)
    word = word.lower() if len(word) > 2 and word.istitle() else word  # IS and Is are compartments
    if (word not in _LINKS and word not in CONDITIONS) or before in ("_", *OPERATORS) or following == "=":
        return False
    if token.startswith(UPRIGHT) or word in _CERTAIN_LINKS:
        return True
    return not in_math and (following[0].isalnum() or following == MATH_STARTS)  # is may be i times s


def _equation_follows(tokens: Tokens, index: int, current: Clause) -> bool:
    """Whether a wide space parts two equations, or an equation from its condition."""
    if not current.tokens or current.lacks_a_term:
        return False
    ahead = tokens[index + 1 : index + _LOOK_AHEAD]
    for place, token in enumerate(ahead):
        if token in ("=", *RELATIONS):
            return place > 0
        if token in ("\n", ROW, MATH_ENDS, ",", ";", "+", "-", GAP):
            break
    return False


def _without_label(tokens: Tokens) -> Tokens:
    """A clause without the equation number or the remark in brackets that ends it."""
    while tokens and tokens[-1] in (")", "]"):
        start = max((index for index, token in enumerate(tokens) if token in ("(", "[")), default=0)
        rest, bracket = tokens[:start], tokens[start:]
        if not (_stands_apart(rest, bracket) and _is_label(bracket)):
            break
        tokens = rest
    while tokens and tokens[-1] == ".":
        tokens = tokens[:-1]
    return tokens


def _stands_apart(before: Tokens, bracket: Tokens) -> bool:
    """Whether a space parts a bracket from the formula before it, and no sign or function awaits it."""
    if not before:
        return True
    last = before[-1]
    is_awaited = last in (*OPERATORS, "=") or last.strip("\\").lower() in (*CALLS, "√")
    return last.end < bracket[0].start and not is_awaited


def _is_label(bracket: Tokens) -> bool:
    """Whether a bracket holds an equation's number, or a remark that gives no unit of time."""
    inside = bracket[1:-1]
    if _EQUATION_NUMBER.fullmatch("".join(bracket)) and inside != ["0"]:
        return True
    return _is_prose(inside) and "=" not in inside and not _TIME_UNIT.search("".join(inside))


def _with_cases_inline(tokens: Tokens) -> Tokens:
    """A value by cases as (a if c, else b). Cases that hold a system of equations are only rows."""
    done: Tokens = []
    start = None
    for token in tokens:
        if token == "\\cases":
            start = len(done)
            done.append(token.respelt(MATH_STARTS))
        elif token == "\\endcases" and start is not None:
            rows = split_at([t for t in done[start + 1 :] if t not in ("\n", GAP)], (ROW,))
            rows = [_case(row) for row in rows if row]
            if rows and all(rows):
                with_commas = [each for row in rows for each in (*row, token.respelt(","))]
                done[start:] = bracketed(with_commas[:-1], token)
            else:
                done.append(token.respelt(MATH_ENDS))
            start = None
        else:
            done.append(token)
    return done


def _case(row: Tokens) -> Tokens:
    """One row of a value by cases, or nothing if the row is an equation."""
    words = ("if", "for", "when")
    value, *rest = split_at(row, ("&", ",", *words, *(UPRIGHT + word for word in words)))
    condition = [token for part in rest for token in part if token not in (".", ";")]
    if not value or not condition or "=" in value or condition[0] == "=":
        return []
    if word_of(condition[0]).lower() in ("otherwise", "else", "elsewhere"):
        return [condition[0].respelt(UPRIGHT + "else"), *value]
    if not any(token in RELATIONS for token in condition):
        return []
    return [*value, condition[0].respelt(UPRIGHT + "if"), *condition]
