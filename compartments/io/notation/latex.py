"""The tokens of LaTeX and of Unicode text, without what only sets them out on the page."""

import re
import unicodedata
from itertools import islice

from compartments.io.notation.tokens import (
    MOST_TOKENS,
    Token,
    Tokens,
    Unreadable,
    check_length,
    check_nesting,
    closing_index,
)
from compartments.structure.names import GREEK
from compartments.structure.parsing import SUPERSCRIPT

ROW, GAP, MATH_STARTS, MATH_ENDS = "\\\\", "\\quad", "\\(", "\\)"
UPRIGHT = "\\text "  # begins a token that holds a word set in upright letters
_LETTER = r"[^\W\d_⁰¹²³⁴⁵⁶⁷⁸⁹⁻₀-₉¼½¾]"
_NUMBER = r"(?:[0-9]+(?:\.[0-9]+|\.(?=[*/eE]))?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"  # leaves the stop of a sentence
_SHARED = rf"{_NUMBER}|{SUPERSCRIPT}|\*\*|[<>=!:]=|\$\$|\n|\t| {{3,}}|\S"
_LATEX_TOKEN = re.compile(
    r"(?<![\d\\])%.*|\\\\\*?(?:\[[-\d. ]+[a-z]{2}\])?|\\(?:begin|end) *\{[A-Za-z*]+\}|\\(?:left|right) *\."
    r"|\\(?:text(?:rm|it|bf|sf|normal)?|math(?:rm|it|sf)|mbox|operatorname) *\{(?:[^{}$\\=]|\\[_ ,]){0,200}\}"
    rf"|\\[A-Za-z]+|\\.|{_LETTER}+[₀-₉]*|{_SHARED}"
)
_PLAIN_TOKEN = re.compile(rf"#.*|//.*|\\\\|{_LETTER}(?:{_LETTER}|[0-9₀-₉]|_(?=\w))*|{_SHARED}")
_SPELLINGS = {
    spelling: token
    for token, spellings in {
        "*": r"\cdot \times \ast \star · × ⋅ ∗ ∙ •",
        "-": "− – — ‐ ‑ －",
        "/": r"\div ÷ ⁄ ∕",
        "=": r":= \coloneqq \equiv \triangleq \approx \simeq ≡ ≈ ≔ ＝",
        "'": r"\prime ′ ’ ´ ʹ",
        "<": r"\lt",
        ">": r"\gt",
        "<=": r"\le \leq \leqslant ≤ ⩽",
        ">=": r"\ge \geq \geqslant ≥ ⩾",
        "!=": r"\ne \neq ≠",
        "|": r"\lvert \rvert \vert",
        "[": r"\lbrack",
        "]": r"\rbrack",
        "\\{": r"\lbrace",
        "\\}": r"\rbrace",
        "\\frac": r"\dfrac \tfrac \cfrac \nicefrac \sfrac",
        "\\partial": "∂",
        "\\sum": "∑",
        "\\int": "∫",
        "\\to": r"\rightarrow →",
        "\\bar": r"\overline",
        "\\hat": r"\widehat",
        "\\tilde": r"\widetilde",
        "d": r"\dd \ud \rmd \dif",
        "l": r"\ell",
        GAP: r"\qquad \dots \ldots \cdots \hfill \dotfill …",
        ROW: r"\cr \newline \item",
        MATH_STARTS: r"\[",
        MATH_ENDS: r"\]",
    }.items()
    for spelling in spellings.split()
} | {f"\\{prefix}{word}": letter for word, letter in GREEK.items() for prefix in ("", "var", "up")}
_LAYOUT = re.compile(
    r"\\(left|right|middle|[bB]igg?[lrm]?|(display|text|script)style|nonumber|notag|limits|rm|it|bf|cal|noindent"
    r"|math(bf|cal|scr|rm|it)|boldsymbol|bm|boxed|ensuremath|[,;:! \n]|(left|right) *\.)|[~`\u200b\u2061\u2062\ufeff]"
)
_WITH_UNSEEN_ARGUMENT = re.compile(r"\\(label|tag|[hv]space|[hv]?phantom|color|textcolor|cite[pt]?|(eq)?ref|intertext)")
_MATH_ENVIRONMENT = re.compile(r"equation|align|gather|multline|eqnarray|split|array|cases|math|matrix")
_MACRO_DEFINERS = ("\\newcommand", "\\renewcommand", "\\providecommand", "\\def")
_LONGEST_MACRO_HEAD = 24  # tokens before its body
_MOST_EXPANSIONS = 20_000


def is_latex(text: str) -> bool:
    return re.search(r"\\[A-Za-z]{2}|_\{", text) is not None


def tokens_of(text: str) -> Tokens:
    """The tokens of a text, each in one spelling. Greek commands become Greek letters."""
    pattern = _LATEX_TOKEN if is_latex(text) else _PLAIN_TOKEN
    text = re.sub(r"(?m)^ *```.*|(?<=\S)\*\*(?=:? *$)|^ *\*\*", lambda mark: " " * len(mark[0]), text)  # Markdown
    text = re.sub("[\U0001d400-\U0001d7ffℎµϵϕϑϱ]", lambda letter: unicodedata.normalize("NFKC", letter[0]), text)
    comments = ("%",) if pattern is _LATEX_TOKEN else ("#", "//")
    found = [Token(match[0], *match.span()) for match in islice(pattern.finditer(text), MOST_TOKENS + 1)]
    check_length(found)
    found = [t for t in found if not t.startswith(comments) or (t == "%" and text[t.start - 1].isdigit())]
    check_nesting(found)
    tokens = _without_layout(_with_macros_expanded(found))
    check_nesting(tokens)
    return _without_outer_braces(tokens)


