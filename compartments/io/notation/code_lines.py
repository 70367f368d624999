"""The lines of a program in R, Python or Berkeley Madonna, each with the blocks that it lies in. Nothing is run."""

import re
from dataclasses import dataclass, field

from compartments.io.notation.tokens import (
    CLOSING,
    MOST_NESTING,
    OPENING,
    Token,
    Tokens,
    Unreadable,
    check_nesting,
    closing_index,
    split_at,
)
from compartments.structure.names import NAME
from compartments.structure.parsing import NUMBER, TO_ASCII

ASSIGNMENTS = ("=", "<-", "<<-", "+=", "-=", "*=", "/=")
_STRING = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"[^"\n]*"|(?<![\w)\]])'[^'\n]*\''''
_SIGN = r"<<?-|\*\*|[-+*/<>=!]=|<>|&&|\|\||%[*/]?%|\.[*/^]"
_TOKEN = rf"{_STRING}|\d+(?:_\d{{3}})+|{NUMBER}L?|{NAME.pattern}(?:\.\w+)*|{_SIGN}|\n|\S"
_PROGRAM = re.compile(
    rf"(?P<comment>#.*|(?:^|(?<=;))[ \t]*(?:%|//|```).*|(?:\\|\.\.\.)[ \t]*\n)|{_TOKEN}", re.MULTILINE
)
_MADONNA = re.compile(rf"(?P<comment>[;#].*|\{{[^{{}}]*\}}|```.*)|{_TOKEN}")
_SPELLINGS = {"&&": "&", "||": "|", "<>": "!=", "!": "not", ".*": "*", "./": "/", ".^": "^"}
_CONTINUES = ("+", "-", "*", "/", "^", "**", ",", "&", "|", *ASSIGNMENTS)
_BRANCHES = ("if", "elif", "elseif", "else")
_WIDEST_MARGIN = 1000  # characters
_LOOPS = ("for", "while", "repeat")


@dataclass(eq=False)
class Block:
    """A function, a branch, a loop or any other block."""

    header: Tokens
    earlier: "Block | None" = None  # the branch before this one, in a chain of if and else

    @property
    def is_function(self) -> bool:
        return self.header[:1] == ["def"] or "function" in self.header[:3] or self.header[:1] == ["real"]

    @property
    def is_branch(self) -> bool:
        return bool(self.header) and self.header[0] in _BRANCHES

    @property
    def is_loop(self) -> bool:
        return bool(self.header) and self.header[0] in _LOOPS

    @property
    def condition(self) -> Tokens:
        return [token for token in self.header if token not in _BRANCHES]

    @property
    def first(self) -> "Block":
        """The first branch of its chain."""
        block = self
        while block.earlier is not None:
            block = block.earlier
        return block


@dataclass(frozen=True)
class Line:
    """One statement, with the blocks around it from the outermost in."""

    tokens: Tokens
    blocks: tuple[Block, ...] = ()

    @property
    def function(self) -> Block | None:
        return next((block for block in reversed(self.blocks) if block.is_function), None)

    @property
    def inner_blocks(self) -> tuple[Block, ...]:
        """The blocks around it within its function."""
        return self.blocks[self.blocks.index(self.function) + 1 :] if self.function else self.blocks


def is_madonna(text: str) -> bool:
    return (
        re.search(r"(?im)^[ \t]*(init[ \t(]+\w+[ \t)\[\].\w]*=|method +\w+\s*$|(start|stop)time *=)", text) is not None
    )


def lines_of(text: str) -> list[Line]:
    """The statements of a program."""
    matches = (_MADONNA if is_madonna(text) else _PROGRAM).finditer(text)
    tokens = [Token(_spelling(match[0]), *match.span()) for match in matches if not match["comment"]]
    check_nesting(tokens)
    has_braces = not re.search(r"(?m)^[ \t]*(def |import |from \S+ import|end\b)", text) and re.search(
        r"<-|\)\s*\{", text
    )
    return _Scanner(text, bool(has_braces)).scan(tokens)


def _spelling(token: str) -> str:
    if re.fullmatch(r"[\d_]+L?", token) and token[0] != "_":
        return token.replace("_", "").rstrip("L")
    return (
        token if token in ("[", "]") else _SPELLINGS.get(token, token.translate(TO_ASCII) if len(token) == 1 else token)
    )


