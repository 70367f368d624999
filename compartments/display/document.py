"""The one layout of a result: a Document of blocks, written as text, LaTeX, Markdown or HTML.

A result inherits from `Displayable` and implements `document()`. Words given to a block are plain text, which every
writer escapes. Only the `latex` of a `Notation` or a `Display` is taken as markup.
"""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from html import escape
from typing import TYPE_CHECKING, Literal, TypeAlias

import sympy

from compartments.display import formulas
from compartments.display.markup import as_markdown, image, mathml
from compartments.display.printing import PAGE_WIDTH, aligned_row, bracketed_rows, latex_width, printable, table
from compartments.display.tables import formatted, latex_table, tabular
from compartments.structure.names import spelt_out

if TYPE_CHECKING:
    import pandas as pd

_TERMINAL_WIDTH = 100
_ROWS_PER_DISPLAY = 10  # a LaTeX display cannot break across pages
_MOST_MATRIX_COLUMNS = 10  # amsmath's limit
_LATEX_RELATIONS = {"≤": r"\le", "≥": r"\ge"}


@dataclass(frozen=True)
class Notation:
    """Mathematics already written in both forms. A list in `latex` holds terms between which a line may break."""

    text: str
    latex: str | Sequence[str]


Math: TypeAlias = Notation | sympy.Expr | float
"""An expression or a number is written only in the form that is asked for. A float gets four digits."""


def numeral(value: float, digits: int) -> Notation:
    """A number with a chosen count of significant digits."""
    return Notation(formulas.number(value, digits), formulas.latex_number(value, digits))


def matrix(cells: Sequence[Sequence[Math]]) -> Notation | None:
    """A matrix in brackets, for the right side of an Equation, or None if it is too wide for a page."""
    written = [[_latex(cell) for cell in row] for row in cells]
    widths = [max(map(latex_width, column)) + 2 for column in zip(*written, strict=True)]
    if len(widths) > _MOST_MATRIX_COLUMNS or sum(widths) > PAGE_WIDTH - 10:  # the rest is for its name and brackets
        return None
    body = r" \\ ".join(" & ".join(row) for row in written)
    text = bracketed_rows([[_text(cell) for cell in row] for row in cells])
    return Notation(text, rf"\begin{{pmatrix}} {body} \end{{pmatrix}}")


def _text(math: Math) -> str:
    if isinstance(math, Notation):
        return math.text
    return formulas.text(math) if isinstance(math, sympy.Basic) else formulas.number(math)


def _latex(math: Math) -> str:
    if isinstance(math, Notation):
        return math.latex if isinstance(math.latex, str) else " ".join(math.latex)
    return formulas.latex(math) if isinstance(math, sympy.Basic) else formulas.latex_number(math)


def _latex_terms(math: Math) -> list[str]:
    if isinstance(math, sympy.Basic):
        return formulas.latex_terms(math)
    if isinstance(math, Notation) and not isinstance(math.latex, str):
        return list(math.latex)
    return [written] if (written := _latex(math)) else []


class Equation:
    """One row of an `Aligned` block: left = side = side. A side that is None, or empty in one form, is left out there.

    `comment` follows in brackets, in text alone. `text` replaces the whole row in text.
    """

    def __init__(
        self, left: Math, *sides: Math | None, relation: str = "=", comment: str = "", text: str | None = None
    ) -> None:
        self.left, self.sides = left, [side for side in sides if side is not None]
        self.relation, self.comment, self._own_text = relation, comment, text

    def text(self, width: int = 0) -> str:
        """The row, with its left side padded to `width`."""
        if self._own_text is not None:
            return self._own_text
        start = f"{_text(self.left).ljust(width)} {self.relation} "
        right = " = ".join(filter(None, map(_text, self.sides))).replace("\n", "\n" + " " * len(start))
        return start + right + (f"   ({self.comment})" if self.comment else "")

    def latex_terms(self) -> list[str]:
        """What follows the relation, in pieces between which a line may break."""
        terms: list[str] = []
        for first, *rest in filter(None, map(_latex_terms, self.sides)):
            terms += [f"= {first}" if terms else first, *rest]
        return terms


