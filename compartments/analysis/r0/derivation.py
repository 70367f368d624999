"""The derivation of a reproduction number, step by step, for a class or an appendix."""

from dataclasses import dataclass
from itertools import count

import sympy

from compartments.algebra.matrices import solve_linear
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import ONE, leaf_count, starred
from compartments.analysis.differential_equations import derivative_of
from compartments.analysis.r0.next_generation import Linearisation
from compartments.analysis.r0.sheet import MOST_SYMBOLS, Sheet
from compartments.analysis.r0.solution import R0Solution
from compartments.analysis.r0.summary import notes, result_sheet
from compartments.analysis.r0.symbolic_matrices import LARGEST
from compartments.display.document import Aligned, Block, Displayable, Document, Heading, Notation, Paragraph
from compartments.errors import listed
from compartments.structure.symbols import Compartment

_FIXED_STAYS = (
    " A fixed stay stands here as the constant rate that gives the same chance of surviving it and the same mean time "
    "in it. That changes the course of x, but not R0."
)
_MOST_SHOWN = 30  # compartments


@dataclass(frozen=True, repr=False)
class Explanation(Displayable):
    """A derivation in numbered steps, from `ReproductionNumber.explain`.

    It prints as text and shows as mathematics in a notebook.

    Attributes
    ----------
    blocks : tuple of Block
        The heading, the paragraph and the equations of each step, in reading order.
    """

    blocks: tuple[Block, ...]

    def document(self) -> Document:
        return Document(self.blocks)

    def latex(self) -> str:
        """Write the derivation for a paper. It needs only amsmath.

        Returns
        -------
        str
            Paragraphs and displayed formulas, for the body of a document.
        """
        return self.document().latex_body()


def explain(whole: R0Solution) -> Explanation:
    """The derivation of a number. For a periodic one, the matrices are those at the seasonal mean."""
    r0, linearisation = whole.at_mean, whole.linearisation
    sheet, numbers = Sheet(r0.dfe), count(1)
    blocks: list[Block] = []

    def step(heading: str, prose: str) -> None:
        """End a step, with the equations that have been put on the sheet since the last."""
        nonlocal sheet
        sheet.define_shorthands()
        blocks.extend(
            [Heading(heading, next(numbers)), Paragraph(prose, wrap="spaces"), Aligned(sheet.equations, indent=4)]
        )
        sheet = sheet.following()

    entered = [t.target for t in r0.structure.transfers if t.is_infection]
    step(
        "Infected compartments",
        f"The infection is carried by {listed(linearisation.infected, _MOST_SHOWN)}. The matrices below have a row and "
        f"a column for each, in that order. New infections enter {listed(dict.fromkeys(entered), _MOST_SHOWN)}.",
    )
    step("Disease-free equilibrium", " ".join([_equilibrium(linearisation, sheet), *linearisation.notes]))
    large = "" if linearisation.can_show("F") else " It is too large to show."
    linearisation.show(sheet, "F")
    change = derivative_of(sympy.Symbol("x"), r0.structure.order).text
    step(
        "New infections",
        f"Near that equilibrium the infected compartments x follow {change} = (F - V) x. Entry (i, j) of F is the rate "
        f"at which one individual in j causes new infections in i.{large}",
    )
    linearisation.show(sheet, "V")
    stays = _FIXED_STAYS if r0.structure.stays else ""
    step(
        "Transitions", f"V holds all else that happens to the infected: progression, recovery and death.{stays}{large}"
    )
    step("Time spent infected", _inverse(linearisation, sheet))
    step("Next-generation matrix", _next_generation(linearisation, sheet))
    result_sheet(whole, sheet)
    said = [note for note in notes(whole) if note not in linearisation.notes]
    what = "R0 is the spectral radius of K: the largest modulus of its eigenvalues."
    if r0.target_names is not None:
        what = (
            f"The type reproduction number counts the infections in {listed(r0.target_names)} that one there leads to, "
            "directly or by any chain through the others (Roberts and Heesterbeek 2003)."
        )
    if len(r0.routes) > 1 and r0.expr is not None:
        what += " Each named part is one route of transmission, once round."
    step("Result", " ".join([what, *said]))
    step("Convention", _convention(r0))
    return Explanation(tuple(blocks))


