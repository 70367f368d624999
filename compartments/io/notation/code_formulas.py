"""A program's formulas as the grammar's tokens, and the vectors that hold its states and values."""

import re
from collections.abc import Container
from dataclasses import dataclass

from compartments.io.notation.names import plain_name
from compartments.io.notation.tokens import (
    NO_ARRAYS,
    NO_DELAYS,
    OPENING,
    Token,
    Tokens,
    Unreadable,
    bracketed,
    closing_index,
    split_at,
)
from compartments.structure.names import NAME

_LIBRARY = re.compile(r"(np|numpy|math|jnp|sp|scipy|torch)\.")
_VECTOR_MAKERS = ("c", "list", "dict", "array", "asarray", "tuple", "rbind", "cbind", "hstack", "stack")
_TRANSPARENT = ("return", "unname", "unlist", "as.numeric", "as.list", "as.vector", "float", "as.double")
_FUNCTIONS = {"pmin": "min", "pmax": "max", "minimum": "min", "maximum": "max", "fmin": "min", "fmax": "max"} | {
    "where": "ifelse",
    "if_else": "ifelse",
    "power": "pow",
    "fabs": "abs",
    "logn": "log",
}
UNREAD_BLOCK = "<block>"  # stands for a value that loops or nested branches give
_DELAYS = ("lagvalue", "lagderiv", "delay")


@dataclass(frozen=True)
class Entry:
    """An element of a vector or an argument of a call, with its label if it has one."""

    label: Token | None
    tokens: Tokens


def is_identifier(token: str) -> bool:
    return not token.startswith(".") and NAME.fullmatch(token.replace(".", "_")) is not None


def name_of(token: Token) -> Token:
    """A program's name as a model's: vac.eff is vac_eff."""
    return token.respelt(plain_name(token.strip("'\"").removeprefix("self.").replace(".", "_")))


def entries_in(tokens: Tokens) -> list[Entry]:
    """The entries between commas."""
    entries = []
    for part in filter(None, split_at(tokens, (",", ";"))):
        is_labelled = len(part) > 2 and part[1] in ("=", ":") and is_identifier(name_of(part[0]))
        entries.append(Entry(name_of(part[0]), part[2:]) if is_labelled else Entry(None, part))
    return entries


def call_in(tokens: Tokens) -> tuple[str, list[Entry]] | None:
    """The function and the arguments, if the tokens are one call."""
    if (
        len(tokens) > 2
        and is_identifier(tokens[0])
        and tokens[1] == "("
        and closing_index(tokens, 1) == len(tokens) - 1
    ):
        return _LIBRARY.sub("", tokens[0]), entries_in(tokens[2:-1])
    return None


def vector_in(tokens: Tokens) -> list[Entry] | None:
    """The entries, if the tokens are a vector, a list, a tuple or a dictionary."""
    if tokens[-1:] == ["'"]:
        return vector_in(tokens[:-1])
    if len(split_at(tokens, (",",))) > 1:
        return entries_in(tokens)
    if tokens and tokens[0] in OPENING and closing_index(tokens, 0) == len(tokens) - 1:
        return vector_in(tokens[1:-1]) if tokens[0] == "(" else entries_in(tokens[1:-1])
    function, arguments = call_in(tokens) or ("", [])
    if arguments and (function in _TRANSPARENT or function in ("array", "asarray")):
        return vector_in(arguments[0].tokens)
    return arguments if function in _VECTOR_MAKERS else None


def element_at(tokens: Tokens, index: int, containers: Container[str]) -> tuple[Token, int] | None:
    """The name of the element that is picked at `index`, and the index after it.

    p["beta"], p$beta and p.beta give beta, and y[1] gives "y[1]".
    """
    token, following = tokens[index], tokens[index + 1 : index + 2]
    owner, _, attribute = token.partition(".")
    if attribute and owner in containers and following != ["("] and token not in containers:
        return name_of(token.respelt(attribute)), index + 1
    if following == ["$"] and index + 2 < len(tokens):
        return name_of(tokens[index + 2]), index + 3
    if following == ["["] or (following == ["("] and token in containers):
        end = closing_index(tokens, index + 1)
        key = [part for part in tokens[index + 2 : end] if part not in ("[", "]")]
        if len(key) == 1 and key[0][0] in "'\"" and is_identifier(name_of(key[0])):
            return name_of(key[0]), end + 1
        if len(key) == 1 and re.fullmatch("[0-9]{1,4}", key[0]):
            return token.respelt(f"{token}[{key[0]}]"), end + 1
    return None


def with_elements_named(tokens: Tokens, containers: Container[str]) -> Tokens:
    """A formula with one token for each element of a vector, and no call that only changes a type."""
    done, index = [], 0
    while index < len(tokens):
        token = tokens[index]
        element = element_at(tokens, index, containers) if is_identifier(token) else None
        if element is not None:
            done.append(element[0])
        elif token not in _TRANSPARENT or tokens[index + 1 : index + 2] != ["("]:
            done.append(token)
        index = index + 1 if element is None else element[1]
    is_wrapped = len(done) == 3 and done[0] == "(" and done[2] == ")"
    return done[1:2] if is_wrapped else done


def translate(tokens: Tokens, time_names: set[str], functions_of_time: set[str]) -> Tokens:
    """The grammar's tokens for a formula whose elements have their names."""
    done: Tokens = []
    index = 0
    while index < len(tokens):
        token, is_call = tokens[index], tokens[index + 1 : index + 2] == ["("]
        bare = _LIBRARY.sub("", token)
        if "[" in token or token in ("%*%", "@", ":") or (is_call and bare in ("sum", "dot", "arraysum")):
            raise Unreadable(NO_ARRAYS, token)
        if token == UNREAD_BLOCK:
            raise Unreadable(
                "loops and nested branches are not read. Write one formula, as ifelse(t < 30, a, b).", token
            )
        if is_call and bare.lower() in _DELAYS:
            raise Unreadable(NO_DELAYS, token)
        if token in ("%", "%%"):
            raise Unreadable("write a remainder as mod(a, b).", token)
        if is_call and name_of(token) in functions_of_time:
            if not (
                tokens[index + 2 : index + 3]
                and tokens[index + 2] in time_names
                and tokens[index + 3 : index + 4] == [")"]
            ):
                raise Unreadable(f"{token} is read only as a function of the present time.", token)
            done.append(name_of(token))
            index += 3
        elif bare != token and bare in ("pi", "e"):
            done += bracketed(
                token.all_of("4", "*", "atan", "(", "1", ")") if bare == "pi" else token.all_of("exp", "(", "1", ")"),
                token,
            )
        elif is_call and is_identifier(token):
            done.append(name_of(token.respelt(_FUNCTIONS.get(bare.lower(), bare))))
        else:
            done.append(name_of(token) if is_identifier(token) else token)
        index += 1
    return done
