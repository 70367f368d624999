"""The statements of odin and Berkeley Madonna, in which the order of the lines does not matter."""

import re
from functools import partial

from compartments.io.notation.code_formulas import call_in, entries_in, is_identifier, name_of, translate
from compartments.io.notation.code_lines import ASSIGNMENTS, Line, is_madonna, lines_of
from compartments.io.notation.tokens import NO_ARRAYS, Kind, Reading, Statement, Tokens, Unreadable, index_of, split_at

_LEFT_SIDES = {
    re.compile(r"(?:deriv|d / dt) \( (\S+) \)|d / dt (\S+)|(\S+) '|d(\S+) / dt", re.IGNORECASE): Kind.RATE,
    re.compile(r"(?:initial|init) \( (\S+) \)|init (\S+)|(\S+) \( 0 \)", re.IGNORECASE): Kind.INITIAL,
    re.compile(r"(?:output \( (\S+) \)|(?:(?:par|param|number|aux) )?(\S+))"): Kind.DEFINITION,
}
_SETTINGS = ("method", "display", "rename", "library", "config", "done", "@", "print")


def read_declarations(text: str) -> Reading:
    """The statements of a model for odin or Berkeley Madonna."""
    lines = lines_of(text)
    reading = Reading(time_names={"t", "time"})
    if is_madonna(text):
        lines = _in_one_case(lines)
    # A script may hold odin's model in a block, beside lines of R that are no part of it.
    home = next((line.blocks for line in lines if line.tokens[0] == "deriv"), ())
    is_script = bool(home)
    for line in lines:
        if line.tokens[0].lower() in _SETTINGS and line.tokens[1:2] not in (["="], ["<-"]):
            continue
        if line.blocks[: len(home)] != home:
            reading.statements += _values_passed(line.tokens, reading)
        elif len(line.blocks) > len(home):
            raise Unreadable("blocks are not read here. Write x <- if (t < 30) a else b.", line.tokens[0])
        else:
            for part in filter(None, split_at(line.tokens, (",",))):
                is_initial = line.tokens[0].lower() == "init" and part[0] is not line.tokens[0]
                reading.statements += _statements([line.tokens[0], *part] if is_initial else part, reading)
    if is_script:
        passed = {s.name for s in reading.statements if s.is_optional}
        reading.statements = [
            s for s in reading.statements if s.is_optional or s.name not in passed or s.kind is not Kind.DEFINITION
        ]
    return reading


def _values_passed(tokens: Tokens, reading: Reading) -> list[Statement]:
    """The values in a call such as generator$new(beta = 0.3), which overrule the model's own."""
    if "new" not in tokens or tokens[-1] != ")":
        return []
    start = index_of(tokens, "new") + 2
    entries = entries_in(tokens[start:-1])
    if len(entries) == 1 and (call := call_in(entries[0].tokens)):
        entries = call[1]
    formula = partial(translate, time_names=reading.time_names, functions_of_time=set())
    return [
        Statement(Kind.DEFINITION, e.label, partial(formula, e.tokens), is_optional=True) for e in entries if e.label
    ]


def _in_one_case(lines: list[Line]) -> list[Line]:
    """Madonna ignores case, so each name takes the spelling with which it is defined."""
    spellings = {"time": "time", "pi": "pi"}
    lefts = [token for line in lines for token in split_at(line.tokens, ("=",))[0] if token not in ("d", "dt")]
    for token in (*lefts, *(token for line in lines for token in line.tokens)):
        spellings.setdefault(token.lower(), token)

    def respelt(tokens: Tokens) -> Tokens:
        size = 3 if " ".join(tokens[:3]).lower() == "d / dt" else 0  # which is no compartment D
        return [*tokens[:size], *(token.respelt(spellings[token.lower()]) for token in tokens[size:])]

    return [Line(respelt(line.tokens)) for line in lines]


def _statements(tokens: Tokens, reading: Reading) -> list[Statement]:
    left, *rest = split_at(tokens, ASSIGNMENTS[:2])
    if tokens[0].lower() in ("update", "next") and tokens[1:2] != ["="]:
        raise Unreadable("steps in discrete time are not read. Write each as a rate.", tokens[0])
    if "[" in left or tokens[:2] == ["dim", "("]:
        raise Unreadable(NO_ARRAYS, tokens[0])
    right = tokens[len(left) + 1 :]
    right = [token.respelt("==") if token == "=" and "if" in map(str.lower, right) else token for token in right]
    for pattern, kind in _LEFT_SIDES.items():
        match = pattern.fullmatch(" ".join(left)) if rest else None
        if match is None or not is_identifier(match[match.lastindex or 0]):
            continue
        name = name_of(tokens[0].respelt(match[match.lastindex or 0]))
        function, arguments = call_in(right) or ("", [])
        if function in ("user", "parameter"):
            reading.constants.add(name)
            default = [e.tokens for e in arguments if e.label in (None, "default") and e.tokens != ["NULL"]]
            if not default:
                return []
            right = default[0]
        return (
            [] if right == ["TRUE"] else [Statement(kind, name, partial(translate, right, reading.time_names, set()))]
        )
    raise Unreadable(
        "this line is no equation, definition or initial value. Remove it, or make it a comment.", tokens[0]
    )