def _equilibrium(linearisation: Linearisation, sheet: Sheet) -> str:
    dfe = linearisation.dfe
    prose = "With the infected compartments empty, the others settle where their inflows and outflows balance."
    present = [c for block in dfe.state.blocks for c in block.members]
    if len(present) > _MOST_SHOWN:
        return f"{prose} They are too many to show."
    for c in present:
        short = dfe.formulas.levels[c]
        formula = dfe.formulas.definitions.get(short, short) if short == starred(c) else short
        if formula != 0:
            sheet.add(starred(c), [] if formula == starred(c) else [formula], sheet.value(short))
    totals = [total for total in dfe.formulas.closed_totals if not isinstance(total, Compartment)]
    closed = f" A closed population keeps its total: {listed(totals)}." if totals else ""
    return f"{prose} Any that is not shown is empty.{closed}"


def _inverse(linearisation: Linearisation, sheet: Sheet) -> str:
    prose = "Entry (i, j) of the inverse of V is the mean time that one who enters j will spend in i."
    matrices, infected = linearisation.symbolic, list(linearisation.infected)
    if matrices is None or len(infected) > _MOST_SHOWN:
        return f"{prose} It is too large to show."
    named = sheet.following()
    named.names = dict(sheet.names)
    V = {
        (i, j): named.name(entry, "k") if i == j and entry.is_Add and leaf_count(entry) > 1 else entry
        for i in infected
        for j, entry in matrices.V[i].items()
        if j in infected
    }
    columns = infected if len(infected) <= 6 else [c for c in infected if c in matrices.F]
    try:
        stays = [solve_linear(V, {c: ONE}, infected, LARGEST // 10) for c in columns]
    except TooLarge:
        return f"{prose} It is too large to show."
    if sum(leaf_count(entry) for x in stays for entry in x.values()) > MOST_SYMBOLS:
        return f"{prose} It is too large to show."
    sheet.names.update(named.names)
    entries = {(i, j): x[c] for j, x in enumerate(stays) for i, c in enumerate(infected) if x[c] != 0}
    sheet.matrix(Notation("V⁻¹", "V^{-1}"), infected, columns, entries)
    return prose if columns == infected else f"{prose} Only the columns of {listed(columns)} are needed."


def _next_generation(linearisation: Linearisation, sheet: Sheet) -> str:
    prose = "K is F times the inverse of V. Its entry (i, j) is the number of new infections in i from one in j."
    if len(linearisation.numerical.receiving) > 8 or (linearisation.rows["K"] is None and linearisation.dfe.missing):
        return f"{prose} It is too large to show."
    names, entries = linearisation.reduced_K()
    sheet.matrix("K", names, names, entries)
    kept = f" Only the rows and columns of {listed(names)} bear on R0, since the other rows are zero."
    return prose + kept if len(names) < len(linearisation.infected) else prose


def _convention(r0: R0Solution) -> str:
    threshold = "The disease-free equilibrium is stable below 1 and unstable above it."
    if r0.target_names is not None:
        return f"This number counts whole cycles, so it has no root for a vector. It passes 1 when R0 does. {threshold}"
    prose = "This is R0 per generation, as van den Driessche and Watmough (2002) define it. Every infection is a step."
    order = int(sympy.igcd(0, 0, *(route.generations for route in r0.routes)))
    if order > 1:
        root, power = {2: ("square root", "square"), 3: ("cube root", "cube")}.get(order, ("root", f"power {order}"))
        prose += (
            f" Going once round takes {order} generations here, hence the {root}. Authors who count a whole cycle "
            f"as one, as Macdonald did, report its {power}, which has the same threshold."
        )
    elif any(route.generations > 1 for route in r0.routes):
        prose += " Routes of two or more generations bring in roots. Counting otherwise changes the value only."
    return f"{prose} {threshold}"
