"""The legend below a drawing: what each kind of line means, and the rates too long to stand by their edges."""

from collections.abc import Iterable, Iterator
from itertools import accumulate

import sympy

from compartments.display.diagram.graph import Edge, LabelledGraph
from compartments.display.diagram.shapes import Box, Drawing, Label, Line, MeasuredText, Rect
from compartments.display.diagram.text_metrics import (
    breakable_mathtext,
    has_math_glyphs,
    leaf_count,
    mathtext,
    measure_lines,
    measure_math,
    measure_name,
    measure_text,
    with_sums_elided,
)
from compartments.display.formulas import latex_number, text
from compartments.structure.names import latex_name, spelt_out

_LEAST_WIDTH = 300.0
_FORMULA_WIDTH = 440.0  # a long formula may run this far before it breaks, however narrow the picture
_MOST_LINES = 5  # of one formula
_MOST_LEGEND_SYMBOLS = 200  # in all formulas: beyond it long sums are cut short, and then formulas are left out
# A label beyond these limits is abbreviated, as f with a subscript. Lengths are in points.
_MOST_LABEL_SYMBOLS, _TALLEST_LABEL, _WIDEST_STUB_LABEL = 24, 32, 84
_WIDEST_ABBREVIATION = 24
_MEANINGS = {
    "flow": "flow",
    "infection": "new infections",
    "transmission": "who infects whom",
    "pulse": "pulse (amount moved)",
    "generation": "new cases caused by one case",
}


class Legend:
    """Chooses each edge's label, and explains those that had to be abbreviated or left out."""

    def __init__(self, graph: LabelledGraph, widest_label: float) -> None:
        self.graph = graph
        formulas = [edge.formula for edge in graph.edges if edge.formula is not None]
        self.symbols = {symbol for formula in formulas for symbol in formula.free_symbols}
        used = {s.name for f in (*formulas, *graph.definitions.values()) for s in f.free_symbols}
        stems = {spelt_out(name).split("_")[0].rstrip("0123456789") for name in used | {n.name for n in graph.nodes}}
        self.stem = next((stem for stem in ("kfqwz" if graph.cycles else "fkqwz") if stem not in stems), r"\#")
        self.abbreviations: dict[sympy.Expr, str] = {}
        self.unlabelled: list[Edge] = []
        self.labels: dict[Edge, MeasuredText] = {}
        for edge in graph.edges:
            if edge.formula is not None:
                plain = leaf_count(edge.formula) <= _MOST_LABEL_SYMBOLS and has_math_glyphs(edge.formula.free_symbols)
                whole = _measure_label(edge, mathtext(edge.formula)) if plain else None
                limit = widest_label if len(edge.ends) == 2 else min(widest_label, _WIDEST_STUB_LABEL)
                if whole is None or whole.width > limit or whole.height > _TALLEST_LABEL:
                    whole = _measure_label(edge, self.abbreviate(edge.formula))
                self.labels[edge] = whole
            elif edge.value is not None:
                self.labels[edge] = _measure_label(edge, "")

    def _abbreviation(self, formula: sympy.Expr) -> str:
        return self.abbreviations.get(formula, f"{self.stem}_{{{len(self.abbreviations) + 1}}}")

    def label_choices(self, edge: Edge) -> Iterator[MeasuredText]:
        """An arrow's label, and then a shorter one for where that has no room."""
        if edge in self.labels:
            yield self.labels[edge]
            if edge.formula is not None and self.labels[edge].width > _WIDEST_ABBREVIATION:
                yield _measure_label(edge, self._abbreviation(edge.formula))

    def abbreviate(self, formula: sympy.Expr) -> str:
        """Give a formula a short name, which the legend will define."""
        return self.abbreviations.setdefault(formula, self._abbreviation(formula))

    def add_to(self, drawing: Drawing) -> None:
        """Write the legend below a drawing."""
        extent = drawing.extent()
        page = _FlowLayout(drawing, extent.left + 3, max(extent.width - 6, _LEAST_WIDTH), extent.bottom + 4)
        self._add_line_samples(page)
        if not drawing.bands and self.graph.cycles is None:
            for population in dict.fromkeys(node.population for node in self.graph.nodes):
                members = [measure_name(node.name) for node in self.graph.nodes if node.population == population]
                page.flow([_broken_into_lines([measure_text(f"{population}:", bold=True), *members], page.width)])
        entries, notes = self._entries(), []
        if sum(leaf_count(formula) for _, formula in entries if formula is not None) > _MOST_LEGEND_SYMBOLS:
            entries = [(left, None if formula is None else with_sums_elided(formula)) for left, formula in entries]
        sizes = accumulate(3 if formula is None else min(leaf_count(formula), 60) for _, formula in entries)
        shown = sum(size <= _MOST_LEGEND_SYMBOLS for size in sizes)
        page.flow(
            [_equation_entry(left, formula, max(page.width, _FORMULA_WIDTH)) for left, formula in entries[:shown]]
        )
        if shown < len(entries):
            notes.append(f"The key leaves out its last {len(entries) - shown} formulas. The diagram's graph has them.")
        if self.graph.cycles:
            weighted = self.graph.cycles[0][1] is not None
            page.flow([[[measure_text("Cycles, each with the product of its arrows:" if weighted else "Cycles:")]]])
            page.flow([_cycle_entry(*cycle, page.width) for cycle in self.graph.cycles])
        for note in (*notes, *self.graph.notes):
            page.flow([[[line] for line in measure_lines(note, page.width)]])

    def _entries(self) -> list[tuple[str, sympy.Expr | None]]:
        """The abbreviations, the rates of unlabelled edges, and the named quantities that the rates use."""
        entries: list[tuple[str, sympy.Expr | None]] = [(f"{name} =", f) for f, name in self.abbreviations.items()]
        for edge in self.unlabelled:
            ends = r" \rightarrow ".join("{}" if e is None else latex_name(e) for e in (edge.source, edge.target))
            entries.append((rf"{ends}:\ {self.labels[edge].source}", None))
        shown, defined = set(self.symbols), []
        for symbol, meaning in reversed(list(self.graph.definitions.items())):
            if symbol in shown:
                shown |= meaning.free_symbols
                defined.append((f"{latex_name(symbol.name)} =", meaning))
        return entries + defined[::-1]

    def _add_line_samples(self, page: "_FlowLayout") -> None:
        drawn = {line.kind for line in page.drawing.lines}
        items = [(kind, meaning) for kind, meaning in _MEANINGS.items() if kind in drawn]
        if self.graph.cycles is None and any(box.infected for box in page.drawing.boxes):
            items.insert(0, ("box", "infected"))
        if any(edge.total for edge in self.graph.edges):
            items.append(("total", "total, not per head"))
        x, y = page.left, page.y + 10
        for kind, meaning in items:
            caption, sample = measure_text(meaning), 13 if kind in ("box", "total") else 20
            if x > page.left and x + sample + 4 + caption.width > page.left + page.width:
                x, y = page.left, y + 14
            if kind == "box":
                page.drawing.boxes.append(Box("", Rect(x, y - 4.5, x + sample, y + 4.5), True))
            elif kind == "total":
                page.drawing.labels.append(measure_math(r"[\,\cdot\,]", 9).centred(x + 5, y))
            else:
                page.drawing.lines.append(Line(kind, ((x, y), (x + sample, y))))
            page.drawing.labels.append(Label(caption, x + sample + 4, y + 2.7))
            x += sample + caption.width + 15
        page.y = y + 6