def _with_macros_expanded(tokens: Tokens) -> Tokens:
    r"""The text with the author's own \newcommand and \def written out, and without its preamble."""
    macros: dict[str, tuple[int, Tokens]] = {}
    waiting, expansions = tokens[::-1], 0
    done: Tokens = []
    while waiting:
        token = waiting.pop()
        if token in _MACRO_DEFINERS:
            head: Tokens = []
            while waiting and not (waiting[-1] == "{" and head) and len(head) < _LONGEST_MACRO_HEAD:
                head.append(waiting.pop())
            name = next((t for t in head if t.startswith("\\")), token)
            macros[name] = (max((int(t[0]) for t in head if t[0] in "123456789"), default=0), _argument(waiting))
        elif token in macros:
            count, body = macros[token]
            arguments = {str(number + 1): _argument(waiting) for number in range(count)}
            written: Tokens = []
            for before, part in zip(["", *body], body, strict=False):
                if part != "#":
                    written += arguments.get(part, []) if before == "#" else [token.respelt(part)]
                if len(written) + len(waiting) + len(done) > MOST_TOKENS or expansions > _MOST_EXPANSIONS:
                    raise Unreadable("this command expands without end. Write it out.", token)
                expansions += 1
            waiting += written[::-1]
        elif token == "\\begin{document}":
            done = []
        else:
            done.append(token)
    return done


def _argument(waiting: Tokens) -> Tokens:
    """Take a command's argument from a stack of tokens."""
    taken, depth = [], 0
    while waiting:
        taken.append(waiting.pop())
        depth += (taken[-1] == "{") - (taken[-1] == "}")
        if depth <= 0:
            break
    return taken[1:-1] if taken[:1] == ["{"] else taken


def _without_layout(tokens: Tokens) -> Tokens:
    waiting, done, is_in_dollars = tokens[::-1], [], False
    while waiting:
        token = waiting.pop()
        if token in ("$", "$$"):
            is_in_dollars = not is_in_dollars
            done.append(token.respelt(MATH_STARTS if is_in_dollars else MATH_ENDS))
        elif _WITH_UNSEEN_ARGUMENT.fullmatch(token):
            if _argument(waiting) == ["*"]:
                _argument(waiting)
        elif token in ("\\underbrace", "\\overbrace"):
            content = _argument(waiting)
            if waiting and waiting[-1] in ("_", "^"):
                waiting.pop()
                _argument(waiting)
            # A brace that spans several terms is no bracket: - a + b under one brace is still - a + b.
            waiting += content[::-1]
        elif token.startswith(("\\begin", "\\end")) and token.endswith("}"):
            done += _environment(token, waiting)
        elif token.startswith("\\") and token.endswith("}") and len(token) > 2:
            done += _upright(token)
        elif token.startswith(ROW) or token.isspace():
            done.append(token if token == "\n" else token.respelt(GAP if token.isspace() else ROW))
        elif not _LAYOUT.fullmatch(token):
            done.append(token.respelt(_SPELLINGS.get(token, token)))
    return done


def _environment(token: Token, waiting: Tokens) -> Tokens:
    begins = token.startswith("\\begin")
    if begins and re.search(r"\{(array|alignat|alignedat|numcases|IEEEeqnarray)", token):
        _argument(waiting)  # its columns
    if "cases" in token:
        return token.all_of("\\cases" if begins else "\\endcases")
    if _MATH_ENVIRONMENT.search(token) and "subequations" not in token:
        return token.all_of(MATH_STARTS if begins else MATH_ENDS)
    return token.all_of("\n", ";")


def _upright(token: Token) -> Tokens:
    words = re.sub(r"\\[ ,]", " ", token[token.index("{") + 1 : -1]).replace("\\_", "_")
    found = re.findall(r"\w+|\S", words)
    return token.all_of(
        *(UPRIGHT + word if word[0].isalpha() and (len(word) > 1 or word == "H") else word for word in found)
    )


def _without_outer_braces(tokens: Tokens) -> Tokens:
    """The text without the braces that hold whole equations."""
    opened: list[int] = []
    outer: set[int] = set()
    dropped: set[int] = set()
    for index, token in enumerate(tokens):
        if token in ("{", "\\{"):
            opened.append(index)
        elif token in ("}", "\\}") and opened:
            if (start := opened.pop()) in outer:
                dropped |= {start, index}
        elif token in ("=", MATH_STARTS) and opened and tokens[opened[-1] - 1] not in ("_", "^"):
            outer.update(opened)
        elif token == "\\}" and tokens[index - 1] in (MATH_ENDS, "\n"):
            dropped.add(index)
    dropped |= outer & set(opened)
    kept = [token for index, token in enumerate(tokens) if index not in dropped]
    # Empty braces only space a sign, as in &= {} + x.
    empty = {i + step for i in range(len(kept) - 1) if kept[i : i + 2] == ["{", "}"] for step in (0, 1)}
    return [token for index, token in enumerate(kept) if index not in empty]


def group_at(tokens: Tokens, index: int) -> tuple[Tokens, int]:
    """The content of the braces that open at `index`, and the index after them."""
    end = closing_index(tokens, index)
    return tokens[index + 1 : end], end + 1
