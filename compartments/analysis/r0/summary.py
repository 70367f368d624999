"""A reproduction number as an author would write it: a short formula, its named parts, and what to know."""

import math

import sympy

from compartments.algebra.simplify import Shorthand, leaf_count
from compartments.analysis.r0.control import herd_immunity, maintained_by
from compartments.analysis.r0.next_generation import Linearisation
from compartments.analysis.r0.routes import Routes, percent
from compartments.analysis.r0.sheet import Sheet, fits
from compartments.analysis.r0.solution import R0Solution
from compartments.display.document import Aligned, Document, Note, Paragraph, Table
from compartments.display.formulas import number, text
from compartments.errors import AnalysisError, listed
from compartments.structure.names import as_name, unicode_name
from compartments.structure.symbols import Compartment

_LARGEST_POLYNOMIAL = 4
_LARGEST_MATRIX = 6
_MOST_ROUTES = 12
_LONG = 400  # symbols in a formula that is not worth printing
_SHORT = 24  # symbols in a formula that needs no named parts


class _R0(Shorthand):
    """R0 in text, and with a subscript in LaTeX."""

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        return self.name


def symbol_for(r0: R0Solution) -> Shorthand:
    """R0, or T_humans."""
    if r0.target_names is None:
        return _R0("R0")
    name = as_name("_".join(r0.target_names), "T_")
    return Shorthand(name if len(name) < 22 else "T")


def characteristic_polynomial(linearisation: Linearisation) -> tuple[sympy.Expr, dict[Shorthand, sympy.Expr]] | None:
    """det(λ - K) in names for the entries of the reduced K, and what they stand for."""
    if len(linearisation.numerical.receiving) > _LARGEST_POLYNOMIAL or linearisation.rows["K"] is None:
        return None
    names, entries = linearisation.reduced_K()
    taken = linearisation.dfe.system.structure.symbols
    letter = next(c for c in ("K", "G", "KK") if not any(f"{c}_{i + 1}{j + 1}" in taken for i, j in entries))
    parts = {(i, j): Shorthand(f"{letter}_{i + 1}{j + 1}") for i, j in entries}
    x = sympy.Symbol(next(name for name in ("lambda", "x", "z", "lambda_K") if name not in taken))
    matrix = sympy.Matrix(len(names), len(names), lambda i, j: parts.get((i, j), 0))
    coefficients = matrix.charpoly().all_coeffs()[::-1] if names else [1]
    return sympy.Add(*(c * x**k for k, c in enumerate(coefficients))), {parts[at]: e for at, e in entries.items()}


def result_sheet(r0: R0Solution, sheet: Sheet | None = None) -> Sheet:
    """The formula and its parts."""
    sheet = sheet or Sheet(r0.dfe)
    left, form, mean = symbol_for(r0), r0.form, r0.at_mean
    if mean is not r0:
        if not r0.missing:
            sheet.add(left, [], r0.value, "periodic")
        left = Shorthand("R_mean" if r0.target_names is None else "T_mean")
    value = None if mean.missing else mean.value
    if form.formula is None or form.outline is None:
        _without_formula(mean, sheet, left, value)
    elif leaf_count(form.formula) > _LONG:
        sheet.add(left, [] if value is not None else [_radius(r0)], value)
        return sheet
    elif len(r0.routes) < 2 and leaf_count(form.formula) <= _SHORT and fits(form.formula):
        sheet.add(left, [form.formula], value)
    elif len(r0.routes) == 1 and form.outline.is_Symbol:
        sheet.add(left, r0.routes[0]._cycle.factors, value)
    else:
        sheet.add(left, [form.outline], value)
        for route in r0.routes:
            if form.outline.has(route._cycle.symbol):
                sheet.add(route._cycle.symbol, route._cycle.factors, route.value)
    if form.formula is not None:
        _closed_totals(sheet, form.formula)
    sheet.define_shorthands()
    return sheet


def _radius(r0: R0Solution) -> sympy.Expr:
    """All that can be written with neither a formula nor a value."""
    return sympy.Function("rho")(sympy.Symbol("K" if r0.target_names is None else "K_T"))


def _closed_totals(sheet: Sheet, formula: sympy.Expr) -> None:
    formulas = sheet.dfe.formulas
    for total in sorted(formulas.expand(formula).free_symbols & formulas.closed_totals.keys(), key=str):
        if total not in sheet.defined and (value := sheet.value(total)) is not None:
            sheet.add(total, [], value, "its size without infection")


