"""Exports a Drawing as TikZ, and a graph as DOT or Mermaid, whose own programs then lay it out."""

import re
from collections.abc import Iterator

from compartments.display.diagram.graph import Edge, LabelledGraph, Node
from compartments.display.diagram.shapes import (
    BAND_FILL,
    BORDERS,
    CORNER_RADIUS,
    DOT_RADIUS,
    FILLS,
    INK,
    PENS,
    Drawing,
    Label,
    Pen,
    Point,
    Rect,
)
from compartments.display.formulas import escape_latex, number, text
from compartments.errors import listed, warn
from compartments.structure.names import unicode_name

_BEYOND_LATIN = re.compile("[^\x00-\u017f–—‘’“”…]")
# A paper's own font may be wider than the one that was measured.
_WITHIN = r"""  % A label that is wider than its place is shrunk to fit.
  \def\within#1#2{\sbox0{\medmuskip=3mu\thickmuskip=4mu\nulldelimiterspace=0pt\relax#2}%
    \ifdim\wd0>#1\resizebox{#1}{!}{\usebox0}\else\usebox0\fi}"""


def tikz(drawing: Drawing) -> str:
    r"""A tikzpicture, to \input into a document that loads tikz and amsmath."""
    styles = {"band": f"fill={_colour(BAND_FILL)}, rounded corners={CORNER_RADIUS}pt"}
    for infected, name in ((False, "uninfected"), (True, "infected")):
        fill, border = FILLS[infected], BORDERS[infected]
        styles[name] = f"{_pen(border)}, fill={_colour(fill)}, rounded corners={CORNER_RADIUS}pt"
    for kind in dict.fromkeys(line.kind for line in drawing.lines):
        styles |= {kind: _pen(PENS[kind]), f"{kind} tip": f"fill={_colour(PENS[kind].colour)}"}
    styles["words"] = f"anchor=base, inner sep=0pt, text={_colour(INK)}"

    body = [rf"\path[band] {_rectangle(band)};" for band in drawing.bands]
    for line in drawing.lines:
        (start, *steps), head = line.outline()
        moves = [
            f"-- {_point(step[0])}" if len(step) == 1 else ".. controls {} and {} .. {}".format(*map(_point, step))
            for step in steps
        ]
        body.append(rf"\path[{line.kind}] {_point(start[0])} {' '.join(moves)};")
        if head:
            body.append(rf"\path[{line.kind} tip] {' -- '.join(map(_point, head))} -- cycle;")
    body += [rf"\path[transmission tip] {_point(dot)} circle[radius={DOT_RADIUS}pt];" for dot in drawing.dots]
    body += [rf"\path[{'infected' if b.infected else 'uninfected'}] {_rectangle(b.rect)};" for b in drawing.boxes]
    body += [_node(label, [box.rect for box in drawing.boxes]) for label in drawing.labels]
    if foreign := sorted(set(_BEYOND_LATIN.findall("".join(body)))):
        warn(
            f"The diagram's names hold {listed(foreign, 5)}, which pdflatex cannot set. "
            "Compile it with LuaLaTeX and a font that has them, or save it as .pdf."
        )
    return "\n".join(
        [
            r"% Needs \usepackage{tikz} and \usepackage{amsmath}. To fit a column: \resizebox{\linewidth}{!}{...}",
            r"\begin{tikzpicture}[x=1pt, y=-1pt,",
            *(f"    {name}/.style={{{style}}}," for name, style in styles.items()),
            "  ]",
            _WITHIN,
            *(f"  {line}" for line in body),
            "\\end{tikzpicture}%\n",
        ]
    )


def latex_document(drawing: Drawing) -> str:
    """A whole LaTeX document, whose one page is the size of the drawing."""
    return (
        "\\documentclass{article}\n\\usepackage{amsmath}\n\\usepackage{tikz}\n\\begin{document}\n"
        f"\\setbox0=\\hbox{{%\n{tikz(drawing)}}}\n"
        "\\ifdefined\\pdfpagewidth\\else\\let\\pdfpagewidth\\pagewidth\\let\\pdfpageheight\\pageheight\\fi\n"
        "\\pdfpagewidth=\\dimexpr\\wd0+8pt\\relax\n\\pdfpageheight=\\dimexpr\\ht0+\\dp0+8pt\\relax\n"
        "\\hoffset=\\dimexpr4pt-1in\\relax\n\\voffset=\\hoffset\n\\shipout\\box0\n\\end{document}\n"
    )


def _node(label: Label, boxes: list[Rect]) -> str:
    measured = label.text
    font = rf"\fontsize{{{measured.size:g}}}{{{measured.size:g}}}\selectfont"
    if not measured.math:
        font += r"\sffamily\bfseries" if measured.bold else r"\sffamily"
    content = f"${measured.source}$" if measured.math else escape_latex(measured.source)
    if measured.math or any(Rect.around(*box.corners, label.rect.centre) == box for box in boxes):
        place = _point((label.rect.centre[0], label.y))
    else:
        place, font = _point((label.x, label.y)), f"{font}, anchor=base west"
    return rf"\node[words, font={font}] at {place} {{\within{{{measured.width + 2:.0f}pt}}{{{content}}}}};"


def _point(point: Point) -> str:
    """Adding 0 turns -0.0 into 0.0."""
    return f"({round(point[0], 1) + 0:g},{round(point[1], 1) + 0:g})"


