"""What each section of the report says, as blocks that the template lays out."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import sympy
from matplotlib.figure import Figure

from compartments.analysis.r0.routes import percent
from compartments.apps.horizon import horizon
from compartments.display.formulas import latex, latex_number
from compartments.display.notebook import MOST_EQUATIONS
from compartments.errors import AnalysisError, CompartmentsError, listed
from compartments.model import Model, system_of
from compartments.sensitivity.study import Sensitivity
from compartments.structure.names import NAME, latex_name

_MOST_ROWS = 100
_MOST_ROUTES = 12
_MOST_RANKED = 15
# R0 is found for every sample of four methods, which is slow for a large model.
_MOST_INFECTED, _MOST_INPUTS = 60, 60


@dataclass(frozen=True)
class Block:
    """`kind` is text, note, heading, math, picture or table. A table's content is its heading row and its rows."""

    kind: str
    content: Any
    caption: str = ""


@dataclass(frozen=True)
class Formula:
    """A table's cell that holds mathematics."""

    latex: str


def diagram(model: Model) -> Iterator[Block]:
    caption = "Solid arrows are flows, with their rates. Dashed arrows show who infects whom."
    yield Block("picture", model.diagram().svg(), caption)


def declaration(model: Model, fit: Any = None) -> Iterator[Block]:
    yield from _source_of_values(model, fit)
    compartments = [
        [_cell(c), population.name, c.description, "yes" if c.infected else "", _cell(c.initial)]
        for population in model.populations
        for c in population
    ]
    in_order = sorted(model.parameters, key=lambda p: p.name.lower())
    parameters = [[_cell(p), p.description, _cell(p.value), p.unit or ""] for p in in_order]
    yield _table(["Compartment", "Population", "Meaning", "Infected", "Initial value"], compartments)
    yield _table(["Parameter", "Meaning", "Value", "Unit"], parameters)


def equations(model: Model) -> Iterator[Block]:
    if len(model.compartments) > MOST_EQUATIONS:
        raise AnalysisError(f"There are {len(model.compartments)} equations, too many for a page.")
    yield Block("text", f"The unit of time is the {model.time_unit}.")
    yield Block("math", model.equations().latex())
    for pulse in system_of(model).structure.pulses:
        yield Block("text", f"At set times: {pulse}")


def reproduction(model: Model, fit: Any = None) -> Iterator[Block]:
    yield from _source_of_values(model, fit)
    r0 = model.r0()
    yield Block("math", r0.latex())
    yield from (Block("note", note) for note in r0.notes)
    routes = [[_cell(r.name), _path(r.path), _cell(r.value), percent(r.share)] for r in r0.routes]
    if len(routes) > 1:
        yield _table(["Route", "Path", "Infections, once round", "Share"], routes, most=_MOST_ROUTES)
    if len(model.populations) > 1 and (hosts := r0.maintained_by):
        yield Block("text", f"The infection is maintained by {', or by '.join(map(' with '.join, hosts))}.")
    if routes:
        yield Block("picture", r0.diagram().svg(), "The cycles of transmission, with the infections at each step.")


def derivation(model: Model) -> Iterator[Block]:
    blocks = model.r0().explain().blocks
    for heading, prose, equations in zip(blocks[::3], blocks[1::3], blocks[2::3], strict=True):  # TRANSITION
        yield Block("heading", heading.text)  # type: ignore[attr-defined]
        yield Block("text", prose.text)  # type: ignore[attr-defined]
        yield from (Block("math", formula) for formula in equations.displays())  # type: ignore[attr-defined]


def simulation(model: Model, times: Any) -> Iterator[Block]:
    times = horizon(model) if times is None else times
    run = model.simulate(np.linspace(0, times, 401) if isinstance(times, int | float) and times > 0 else times)
    yield Block("picture", _svg(run.plot), "A run from the initial values, with the parameters above.")


