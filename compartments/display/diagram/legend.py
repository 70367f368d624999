"""The key below a picture: what each kind of line means, and the rates that are too long to stand by their arrows."""

from collections.abc import Iterable, Iterator
from itertools import accumulate

import sympy

from compartments.display.diagram.chart import Chart, Link
from compartments.display.diagram.shapes import Box, Label, Line, Picture, Rect, Words
from compartments.display.diagram.text_metrics import (
    is_settable,
    maths,
    named,
    pieces,
    shortened,
    size_of,
    words,
    wrapped,
    written,
)
from compartments.display.formulas import latex_number, text
from compartments.structure.names import latex_name, spelt_out

LEAST_WIDTH = 300.0
PAGE_WIDTH = 440.0  # a long formula may run this far before it breaks, however narrow the picture
MOST_LINES = 5  # of one formula
MOST_SYMBOLS = 200  # in all formulas: beyond it long sums are cut short, and then formulas are left out
_MEANINGS = {
    "flow": "flow",
    "infection": "new infections",
    "transmission": "who infects whom",
    "pulse": "pulse (share moved)",
    "generation": "new cases caused by one case",
}


class Key:
    """Chooses each arrow's label, and remembers what the key must then explain."""

    def __init__(self, chart: Chart, longest: float) -> None:
        self.chart = chart
        formulas = [link.formula for link in chart.links if link.formula is not None]
        self.symbols = {symbol for formula in formulas for symbol in formula.free_symbols}
        used = {s.name for f in (*formulas, *chart.definitions.values()) for s in f.free_symbols}
        stems = {spelt_out(name).split("_")[0].rstrip("0123456789") for name in used | {n.name for n in chart.nodes}}
        self.stem = next((stem for stem in ("kfqwz" if chart.cycles else "fkqwz") if stem not in stems), r"\#")
        self.short: dict[sympy.Expr, str] = {}
        self.missing: list[Link] = []
        self.rates: dict[Link, Words] = {}
        for link in chart.links:
            if link.formula is not None:
                plain = size_of(link.formula) <= 24 and is_settable(link.formula.free_symbols)
                whole = _label(link, written(link.formula)) if plain else None
                limit = longest if len(link.ends) == 2 else min(longest, 84)
                if whole is None or whole.width > limit or whole.height > 32:
                    whole = _label(link, self.short.setdefault(link.formula, self._name(link.formula)))
                self.rates[link] = whole
            elif link.value is not None:
                self.rates[link] = _label(link, "")

    def _name(self, formula: sympy.Expr) -> str:
        return self.short.get(formula, f"{self.stem}_{{{len(self.short) + 1}}}")

    def choices(self, link: Link) -> Iterator[Words]:
        """An arrow's label, and then a shorter one for where that has no room."""
        if link in self.rates:
            yield self.rates[link]
            if link.formula is not None and self.rates[link].width > 24:
                yield _label(link, self._name(link.formula))

    def placed(self, link: Link, label: Words) -> bool:
        """Note the label that an arrow was given, and say whether it was the second choice."""
        if label != self.rates[link]:
            self.short[link.formula] = self._name(link.formula)
        return label != self.rates[link]

    def unplaced(self, link: Link) -> bool:
        """Note that an arrow has no label, and say whether it should have. The key then names it by its ends."""
        self.missing += [link] * (link in self.rates)
        return link in self.rates

    def add_to(self, picture: Picture) -> None:
        """Write the key below a picture."""
        extent = picture.extent()
        page = _Page(picture, extent.left + 3, max(extent.width - 6, LEAST_WIDTH), extent.bottom + 4)
        self._legend(page)
        if not picture.bands and self.chart.cycles is None:
            for population in dict.fromkeys(node.population for node in self.chart.nodes):
                members = [named(node.name) for node in self.chart.nodes if node.population == population]
                page.flow([_broken([words(f"{population}:", bold=True), *members], page.width)])
        entries, notes = self._entries(), []
        if sum(size_of(formula) for _, formula in entries if formula is not None) > MOST_SYMBOLS:
            entries = [(left, None if formula is None else shortened(formula)) for left, formula in entries]
        sizes = accumulate(3 if formula is None else min(size_of(formula), 60) for _, formula in entries)
        shown = sum(size <= MOST_SYMBOLS for size in sizes)
        page.flow([_equation(left, formula, max(page.width, PAGE_WIDTH)) for left, formula in entries[:shown]])
        if shown < len(entries):
            notes.append(f"The key leaves out its last {len(entries) - shown} formulas. The diagram's graph has them.")
        if self.chart.cycles:
            weighed = self.chart.cycles[0][1] is not None
            page.flow([[[words("Cycles, each with the product of its arrows:" if weighed else "Cycles:")]]])
            page.flow([_cycle(*cycle, page.width) for cycle in self.chart.cycles])
        for note in (*notes, *self.chart.notes):
            page.flow([[[line] for line in wrapped(note, page.width)]])

    def _entries(self) -> list[tuple[str, sympy.Expr | None]]:
        entries: list[tuple[str, sympy.Expr | None]] = [(f"{name} =", f) for f, name in self.short.items()]
        for link in self.missing:
            ends = r" \rightarrow ".join("{}" if e is None else latex_name(e) for e in (link.source, link.target))
            entries.append((rf"{ends}:\ {self.rates[link].source}", None))
        shown, defined = set(self.symbols), []
        for symbol, meaning in reversed(list(self.chart.definitions.items())):
            if symbol in shown:
                shown |= meaning.free_symbols
                defined.append((f"{latex_name(symbol.name)} =", meaning))
        return entries + defined[::-1]

    def _legend(self, page: "_Page") -> None:
        drawn = {line.kind for line in page.picture.lines}
        items = [(kind, meaning) for kind, meaning in _MEANINGS.items() if kind in drawn]
        if self.chart.cycles is None and any(box.infected for box in page.picture.boxes):
            items.insert(0, ("box", "infected"))
        if any(link.total for link in self.chart.links):
            items.append(("total", "total, not per head"))
        x, y = page.left, page.y + 10
        for kind, meaning in items:
            caption, sample = words(meaning), 13 if kind in ("box", "total") else 20
            if x > page.left and x + sample + 4 + caption.width > page.left + page.width:
                x, y = page.left, y + 14
            if kind == "box":
                page.picture.boxes.append(Box("", Rect(x, y - 4.5, x + sample, y + 4.5), True))
            elif kind == "total":
                page.picture.labels.append(maths(r"[\,\cdot\,]", 9).centred(x + 5, y))
            else:
                page.picture.lines.append(Line(kind, ((x, y), (x + sample, y))))
            page.picture.labels.append(Label(caption, x + sample + 4, y + 2.7))
            x += sample + caption.width + 15
        page.y = y + 6