def _without_formula(r0: R0Solution, sheet: Sheet, left: Shorthand, value: float | None) -> None:
    linearisation = r0.linearisation
    sheet.add(left, [] if value is not None else [_radius(r0)], value)
    if r0.target_names is not None:
        return
    is_indeterminate = r0.structure.stays and r0.form.cycles is None  # see `R0Solution.form`
    found = None if is_indeterminate else characteristic_polynomial(linearisation)
    entries = found and sheet.readable(found[1])
    if found is not None:
        [x] = found[0].free_symbols - found[1].keys()
        _, *coefficients = sympy.Poly(found[0], x).all_coeffs()
        order = len(coefficients)
        terms = [sheet.name(-c, "c") * x ** (order - 1 - k) for k, c in enumerate(coefficients) if c != 0]
        sheet.add(x**order, [sympy.Add(*terms)], None, "the characteristic equation, whose largest root is R0")
        for c in coefficients:
            if c != 0:
                sheet.add(sheet.name(-c, "c"), [-c])
        for part, entry in (entries or {}).items():
            sheet.add(part, [] if entry.is_Float else [entry], sheet.value(entry))
    elif len(linearisation.numerical.receiving) <= _LARGEST_MATRIX and value is not None:
        K, names = linearisation.numerical.K[0], linearisation.numerical.entered
        sheet.matrix("K", names, names, {(i, j): sympy.Float(x) for i, row in enumerate(K) for j, x in enumerate(row)})


def notes(r0: R0Solution) -> list[str]:
    """What a reader should know about the number."""
    mean, form, said = r0.at_mean, r0.form, []
    if mean is not r0:
        said.append(_seasons(r0))
    if r0.target_names is not None and not r0.missing:
        said.append(_control(r0))
    if r0.linearisation.symbolic is None:
        said.append("The model is too large for a formula of any use. The number is the spectral radius of K.")
    elif form.formula is None and not (math.isinf(mean.trial_value) and not mean.missing):
        entered = listed(r0.linearisation.symbolic.F, 8)
        said.append(f"No usable closed form was found. It comes from the next-generation matrix K among {entered}.")
    elif form.formula is not None and mean.expr is None:
        said.append("The disease-free equilibrium has no short closed form, so the formula is in its starred values.")
    elif form.formula is not None and leaf_count(form.formula) > _LONG:
        said.append("Its formula is too long to print. It is in .expr.")
    general = r0.linearisation.notes
    return [*said, *(note for note in general if mean is r0 or not note.startswith("Seasonal"))]


def _seasons(r0: R0Solution) -> str:
    what = "The model is seasonal, so this is the periodic number of Bacaër and Guernaoui, and of Wang and Zhao"
    rest = "The formula, routes and matrices are those with each Seasonal parameter at its mean."
    if r0.missing:
        return f"{what}, which needs values. {rest}"
    value, mean = r0.value, r0.at_mean.value
    if math.isclose(value, mean, rel_tol=1e-7) or not mean or math.isinf(value + mean):
        relation = "the same as" if math.isclose(value, mean, rel_tol=1e-7) else "not"
    else:
        relation = f"{number(100 * abs(value / mean - 1), 3)}% {'above' if value > mean else 'below'}"
    crossing = " They lie on opposite sides of 1." if (value > 1) != (mean > 1) else ""
    return f"{what}. It is {relation} the value at the mean, {number(mean)}.{crossing} {rest}"


def _control(r0: R0Solution) -> str:
    aimed = listed(r0.target_names or ())
    groups = "; ".join(" with ".join(group) for group in maintained_by(r0))
    alone = f" Able to maintain the infection alone: {groups}." if groups else ""
    try:
        fraction = herd_immunity(r0)
    except AnalysisError:
        return f"The infection persists without new infections in {aimed}, so protecting them cannot end it.{alone}"
    if not fraction:
        return f"The infection dies out with no protection of {aimed}."
    return f"Protecting {number(100 * fraction, 3)}% of {aimed} brings R0 to 1.{alone}"


def summary(r0: R0Solution) -> Document:
    """The formula, its parts, the table of routes and the notes."""
    equations = result_sheet(r0).equations
    leading = 2 if r0.is_periodic and not r0.missing else 1
    parts = equations[leading:]
    has_routes = 1 < len(r0.routes) <= _MOST_ROUTES and r0.form.formula is not None
    return Document(
        Aligned(equations[:leading]),
        [Paragraph("where"), Aligned(parts, indent=2)] if parts else None,
        [Paragraph("routes"), _table(r0.routes)] if has_routes else None,
        (Note(note, wrap="spaces") for note in notes(r0)),
    )


def _table(routes: Routes) -> Table:
    rows = [
        (unicode_name(r.name), "" if r.value is None else number(r.value), percent(r.share), r.arrows) for r in routes
    ]
    return Table(rows, header=("route", "value", "share", "path"))


def graph(
    r0: R0Solution,
) -> tuple[list[tuple[Compartment, str]], list[tuple[str, str, sympy.Expr | None, float | None]], str]:
    """The nodes, edges and title of the picture of the reduced K."""
    linearisation, home = r0.linearisation, r0.structure.population_of
    names, entries = linearisation.reduced_K()
    edges = []
    for (i, j), entry in entries.items():
        if linearisation.rows["K"] is None:
            formula = None
            value: float | None = float(entry)
        else:
            formula, value = r0.dfe.formulas.expand(entry), Sheet(r0.dfe).value(entry)
        usable = formula is not None and not formula.has(Shorthand) and leaf_count(formula) < 80
        edges.append((names[j].name, names[i].name, formula if usable else None, value))
    title = text(symbol_for(r0)) + ("" if r0.missing else f" = {number(r0.value)}")
    return (
        [(c, home[c].name) for c in names],
        edges,
        f"{title} (weights at the seasonal mean)" if r0.is_periodic else title,
    )