_Entry = list[list[MeasuredText]]  # lines, each of pieces that stand side by side


class _FlowLayout:
    """Sets entries side by side while they fit, and then below."""

    def __init__(self, drawing: Drawing, left: float, width: float, y: float) -> None:
        self.drawing, self.left, self.width, self.y = drawing, left, width, y

    def flow(self, entries: list[_Entry]) -> None:
        row: list[tuple[float, MeasuredText]] = []
        x = 0.0
        for entry in entries:
            for position, line in enumerate(entry):
                if len(entry) > 1 or x + sum(piece.width + 3 for piece in line) > self.width:
                    self._add_row(row)
                    row, x = [], 20.0 if position > 0 and line[0].math else 0.0
                for piece in line:
                    row.append((x, piece))
                    x += piece.width + 3
            x += 22 if len(entry) == 1 else self.width
        self._add_row(row)

    def _add_row(self, row: list[tuple[float, MeasuredText]]) -> None:
        if row:
            baseline = self.y + 5 + max(piece.ascent for _, piece in row)
            self.drawing.labels += [Label(piece, self.left + x, baseline) for x, piece in row]
            self.y = baseline + max(piece.descent for _, piece in row)


def _measure_label(edge: Edge, source: str) -> MeasuredText:
    if edge.value is not None and not (edge.formula is not None and edge.formula.is_Number):
        source = " = ".join(filter(None, [source, latex_number(edge.value, 3)]))
    if edge.total:
        source = rf"\left[{source}\right]" if "frac{" in source else f"[{source}]"
    return measure_math(source)


def _equation_entry(left: str, formula: sympy.Expr | None, width: float) -> _Entry:
    if formula is None:
        return [[measure_math(left)]]
    room = width - measure_math(left).width - 6
    if not has_math_glyphs(formula.free_symbols):
        return _broken_into_lines([measure_math(left), *measure_lines(text(formula), room, 9)], width)
    first, *rest = breakable_mathtext(formula, room)
    return _broken_into_lines(map(measure_math, [f"{left} {first}", *rest]), width)


def _cycle_entry(names: tuple[str, ...], weight: float | None, width: float) -> _Entry:
    steps = [piece for name in (*names, names[0]) for piece in (measure_math(r"\rightarrow"), measure_name(name))]
    return _broken_into_lines(
        steps[1:] + ([] if weight is None else [measure_math(f"({latex_number(weight, 3)})")]), width
    )


def _broken_into_lines(parts: Iterable[MeasuredText], width: float) -> _Entry:
    """Pieces broken into lines of `width`, ending in an ellipsis if there are too many."""
    lines: _Entry = [[]]
    used = 0.0
    for piece in parts:
        if lines[-1] and used + piece.width > width - 16:
            if len(lines) == _MOST_LINES:
                lines[-1].append(measure_math(r"\cdots"))
                break
            lines.append([])
            used = 20
        lines[-1].append(piece)
        used += piece.width + 3
    return lines