@dataclass
class _Scanner:
    """Follows blocks by their braces, as in R, or else by their indentation."""

    text: str
    has_braces: bool
    lines: list[Line] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    marks: list[int] = field(default_factory=list)  # for each block, its indentation or the brackets open around it
    branches: dict[int, Block] = field(default_factory=dict)  # the latest at each depth

    def scan(self, tokens: Tokens) -> list[Line]:
        current: Tokens = []
        depth = 0
        for token in tokens:
            if self.has_braces and token == "{":
                self._open(current, depth)
                current, depth = [], 0
            elif self.has_braces and token == "}":
                self._add(current)
                current, depth = [], 0
                if self.blocks:
                    self.blocks.pop()
                    depth = self.marks.pop()
            elif token in ("\n", ";") and depth == 0:
                if token == ";" or not current or not self._continues(current):
                    self._add(current)
                    current = []
            elif token != "\n":
                depth = max(0, depth + (token in OPENING) - (token in CLOSING))
                current.append(token)
        if depth and any(token in ASSIGNMENTS for token in current):
            raise Unreadable("a bracket in this statement is not closed.", current[0])
        self._add(current)
        return self.lines

    def _continues(self, tokens: Tokens) -> bool:
        is_bare_header = self.has_braces and _header_length(tokens) == len(tokens)
        return tokens[-1] in _CONTINUES or is_bare_header or (self.has_braces and tokens[-1] == "else")

    def _open(self, header: Tokens, mark: int) -> None:
        block = Block(header)
        if block.is_branch:
            block.earlier = self.branches.get(len(self.blocks)) if header[0] != "if" else None
            self.branches[len(self.blocks)] = block
        self.blocks.append(block)
        self.marks.append(mark)
        if len(self.blocks) > MOST_NESTING:
            raise Unreadable(f"blocks are nested over {MOST_NESTING} deep.", header[0] if header else Token("", 0, 0))

    def _add(self, tokens: Tokens) -> None:
        if not tokens or all(token in CLOSING for token in tokens):
            return
        if self.has_braces:
            self._add_unbraced(tokens)
            return
        margin = self.text[max(tokens[0].start - _WIDEST_MARGIN, 0) : tokens[0].start].rpartition("\n")[2]
        indentation, starts_line = len(margin.expandtabs()), not margin.strip()
        # MATLAB's functions need not be indented.
        while starts_line and self.marks and indentation <= self.marks[-1] and self.blocks[-1].header[0] != "function":
            self.blocks.pop()
            self.marks.pop()
        if (
            tokens == ["end"]
            and self.blocks
            and self.blocks[-1].header[0] == "function"
            and not self._ends_inner(indentation)
        ):
            self.blocks.pop()
            self.marks.pop()
        elif tokens[0] in ("def", "function", "class", "with", "try", "except", *_BRANCHES, *_LOOPS) and tokens[
            1:2
        ] != ["="]:
            header, *rest = split_at(tokens, (":",))
            self._open(header, indentation)
            if rest and rest[-1] and tokens[0] not in _LOOPS:
                self.lines.append(Line(tokens[len(header) + 1 :], tuple(self.blocks)))
        elif tokens != ["end"]:
            self.lines.append(Line(tokens, tuple(self.blocks)))

    def _ends_inner(self, indentation: int) -> bool:
        return indentation > self.marks[-1]

    def _add_unbraced(self, tokens: Tokens) -> None:
        """A statement of R, which may be the whole body of an if, a loop or a function."""
        size = _header_length(tokens)
        if not size:
            self.lines.append(Line(tokens, tuple(self.blocks)))
            return
        body = split_at(tokens[size:], ("else",))[0] if tokens[0] in _BRANCHES else tokens[size:]
        self._open(tokens[:size], 0)
        self._add(body)
        self.blocks.pop()
        self.marks.pop()
        self._add(tokens[size + len(body) :])


def _header_length(tokens: Tokens) -> int:
    """How many tokens open a block in R, as if (t > 5) does. It is 0 for a plain statement."""
    if tokens[0] == "else":
        return 1 + (_header_length(tokens[1:]) if tokens[1:2] == ["if"] else 0)
    start = 3 if tokens[2:3] == ["function"] else 1 if tokens[0] in ("if", *_LOOPS) else 0
    return closing_index(tokens, start) + 1 if start and tokens[start : start + 1] == ["("] else 0
