"""What each section of the report says, as the blocks of a Document."""

import io
from collections.abc import Callable, Iterator, Sequence

import matplotlib
import numpy as np
import sympy

from compartments.analysis.r0.routes import percent
from compartments.apps.horizon import horizon
from compartments.control.optimum import Optimum
from compartments.control.strategies import Strategies
from compartments.display.document import (
    Block,
    DataTable,
    Display,
    Heading,
    Math,
    Notation,
    Note,
    Paragraph,
    Picture,
    Table,
)
from compartments.display.notebook import MOST_EQUATIONS
from compartments.display.plots.style import figure_of, off_screen
from compartments.errors import AnalysisError, CompartmentsError, listed
from compartments.fitting.best_fit import BestFit
from compartments.fitting.posterior import Posterior
from compartments.model import Model, system_of
from compartments.sensitivity.indices import Indices
from compartments.sensitivity.inputs import Ranges
from compartments.sensitivity.study import Sensitivity
from compartments.structure.argument_types import Seed, Times
from compartments.structure.names import NAME, latex_name

_MOST_ROWS = 100
_MOST_ROUTES = 12
_MOST_RANKED = 15
# R0 is found for every sample of four methods, which is slow for a large model.
_MOST_INFECTED, _MOST_INPUTS = 60, 60


def diagram(model: Model) -> Iterator[Block]:
    caption = "Solid arrows are flows, with their rates. Dashed arrows show who infects whom."
    yield Picture(model.diagram().svg(), caption)


def declaration(model: Model, fit: BestFit | Posterior | None) -> Iterator[Block]:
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
    yield Paragraph(f"The unit of time is the {model.time_unit}.")
    yield from model.equations().document().blocks


def reproduction(model: Model, fit: BestFit | Posterior | None) -> Iterator[Block]:
    yield from _source_of_values(model, fit)
    r0 = model.r0()
    yield Display("", r0.latex())
    yield from (Note(note) for note in r0.notes)
    routes = [[_cell(r.name), _path(r.path), _cell(r.value), percent(r.share)] for r in r0.routes]
    if len(routes) > 1:
        yield _table(["Route", "Path", "Infections, once round", "Share"], routes, most=_MOST_ROUTES)
    if len(model.populations) > 1 and (hosts := r0.maintained_by):
        yield Paragraph(f"The infection is maintained by {', or by '.join(map(' with '.join, hosts))}.")
    if routes:
        yield Picture(r0.diagram().svg(), "The cycles of transmission, with the infections at each step.")


def derivation(model: Model) -> Iterator[Block]:
    yield from model.r0().explain().document().blocks


def simulation(model: Model, times: Times | None) -> Iterator[Block]:
    times = horizon(model) if times is None else times
    run = model.simulate(np.linspace(0, times, 401) if isinstance(times, int | float) and times > 0 else times)
    yield Picture(_svg(run.plot), "A run from the initial values, with the parameters above.")