def sensitivity(model: Model, ranges: Any, seed: Any) -> Iterator[Block]:
    structure = system_of(model).structure
    if isinstance(ranges, str) and (len(structure.infected) > _MOST_INFECTED or len(structure.inputs) > _MOST_INPUTS):
        raise AnalysisError("The model is too large to vary every parameter. Choose some, with their ranges.")
    r0 = model.r0()
    if r0.at_mean is not r0:  # each periodic number takes a search over runs
        yield Block("note", "These indices are of R₀ with each seasonal parameter at its mean.")
    study = Sensitivity(model, ranges, output=r0.at_mean)
    ranked = study.prcc(2000, seed=seed)
    yield Block("picture", _svg(lambda: ranked.plot(top=_MOST_RANKED)), f"{ranked._title}.")
    columns, notes = {"PRCC": ranked.table["prcc"]}, list(ranked.notes)
    methods: list[tuple[Callable[[], Any], dict[str, str]]] = [
        (study.elasticities, {"elasticity": "Elasticity"}),
        (lambda: study.sobol(2048, seed=seed), {"S1": "Sobol, first", "ST": "Sobol, total"}),
        (lambda: study.fast(seed=seed), {"ST": "eFAST, total"}),
        (lambda: study.morris(seed=seed), {"mu_star": "Morris, μ*"}),
    ]
    for method, titles in methods:
        try:
            found = method().table
        except CompartmentsError as error:
            notes.append(str(error))
        else:
            columns |= {title: found[key] for key, title in titles.items()}
    order = columns["PRCC"].abs().sort_values(ascending=False).index
    rows = [[_cell(name), *(_index(column.get(name), title) for title, column in columns.items())] for name in order]
    caption = (
        "PRCC gives each input's direction and rank. An elasticity is the change in R₀, in per cent, for 1% more. "
        "Sobol and eFAST indices are shares of the variance of R₀, and μ* is the mean size of an input's effect."
    )
    yield _table(["Parameter", *columns], rows, caption)
    yield from (Block("note", note) for note in notes)


def fitted(fit: Any) -> Iterator[Block]:
    summary = fit.summary()
    yield from (Block("text", line) for line in fit._heading().split("\n"))
    yield _table(["", *summary.columns], [list(map(_cell, row)) for row in summary.itertuples()])
    yield from (Block("note", note) for note in fit.notes)
    yield Block("picture", _svg(fit.plot), "The data and the fitted model.")


def _source_of_values(model: Model, fit: Any) -> Iterator[Block]:
    """Whether the model holds the fit's estimates. If it does not, the page shows two values of R0."""
    if fit is None:
        return
    held = {p.name: p.value for p in model.parameters} | {c.name: c.initial for c in model.compartments}
    estimates = {name: value for name, value in fit.values.items() if name in held}
    if unfitted := [name for name, value in estimates.items() if held[name] != value]:
        yield Block("note", f"The fit's estimates of {listed(unfitted)} are not used here, but only in Fit to data.")
    elif estimates:
        yield Block("text", f"Estimated from the data: {listed(estimates)}. The other values are assumed.")


def _table(heading: list[str], rows: list[list[Any]], caption: str = "", most: int = _MOST_ROWS) -> Block:
    """A table without the columns that nothing fills."""
    filled = [i for i in range(len(heading)) if any(row[i] != "" for row in rows)]
    if len(rows) > most:
        caption = f"The first {most} of {len(rows):,} rows. {caption}"
    return Block("table", [[row[i] for i in filled] for row in (heading, *rows[:most])], caption)


def _cell(value: Any) -> str | Formula:
    if isinstance(value, str) and NAME.fullmatch(value):
        return Formula(latex_name(value))
    if isinstance(value, sympy.Expr):
        return Formula(latex(value))
    if isinstance(value, float | int):
        return "" if np.isnan(value) else Formula(latex_number(value))
    return "" if value is None else str(value)


def _path(names: tuple[str, ...]) -> Formula:
    return Formula(r" \rightarrow ".join(map(latex_name, names)))


def _index(value: float | None, title: str) -> str | Formula:
    if value is None or title.startswith("Morris"):
        return _cell(value)
    return Formula(f"{round(value, 3) + 0.0:.3f}")


def _svg(draw: Callable[[], Any]) -> str:
    """What a result's plot method draws, leaving no figure open for a notebook to show."""
    import matplotlib.pyplot as plt

    from compartments.display.plots.style import figure_of

    with plt.ioff():
        figure: Figure = figure_of(draw())
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "path", "svg.hashsalt": "compartments"}):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    plt.close(figure)
    return text.getvalue()