def _rectangle(rect: Rect) -> str:
    return " rectangle ".join(map(_point, rect.corners))


def _colour(code: str) -> str:
    return "{{rgb,255:red,{};green,{};blue,{}}}".format(*bytes.fromhex(code[1:]))


def _pen(pen: Pen) -> str:
    dashes = "" if pen.dashes is None else ", dash pattern=on {}pt off {}pt".format(*pen.dashes)
    return f"draw={_colour(pen.colour)}, line width={pen.width}pt{dashes}"


def dot(graph: LabelledGraph) -> str:
    """The graph for Graphviz."""
    lines = [
        f"digraph {_dot_string(graph.title)} {{",
        '  graph [rankdir=LR, fontname="Helvetica", labeljust=l];',
        f'  node [shape=box, style="rounded,filled", fillcolor="{FILLS[False]}", fontname="Helvetica"];',
        '  edge [fontname="Helvetica", fontsize=11];',
    ]
    border = BORDERS[True]
    marked = {False: "", True: f', fillcolor="{FILLS[True]}", color="{border.colour}", penwidth={border.width}'}
    outside = {edge: _dot_string(f"outside {k}") for k, edge in enumerate(graph.edges) if len(edge.ends) == 1}
    for position, (population, nodes, stubs) in enumerate(_populations(graph)):
        lines.append(f"  subgraph cluster_{position} {{")
        lines.append(f'    label={_dot_string(population)}; style=filled; color="{BAND_FILL}";')
        lines += [
            f"    {_dot_string(n.name)} [label={_dot_string(unicode_name(n.name))}{marked[n.infected]}];" for n in nodes
        ]
        lines += [f"    {outside[edge]} [shape=point, style=invis];" for edge in stubs]
        lines.append("  }")
    for edge in graph.edges:
        source, target = (outside[edge] if end is None else _dot_string(end) for end in (edge.source, edge.target))
        pen, dotted = PENS[edge.kind], ", style=dotted" if edge.kind == "pulse" else ""
        style = f'color="{pen.colour}", penwidth={pen.width}{dotted}'
        lines.append(f"  {source} -> {target} [label={_dot_string(_edge_label(edge))}, {style}];")
    style = f'style=dashed, color="{PENS["transmission"].colour}", constraint=false'
    lines += [f"  {_dot_string(a)} -> {_dot_string(b)} [{style}];" for a, b in _contacts(graph)]
    return "\n".join([*lines, "}\n"])


def mermaid(graph: LabelledGraph) -> str:
    """The graph as a Mermaid flowchart. Its identifiers are numbered, since a name such as `end` is a keyword."""
    ids = {node.name: f"c{position}" for position, node in enumerate(graph.nodes)}
    outside = {edge: f"out{k}" for k, edge in enumerate(graph.edges) if len(edge.ends) == 1}
    lines = ["flowchart LR"]
    for position, (population, nodes, stubs) in enumerate(_populations(graph)):
        lines += [f"  subgraph p{position}[{_mermaid_string(population)}]", "    direction LR"]
        lines += [
            f"    {ids[n.name]}({_mermaid_string(unicode_name(n.name))}){':::infected' if n.infected else ''}"
            for n in nodes
        ]
        lines += [f'    {outside[edge]}[" "]:::outside' for edge in stubs]
        lines += ["  end", f"  style p{position} fill:{BAND_FILL},stroke:none"]
    for edge in graph.edges:
        source, target = (outside[edge] if end is None else ids[end] for end in (edge.source, edge.target))
        arrow = {"infection": "==>", "pulse": "--o"}.get(edge.kind, "-->")
        label = f"|{_mermaid_string(_edge_label(edge))}|" if _edge_label(edge) else ""
        lines.append(f"  {source} {arrow}{label} {target}")
    lines += [f"  {ids[a]} -.-> {ids[b]}" for a, b in _contacts(graph)]
    lines.append(f"  classDef infected fill:{FILLS[True]},stroke:{BORDERS[True].colour},stroke-width:2px")
    return "\n".join([*lines, "  classDef outside fill:none,stroke:none\n"])


def _populations(graph: LabelledGraph) -> Iterator[tuple[str, list[Node], list[Edge]]]:
    """Each population with its nodes, and their births and deaths."""
    members: dict[str, dict[str, Node]] = {}
    for node in graph.nodes:
        members.setdefault(node.population, {})[node.name] = node
    stubs = [edge for edge in graph.edges if len(edge.ends) == 1]
    for population, nodes in members.items():
        yield population, list(nodes.values()), [edge for edge in stubs if edge.ends[0] in nodes]


def _contacts(graph: LabelledGraph) -> list[tuple[str, str]]:
    """Neither language can point at an arrow, so a dashed line points at the compartment that is infected."""
    return list(dict.fromkeys((name, edge.ends[0]) for edge in graph.edges for name in edge.infectors))


def _edge_label(edge: Edge) -> str:
    parts = [] if edge.formula is None else [text(edge.formula)]
    written = " = ".join(parts if edge.value is None else [*parts, number(edge.value, 3)])
    written = f"[{written}]" if edge.total else written
    return f"pulse: {written}" if written and edge.kind == "pulse" else written


def _dot_string(name: str) -> str:
    return '"' + " ".join(name.split()).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def _mermaid_string(name: str) -> str:
    safe = (c if c.isalnum() or c in " ·/()=,+-" else f"#{ord(c)};" for c in " ".join(name.split()))
    return f'"{"".join(safe)}"'