def aligned_latex(equations: Sequence[Equation]) -> str:
    """Equations as an `aligned` environment, lined up on their relations and wrapped to fit a page."""
    lefts = [_latex(equation.left) for equation in equations]
    widths = [latex_width(left) for left, each in zip(lefts, equations, strict=True) if each.relation == "="]
    rows = [
        aligned_row(
            left, _LATEX_RELATIONS.get(each.relation, each.relation), each.latex_terms(), max(widths, default=0)
        )
        for left, each in zip(lefts, equations, strict=True)
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


class Block(ABC):
    """A part of a Document. It writes itself in each format, and an empty string leaves it out of that one."""

    @abstractmethod
    def to_text(self) -> str:
        """For a terminal."""

    @abstractmethod
    def to_html(self) -> str:
        """For a page that needs no script."""

    def to_markdown(self) -> str:
        """For a notebook, which sets the mathematics. Markdown may hold HTML."""
        return _without_mathjax(self.to_html())

    def to_latex(self) -> str:
        """For the body of a LaTeX document."""
        return ""


@dataclass(frozen=True)
class Heading(Block):
    """A title. With a `number` it starts one step of several."""

    text: str
    number: int | None = None

    def to_text(self) -> str:
        return self.text if self.number is None else f"{self.number}. {self.text}"

    def to_html(self) -> str:
        return (
            f"<p><strong>{escape(self.text)}</strong></p>" if self.number is None else f"<h3>{escape(self.text)}</h3>"
        )

    def to_markdown(self) -> str:
        return f"**{as_markdown(self.to_text())}**"

    def to_latex(self) -> str:
        return rf"\paragraph{{{formulas.escape_latex(self.text)}.}}"


@dataclass(frozen=True)
class Paragraph(Block):
    """Prose. In a terminal it is indented by `indent`, and `wrap` says where a long line may break."""

    text: str
    _: KW_ONLY
    indent: int = 0
    wrap: Literal["spaces", "hyphens"] | None = None

    def to_text(self) -> str:
        return textwrap.indent(self._wrapped(self.text), " " * self.indent)

    def _wrapped(self, text: str, hanging: str = "") -> str:
        if self.wrap is None:
            return text
        within_words = self.wrap == "hyphens"
        return textwrap.fill(
            text,
            _TERMINAL_WIDTH,
            subsequent_indent=hanging,
            break_long_words=within_words,
            break_on_hyphens=within_words,
        )

    def to_html(self) -> str:
        return f"<p>{escape(self.text)}</p>".replace("\n", "<br>")

    def to_markdown(self) -> str:
        return as_markdown(self.text)

    def to_latex(self) -> str:
        return formulas.escape_latex(spelt_out(self.text))


@dataclass(frozen=True, kw_only=True)
class Note(Paragraph):
    """A caution or a remark, which the report sets apart. If `labelled`, it starts with "Note:"."""

    labelled: bool = False

    def to_text(self) -> str:
        return self._wrapped(f"Note: {self.text}", hanging="  ") if self.labelled else super().to_text()

    def to_html(self) -> str:
        return f'<p class="note">{"<b>Note:</b> " if self.labelled else ""}{escape(self.text)}</p>'


class Mathematics(Block):
    """A block that LaTeX sets in mathematics mode."""

    @abstractmethod
    def displays(self) -> list[str]:
        """Its LaTeX, in pieces that each fit on a page."""

    def to_html(self) -> str:
        return "\n".join(f'<div class="math">{mathml(display, block=True)}</div>' for display in self.displays())

    def to_markdown(self) -> str:
        return "\n\n".join(f"$$\n{display}\n$$" for display in self.displays())

    def to_latex(self) -> str:
        return "\n".join(f"\\[\n{display}\n\\]" for display in self.displays())


@dataclass(frozen=True)
class Aligned(Mathematics):
    """Equations, one under another. In a terminal they are indented by `indent`, and `pad` lines up their relations."""

    equations: Sequence[Equation]
    _: KW_ONLY
    indent: int = 0
    pad: bool = False
    rows_per_display: int = _ROWS_PER_DISPLAY

    def to_text(self) -> str:
        width = max((len(_text(each.left)) for each in self.equations), default=0) if self.pad else 0
        return textwrap.indent(
            "\n".join(filter(None, (each.text(width) for each in self.equations))), " " * self.indent
        )

    def displays(self) -> list[str]:
        starts = range(0, len(self.equations), self.rows_per_display)
        return [aligned_latex(self.equations[start : start + self.rows_per_display]) for start in starts]


@dataclass(frozen=True)
class Display(Mathematics):
    """Mathematics whose text and LaTeX differ in shape, each written in full. Either may be empty."""

    text: str
    latex: str

    def to_text(self) -> str:
        return self.text

    def displays(self) -> list[str]:
        return [self.latex] if self.latex else []


@dataclass(frozen=True)
class Table(Block):
    """Rows of words or mathematics in left-aligned columns. `indent` and `gap` are spaces in a terminal."""

    rows: Sequence[Sequence[str | Math]]
    _: KW_ONLY
    header: Sequence[str] = ()
    caption: str = ""
    indent: int = 2
    gap: int = 2

    def _written(self, words: Callable[[str], str], math: Callable[[Math], str]) -> list[list[str]]:
        return [[words(cell) if isinstance(cell, str) else math(cell) for cell in row] for row in self.rows]

    def to_text(self) -> str:
        rows = self._written(str, _text)
        body = table([self.header, *rows] if self.header else rows, self.gap, self.indent)
        return "\n".join(filter(None, [body, self.caption])) if rows else ""

    def to_html(self) -> str:
        rows = self._written(
            lambda words: f"<td>{escape(words)}</td>", lambda math: f'<td class="formula">{mathml(_latex(math))}</td>'
        )
        header = "".join(f"<th>{escape(title)}</th>" for title in self.header)
        body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
        return (
            _figure(f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>", self.caption)
            if rows
            else ""
        )

    def to_latex(self) -> str:
        rows = self._written(formulas.escape_latex, lambda math: f"${_latex(math)}$")
        return tabular(self.header, rows, "l" * len(rows[0])) if rows else ""


@dataclass(frozen=True, eq=False)
class DataTable(Block):
    """A pandas table. `exported` is what LaTeX gets, if that is not `frame`.

    Without `float_format`, numbers have four digits, a missing one is a dash, and text leaves out the index's names.
    With it, pandas lays out the table by `float_format`, `na_rep` and `max_rows`.
    """

    frame: pd.DataFrame
    _: KW_ONLY
    float_format: Callable[[float], str] | None = None
    na_rep: str = "NaN"
    max_rows: int | None = None
    exported: pd.DataFrame | None = None

    def to_text(self) -> str:
        if self.float_format is None:
            return formatted(self.frame).rename_axis(index=[None] * self.frame.index.nlevels).to_string()
        return self.frame.to_string(float_format=self.float_format, na_rep=self.na_rep, max_rows=self.max_rows)

    def to_html(self) -> str:
        frame = formatted(self.frame) if self.float_format is None else self.frame
        if frame.columns.name and frame.columns.name == frame.index.name:  # it would head the table twice
            frame = frame.rename_axis(index=[None] * frame.index.nlevels)
        return frame.to_html(border=0, float_format=self.float_format, na_rep=self.na_rep, max_rows=self.max_rows)

    def to_latex(self) -> str:
        frame = self.frame if self.exported is None else self.exported
        return latex_table(frame.rename(columns=lambda name: str(name).replace("_", " ")))


@dataclass(frozen=True)
class Picture(Block):
    """An SVG picture, which only a page or a notebook shows. `description` is read out in place of it."""

    svg: str
    description: str
    captioned: bool = True

    def to_text(self) -> str:
        return ""

    def to_html(self) -> str:
        return _figure(image(self.svg, self.description), self.description if self.captioned else "")


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}{f'<figcaption>{escape(caption)}</figcaption>' if caption else ''}</figure>"


def _without_mathjax(html: str) -> str:
    """These classes keep a notebook's MathJax from reading a pair of $ as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>' if html else ""


class Document:
    """Blocks in reading order. An argument is a block, an iterable of blocks, or None for one that is left out."""

    def __init__(self, *parts: Block | Iterable[Block] | None) -> None:
        self.blocks: list[Block] = []
        for part in parts:
            self.blocks += [part] if isinstance(part, Block) else part or []

    def text(self) -> str:
        """For a terminal, with an empty line before each numbered heading."""
        lines: list[str] = []
        for block in self.blocks:
            if lines and isinstance(block, Heading) and block.number is not None:
                lines.append("")
            if written := block.to_text():
                lines.append(written)
        return "\n".join(lines)

    def latex(self) -> str:
        """What an author pastes into a paper: its Displays, or else its equations in one block, or else its tables.

        The first two are for mathematics mode. A document with none of them gives `latex_body`.
        """
        if displays := [block.latex for block in self.blocks if isinstance(block, Display) and block.latex]:
            return "\n".join(displays)
        if equations := [each for block in self.blocks if isinstance(block, Aligned) for each in block.equations]:
            return aligned_latex(equations)
        tables = [block.to_latex() for block in self.blocks if isinstance(block, Table | DataTable)]
        return "\n\n".join(filter(None, tables)) or self.latex_body()

    def latex_body(self) -> str:
        """Every block, for the body of a LaTeX document."""
        body, previous = "", None
        for block in self.blocks:
            if written := block.to_latex():
                runs_in = isinstance(previous, Heading) and isinstance(block, Paragraph)
                separator = " " if runs_in else "\n" if isinstance(block, Mathematics) else "\n\n"
                body, previous = body + separator + written, block
        return f"\\begingroup\\sloppy\n{body.lstrip()}\n\\par\\endgroup"

    def markdown(self) -> str:
        """For a notebook, with the mathematics in LaTeX."""
        return "\n\n".join(filter(None, (block.to_markdown() for block in self.blocks)))

    def html(self) -> str:
        """For a page or a notebook, with the mathematics in MathML."""
        return _without_mathjax("\n".join(filter(None, (block.to_html() for block in self.blocks))))


class Displayable(ABC):
    """A result that lays itself out once, and so prints in a terminal, shows in a notebook and has `.latex()`."""

    @abstractmethod
    def document(self) -> Document:
        """Lay out the result.

        Returns
        -------
        Document
            Its headings, equations, tables and notes, with the writers ``text()``, ``html()`` and ``markdown()``.
        """

    def latex(self) -> str:
        """Write the result for a paper. It needs only amsmath.

        Returns
        -------
        str
            Its equations for mathematics mode, without delimiters. If it has none, its table as a ``tabular``, and
            failing that its paragraphs.
        """
        return self.document().latex()

    def __repr__(self) -> str:
        return printable(self.document().text())

    # A notebook shows plain text when both of these give None.

    def _repr_markdown_(self) -> str | None:
        document = self.document()
        return document.markdown() if any(isinstance(block, Mathematics) for block in document.blocks) else None

    def _repr_html_(self) -> str | None:
        document = self.document()
        return document.html() if any(isinstance(block, DataTable) for block in document.blocks) else None
