"""A diagram: its graph, its drawing, and the files that it is saved as."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import networkx as nx
import sympy

from compartments.display.diagram import export
from compartments.display.diagram.graph import Cell, LabelledGraph, edges_of, flow_graph, nodes_of
from compartments.display.diagram.shapes import Drawing
from compartments.display.formulas import text
from compartments.display.printing import printable
from compartments.errors import ModelError, listed
from compartments.structure.argument_types import FilePath, SymbolOrName
from compartments.structure.expressions import is_number
from compartments.structure.lazy_imports import mpl
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_SUFFIXES = (".svg", ".pdf", ".png", ".tikz", ".tex", ".dot", ".gv", ".mmd", ".mermaid")


@dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """A diagram to plot or to save, as `Model.diagram` and `ReproductionNumber.diagram` return it.

    A notebook shows it when it is the value of a cell. Drawing it needs neither Graphviz nor LaTeX.

    Attributes
    ----------
    graph : networkx.MultiDiGraph
        What is drawn. A node is a compartment's name, with the attributes ``population`` and ``infected``. In a flow
        diagram each edge has a ``kind``: "flow" or "infection" (with ``rate`` and ``flux``, and ``after`` for a
        fixed stay), "pulse", or "transmission" for who infects whom. Births and deaths are in a node's ``inflows``
        and ``outflows``. In R0's diagram an edge is an entry of the next-generation matrix, with its ``formula`` and
        ``weight``.

    Examples
    --------
    >>> from compartments import load
    >>> diagram = load("sir").diagram()
    >>> list(diagram.graph.nodes)
    ['S', 'I', 'R']
    >>> diagram.graph.edges["I", "R", 0]["rate"]
    gamma
    """

    graph: nx.MultiDiGraph
    _labelled: LabelledGraph

    def plot(self, ax: mpl.axes.Axes | None = None) -> mpl.axes.Axes:
        """Draw the diagram with Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to fill. By default a new figure is made, of the diagram's own size.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the diagram.
        """
        from compartments.display.diagram import rendering

        if ax is not None and not isinstance(ax, mpl.axes.Axes):
            raise ModelError(f"A diagram is drawn on one Matplotlib axes, but ax= is a {type(ax).__name__}. Pass one.")
        drawing = self._drawing
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.figure(figsize=rendering.size_in_inches(drawing), layout="none").add_axes((0, 0, 1, 1))
        rendering.render_on(drawing, ax)
        return ax

    def save(self, path: FilePath) -> Path:
        """Write the diagram to a file.

        Parameters
        ----------
        path : str or path
            The file, whose ending names its format: .svg, .pdf or .png; .tikz for a ``tikzpicture``, or .tex for a
            whole LaTeX document; .dot or .gv for Graphviz; .mmd or .mermaid for Mermaid.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f'A diagram is saved under a file name, such as "model.svg", not {path!r}.')
        file = Path(path).expanduser()
        if file.suffix.lower() not in _SUFFIXES:
            raise ModelError(
                f"The diagram cannot be saved as {file.name!r}, because its ending names no format. "
                f"The endings are {listed(_SUFFIXES)}."
            )
        content = self._content(file.suffix.lower()[1:])
        try:
            file.write_bytes(content)
        except OSError as error:
            raise ModelError(
                f"The diagram could not be written to {file}: {error.strerror}. "
                "Check that the folder exists, and that no other program has the file open."
            ) from None
        return file

    def _content(self, ending: str) -> bytes:
        if ending in ("dot", "gv"):
            return export.dot(self._labelled).encode()
        if ending in ("mmd", "mermaid"):
            return export.mermaid(self._labelled).encode()
        if ending in ("tikz", "tex"):
            return (export.tikz if ending == "tikz" else export.latex_document)(self._drawing).encode()
        from compartments.display.diagram.rendering import render_file

        return render_file(self._drawing, ending)

    @cached_property
    def _drawing(self) -> Drawing:
        from compartments.display.diagram.layout import lay_out

        return lay_out(self._labelled)

    def svg(self) -> str:
        """Write the diagram for a web page.

        Returns
        -------
        str
            An ``<svg>`` element that needs no other file.
        """
        source = self._content("svg").decode()
        # Matplotlib's one style rule would apply to every drawing in the page.
        return source[source.index("<svg") :].replace("*{stroke-linejoin: round; stroke-linecap: butt}", "")

    def _repr_svg_(self) -> str:
        return self.svg()

    def __repr__(self) -> str:
        graph = self._labelled
        return printable(
            f"Diagram of {graph.title!r}, with {len(graph.nodes)} compartments and {len(graph.edges)} arrows. "
            'See it with .plot() or .save("diagram.svg").'
        )


def flow_diagram(
    system: System,
    *,
    positions: Mapping[SymbolOrName, tuple[float, float]] | None = None,
    labels: bool = True,
    demography: bool = True,
    collapse: bool = True,
) -> Diagram:
    """The flow diagram of a model. It is laid out when a drawing is first asked for."""
    for option, value in (("labels", labels), ("demography", demography), ("collapse", collapse)):
        if value not in (True, False):
            raise ModelError(f"The diagram's {option}= must be True or False, not {value!r}.")
    drawn, notes = system, []
    while collapse and drawn.unstratified is not None:
        drawn = drawn.unstratified
    if drawn is not system:
        splits = listed(f"{name} ({listed(levels, 6)})" for name, levels in system.strata)
        notes.append(f"The model is split by {splits}. It is drawn as it was before the split.")
    for trigger, parameters in drawn.structure.triggers.items():
        on, off = trigger.args
        until = "" if off is sympy.false else f" until {text(off)}"
        notes.append(f"A measure changes {listed(map(text, parameters))} from when {text(on)}{until}.")
    network = flow_graph(drawn)
    edges = edges_of(network, labels=bool(labels), demography=bool(demography))
    pinned = _pinned_cells(drawn, {} if positions is None else positions)
    return Diagram(
        network, LabelledGraph(system.name, nodes_of(network), edges, pinned, drawn.structure.derived, tuple(notes))
    )


def _pinned_cells(system: System, positions: Mapping[SymbolOrName, tuple[float, float]]) -> dict[str, Cell]:
    """The cells of the nodes that the user has placed. The user's y runs upwards, and rows run downwards."""
    if not isinstance(positions, Mapping):
        raise ModelError(f'positions= maps compartments to (x, y), such as {{"S": (0, 0)}}, and is not {positions!r}.')
    owners: dict[Cell, str] = {}
    for key, place in positions.items():
        name = system.structure.find(key, Compartment, "compartment").name
        pair = list(place) if hasattr(place, "__iter__") else []
        if len(pair) != 2 or not all(is_number(value) and math.isfinite(value) for value in pair):
            raise ModelError(f"The position of {name} must be two finite numbers (x, y), not {place!r}.")
        cell = round(float(pair[0]), 6), -round(float(pair[1]), 6)
        if owners.setdefault(cell, name) != name:
            raise ModelError(f"{owners[cell]} and {name} are both pinned at {place!r}. Move one of them.")
    return {name: cell for cell, name in owners.items()}