Block = list[list[Words]]  # lines, each of pieces that stand side by side


class _Page:
    """Sets blocks side by side while they fit, and then below."""

    def __init__(self, picture: Picture, left: float, width: float, y: float) -> None:
        self.picture, self.left, self.width, self.y = picture, left, width, y

    def flow(self, blocks: list[Block]) -> None:
        row: list[tuple[float, Words]] = []
        x = 0.0
        for block in blocks:
            for position, line in enumerate(block):
                if len(block) > 1 or x + sum(piece.width + 3 for piece in line) > self.width:
                    self._set(row)
                    row, x = [], 20.0 * (position > 0 and line[0].math)
                for piece in line:
                    row.append((x, piece))
                    x += piece.width + 3
            x += 22 if len(block) == 1 else self.width
        self._set(row)

    def _set(self, row: list[tuple[float, Words]]) -> None:
        if row:
            baseline = self.y + 5 + max(piece.ascent for _, piece in row)
            self.picture.labels += [Label(piece, self.left + x, baseline) for x, piece in row]
            self.y = baseline + max(piece.descent for _, piece in row)


def _label(link: Link, source: str) -> Words:
    value = [] if link.value is None or (link.formula is not None and link.formula.is_Number) else [link.value]
    source = " = ".join([source] * bool(source) + [latex_number(v, 3) for v in value])
    if link.total:
        source = rf"\left[{source}\right]" if "frac{" in source else f"[{source}]"
    return maths(source)


def _equation(left: str, formula: sympy.Expr | None, width: float) -> Block:
    if formula is None:
        return [[maths(left)]]
    room = width - maths(left).width - 6
    if not is_settable(formula.free_symbols):
        return _broken([maths(left), *wrapped(text(formula), room, 9)], width)
    first, *rest = pieces(formula, room)
    return _broken(map(maths, [f"{left} {first}", *rest]), width)


def _cycle(names: tuple[str, ...], weight: float | None, width: float) -> Block:
    steps = [piece for name in (*names, names[0]) for piece in (maths(r"\rightarrow"), named(name))]
    return _broken(steps[1:] + ([] if weight is None else [maths(f"({latex_number(weight, 3)})")]), width)


def _broken(parts: Iterable[Words], width: float) -> Block:
    lines: Block = [[]]
    used = 0.0
    for piece in parts:
        if lines[-1] and used + piece.width > width - 16:
            if len(lines) == MOST_LINES:
                lines[-1].append(maths(r"\cdots"))
                break
            lines.append([])
            used = 20
        lines[-1].append(piece)
        used += piece.width + 3
    return lines
