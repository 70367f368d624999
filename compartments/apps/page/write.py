"""`to_page`: puts the model's JavaScript, the page's own script and the model's documents in one file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from compartments import __version__
from compartments.analysis.r0.next_generation import linearisation_of
from compartments.analysis.r0.solution import R0Solution
from compartments.apps import sections
from compartments.apps.controls import Slider, Sliders, choose_panels, choose_sliders
from compartments.apps.html_files import html_path, render, section
from compartments.apps.notes import warnings_as_notes
from compartments.apps.page.data import Data, by_quantity, placed, run_times
from compartments.apps.page.javascript import too_large
from compartments.apps.page.r0_source import r0_source
from compartments.apps.page.run_source import run_source, solver_constants
from compartments.display.document import Block, Display, Document, Note, Paragraph
from compartments.display.plots.style import line_style, time_label
from compartments.display.tables import write_csv
from compartments.errors import AnalysisError, CompartmentsError, not_a_model
from compartments.fitting.observation_times import DataSeries
from compartments.model import Model, system_of
from compartments.simulation.outputs import several
from compartments.simulation.tolerances import instant
from compartments.structure.argument_types import FilePath, Quantities, Quantity, Times
from compartments.structure.features import Feature
from compartments.structure.names import NAME, as_name, unicode_name
from compartments.structure.old_names import with_inputs
from compartments.structure.quantities import Count, Level, resolve_quantity
from compartments.structure.system import System

_MOST_BYTES = 1_000_000
_MOST_COMPARTMENTS = 200  # the page's linear algebra is dense
_DASHES = {"-": "none", "--": "9 4", "-.": "10 3 2 3", ":": "2 3"}

Panels = Mapping[str, Mapping[str, Level | Count]]  # by their titles, and then by the curves' labels


def to_page(
    model: Model,
    path: FilePath,
    *,
    parameters: Sliders | None = None,
    times: Times | None = None,
    outputs: Quantities | None = None,
    data: Data | None = None,
) -> Path:
    """Write one HTML file whose sliders run the model in any browser, offline and without Python.

    The curves and R0 follow the sliders. Under them are the diagram, the equations and R0's formula.

    Parameters
    ----------
    model : Model
        A model with a value for every parameter.
    path : str or path
        A .html file, in a folder that exists.
    parameters : list or mapping, optional
        The parameters that get sliders, and compartments for their initial values. A mapping gives each its
        range, (low, high). The default is every parameter, or the eight that move R0 most.
    times : float or array of float, optional
        An end time, or the times to draw. By default the run ends with the data, or else after the first wave.
    outputs : quantity or list of quantities, optional
        What to draw, such as "I/N" or "Incidence(cases)". The default is what the data measure, or else a panel of
        compartments for each population.
    data : mapping of quantity to pandas.Series, optional
        Points to fit by eye, indexed by time or by date. With one output, a Series alone will do.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Raises
    ------
    AnalysisError
        If the model has something that a page cannot run, such as a fractional order, or would not fit in 1 MB.

    Examples
    --------
    >>> from compartments import load, to_page
    >>> to_page(load("sir"), "sir.html", parameters={"beta": (0.1, 1.0)}, times=100).name
    'sir.html'
    """
    if not isinstance(model, Model):
        raise not_a_model("to_page", model)
    path = html_path(path, "The page")
    _require_runnable(system_of(model))
    sliders = choose_sliders(model, parameters)
    system, keys = with_inputs(system_of(model), [slider.name for slider in sliders])
    names = [str(key) for key in keys]

    asked = [] if outputs is None else several(outputs)
    measured = by_quantity(data, asked)
    panels = _panels(model, [*asked, *measured] if measured or outputs is not None else None)
    columns = list(dict.fromkeys(output for curves in panels.values() for output in curves.values()))
    series, clock = placed(model, measured)
    grid = run_times(model, times, columns, series, clock)
    run = model.simulate(grid)  # a model that cannot run is refused here, with the reason
    for output in columns:
        run[output]

    r0, next_generation = _reproduction_number(system, sliders, names)
    labels = [output.label for output in columns]
    settings = {
        "sliders": [asdict(s) | {"step": s.step, "isLogarithmic": s.is_logarithmic} for s in sliders],
        "panels": [{"title": title, "curves": _curves(curves, columns, series)} for title, curves in panels.items()],
        "times": grid.tolist(),
        "instant": instant(0, grid[-1]),
        "timeLabel": time_label(model.time_unit) + ("" if clock.origin is None else f" since {clock}"),
        "compartments": [compartment.name for compartment in system.structure.compartments],
        "outputs": labels,
        "csvHeader": write_csv(pd.DataFrame(columns=labels).rename_axis("t" if "time" in labels else "time")),
        "csvName": f"{as_name(model.name)}.csv",
        "r0": r0,
    }
    text = render(
        Path(__file__).with_name("page.html.jinja"),
        model=model,
        settings=settings,
        solver=solver_constants(),
        program=run_source(system, names, columns),
        next_generation=next_generation,
        script=Path(__file__).with_name("page.js").read_text(encoding="utf-8"),
        documents=_documents(model),
        version=__version__,
    )
    content = text.encode()
    if len(content) >= _MOST_BYTES:
        raise too_large(f"it would take {len(content) / 1e6:.1f} MB, and a page is under 1 MB")
    path.write_bytes(content)
    return path


def _require_runnable(system: System) -> None:
    system.require_support("A page", Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.TRIGGERS, Feature.FIXED_STAYS)
    system.require_values("A page")
    if system.equilibrium is not None:
        raise AnalysisError(
            "A page cannot follow the start that at_equilibrium works out. Use explore, or give the initial values "
            "as numbers."
        )
    if (size := len(system.structure.compartments)) > _MOST_COMPARTMENTS:
        raise too_large(f"it has {size:,} compartments, and a page runs up to {_MOST_COMPARTMENTS}")


def _panels(model: Model, outputs: list[Quantity] | None) -> Panels:
    panels: dict[str, dict[str, Level | Count]] = {}
    for title, quantities in choose_panels(model, outputs, "A page").items():
        panels[title] = {}
        for label, quantity in quantities.items():
            output = resolve_quantity(system_of(model), quantity)
            if not isinstance(output, Level | Count):
                raise AnalysisError(f"A page cannot draw {label} along a run. Leave it out, or use explore.")
            panels[title][label] = output
    return panels


def _curves(
    curves: Mapping[str, Level | Count], columns: Sequence[Level | Count], data: Sequence[DataSeries]
) -> list[dict[str, object]]:
    """How each curve of a panel is drawn, with its data."""
    found = []
    for position, (label, output) in enumerate(curves.items()):
        seen = [series.observed for series in data if series.output == output]
        style = line_style(position)
        found.append(
            {
                "label": unicode_name(label) if NAME.fullmatch(label) else label,
                "column": columns.index(output),
                "colour": style["color"],
                "dashes": _DASHES[style["linestyle"]],
                "data": [point for s in seen for point in zip(s.ends.tolist(), s.values.tolist(), strict=True)],
            }
        )
    return found


def _reproduction_number(
    system: System, sliders: Sequence[Slider], names: Sequence[str]
) -> tuple[dict[str, object] | None, str]:
    """R0 at the start with its words, and the source that follows it. The page's section on R0 says what is lacking."""
    with warnings_as_notes():
        try:
            r0 = R0Solution(linearisation_of(system, None))
            value = r0.at_mean.value
        except CompartmentsError:
            return None, "null"
        try:
            source = r0_source(r0.at_mean, sliders, names)
        except CompartmentsError:
            source = "null"
    features = system.structure.features
    if r0.is_periodic:
        proviso = "With the seasons held at their means, "
    elif Feature.TIME_VARYING_RATES in features or Feature.PULSES in features or Feature.TRIGGERS in features:
        proviso = "As things stand at time 0, "
    else:
        proviso = ""
    above, below = (f"{proviso}a few cases {verb} start an epidemic.".capitalize() for verb in ("can", "cannot"))
    label = "R₀ at the mean" if r0.is_periodic else "R₀"
    return {"label": label, "value": value, "above": above, "below": below}, source


def _documents(model: Model) -> dict[str, Document]:
    return {
        "Diagram": section(sections.diagram(model)),
        "Equations": section(sections.equations(model)),
        "Basic reproduction number": section(_formula(model)),
        "Starting values": section(sections.declaration(model, None)),
    }


def _formula(model: Model) -> Iterator[Block]:
    r0 = model.r0()
    yield Paragraph("These numbers are for the starting values, and do not follow the sliders.")
    yield Display("", r0.latex())
    yield from map(Note, r0.notes)