def sensitivity(model: Model, ranges: Ranges, seed: Seed) -> Iterator[Block]:
    structure = system_of(model).structure
    if isinstance(ranges, str) and (len(structure.infected) > _MOST_INFECTED or len(structure.inputs) > _MOST_INPUTS):
        raise AnalysisError("The model is too large to vary every parameter. Choose some, with their ranges.")
    r0 = model.r0()
    if r0.at_mean is not r0:  # each periodic number takes a search over runs
        yield Note("These indices are of R₀ with each seasonal parameter at its mean.")
    study = Sensitivity(model, ranges, output=r0.at_mean)
    ranked = study.prcc(2000, seed=seed)
    title = next(block.text for block in ranked.document().blocks if isinstance(block, Heading))
    yield Picture(_svg(lambda: ranked.plot(top=_MOST_RANKED)), f"{title}.")
    columns, notes = {"PRCC": ranked.table["prcc"]}, list(ranked.notes)
    methods: list[tuple[Callable[[], Indices], dict[str, str]]] = [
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
    yield from (Note(note) for note in notes)


def fitted(fit: BestFit | Posterior) -> Iterator[Block]:
    for block in fit.document().blocks:
        if isinstance(block, DataTable):  # set like the page's other tables, with names as mathematics
            block = _table(["", *block.frame.columns], [list(map(_cell, row)) for row in block.frame.itertuples()])
        yield block
    yield Picture(_svg(fit.plot), "The data and the fitted model.")


def optimal_control(best: Optimum) -> Iterator[Block]:
    yield from _with_own_tables(best.document().blocks)
    yield Picture(_svg(best.plot), "The best controls, and the epidemic with and without them.")


def strategies(compared: Strategies) -> Iterator[Block]:
    yield from _with_own_tables(compared.document().blocks)
    yield Picture(_svg(compared.plot), "The cost-effectiveness plane.")


def conditions(best: Optimum) -> Iterator[Block]:
    if len(best.model.compartments) > MOST_EQUATIONS:
        raise AnalysisError(f"There are {len(best.model.compartments)} adjoint equations, too many for a page.")
    yield from best.conditions().document().blocks


def _with_own_tables(blocks: Sequence[Block]) -> Iterator[Block]:
    """The blocks, with each table set like the page's others."""
    for block in blocks:
        if isinstance(block, DataTable):
            frame = block.frame
            rows = [
                [str(name), *(x if isinstance(x, str) else _cell(x) for x in row)] for name, *row in frame.itertuples()
            ]
            block = _table([str(frame.index.name or ""), *frame.columns], rows)
        yield block


def _source_of_values(model: Model, fit: BestFit | Posterior | None) -> Iterator[Block]:
    """Whether the model holds the fit's estimates. If it does not, the page shows two values of R0."""
    if fit is None:
        return
    held = {p.name: p.value for p in model.parameters} | {c.name: c.initial for c in model.compartments}
    estimates = {name: value for name, value in fit.values.items() if name in held}
    if unfitted := [name for name, value in estimates.items() if held[name] != value]:
        yield Note(f"The fit's estimates of {listed(unfitted)} are not used here, but only in Fit to data.")
    elif estimates:
        yield Paragraph(f"Estimated from the data: {listed(estimates)}. The other values are assumed.")


def _table(header: list[str], rows: Sequence[Sequence[str | Math]], caption: str = "", most: int = _MOST_ROWS) -> Table:
    """A table without the columns that nothing fills."""
    filled = [i for i in range(len(header)) if any(row[i] != "" for row in rows)]
    if len(rows) > most:
        caption = f"The first {most} of {len(rows):,} rows. {caption}"
    return Table([[row[i] for i in filled] for row in rows[:most]], header=[header[i] for i in filled], caption=caption)


def _cell(value: object) -> str | Math:
    """Names, formulas and numbers are mathematics, and what is missing is blank."""
    if isinstance(value, str) and NAME.fullmatch(value):
        return sympy.Symbol(value)
    if isinstance(value, sympy.Expr):
        return value
    if isinstance(value, float | int):
        return "" if np.isnan(value) else value
    return "" if value is None else str(value)


def _path(names: Sequence[str]) -> Notation:
    return Notation(" → ".join(names), r" \rightarrow ".join(map(latex_name, names)))


def _index(value: float | None, title: str) -> str | Math:
    """An index to three decimals. Morris's has the units of the output, so it keeps its significant digits."""
    if value is None or title.startswith("Morris"):
        return _cell(value)
    written = f"{round(value, 3) + 0.0:.3f}"
    return Notation(written, written)


def _svg(draw: Callable[[], object]) -> str:
    """What a result's plot method draws, leaving no figure open for a notebook to show."""
    with off_screen():
        figure = figure_of(draw())
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "path", "svg.hashsalt": "compartments"}):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
