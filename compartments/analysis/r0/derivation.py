"""The derivation of a reproduction number, step by step, for a class or an appendix."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy

from compartments.algebra.matrices import solve_linear
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import ONE, leaf_count, starred
from compartments.analysis.r0.next_generation import NextGeneration
from compartments.analysis.r0.sheet import MOST_SYMBOLS, Sheet, wrapped
from compartments.analysis.r0.summary import reduced, result_sheet
from compartments.analysis.r0.symbolic_matrices import LARGEST
from compartments.display.formulas import escape_latex
from compartments.display.printing import Printable, as_markdown
from compartments.errors import listed
from compartments.structure.names import spelt_out
from compartments.structure.symbols import Compartment

if TYPE_CHECKING:
    from compartments.analysis.r0.reproduction_number import ReproductionNumber

_MOST_SHOWN = 30  # compartments


@dataclass(frozen=True)
class Step:
    """One step. `heading` and `prose` are plain text; each of `formulas` is LaTeX for mathematics mode."""

    heading: str
    prose: str
    formulas: tuple[str, ...] = ()
    lines: tuple[str, ...] = ()  # the same formulas, as text


@dataclass(frozen=True, repr=False)
class Explanation(Printable):
    """A derivation. It prints as text, shows as mathematics in a notebook, and has `.latex()`."""

    _steps: list[Step]

    def _text(self) -> str:
        blocks = []
        for i, step in enumerate(self._steps, 1):
            lines = [f"    {line}" for block in step.lines for line in block.split("\n")]
            blocks.append("\n".join([f"{i}. {step.heading}", wrapped(step.prose), *lines]))
        return "\n\n".join(blocks)

    def latex(self) -> str:
        """Paragraphs and displayed formulas, for the body of a document. It needs only amsmath."""
        blocks = []
        for step in self._steps:
            words = rf"\paragraph{{{escape_latex(step.heading)}.}} {escape_latex(spelt_out(step.prose))}"
            blocks.append("\n".join([words, *(f"\\[\n{formula}\n\\]" for formula in step.formulas)]))
        return "\\begingroup\\sloppy\n" + "\n\n".join(blocks) + "\n\\par\\endgroup"

    def _repr_markdown_(self) -> str:
        blocks = []
        for i, step in enumerate(self._steps, 1):
            blocks += [f"**{i}. {step.heading}.** {as_markdown(step.prose)}", *(f"$$\n{f}\n$$" for f in step.formulas)]
        return "\n\n".join(blocks)


def explain(whole: "ReproductionNumber") -> Explanation:
    """The derivation of a number."""
    r0 = whole.at_mean
    generation, sheet, steps = r0._generation, Sheet(r0._free), []

    def step(heading: str, prose: str) -> None:
        nonlocal sheet
        sheet.define_parts()
        steps.append(Step(heading, prose, tuple(sheet.displays()), tuple(sheet.lines())))
        sheet = sheet.following()

    entered = [t.target for t in r0._system.structure.transfers if t.is_infection]
    step(
        "Infected compartments",
        f"The infection is carried by {listed(generation.infected, _MOST_SHOWN)}. The matrices below have a row and "
        f"a column for each, in that order. New infections enter {listed(dict.fromkeys(entered), _MOST_SHOWN)}.",
    )
    step("Disease-free equilibrium", " ".join([_equilibrium(generation, sheet), *generation._notes]))
    large = " It is too large to show." * (generation._rows["F"] is None and len(generation.infected) > 12)
    generation._show(sheet, "F")
    step(
        "New infections",
        "Near that equilibrium the infected compartments x follow dx/dt = (F - V) x. Entry (i, j) of F is the rate "
        f"at which one individual in j causes new infections in i.{large}",
    )
    generation._show(sheet, "V")
    step("Transitions", f"V holds all else that happens to the infected: progression, recovery and death.{large}")
    step("Time spent infected", _inverse(generation, sheet))
    step("Next-generation matrix", _next_generation(generation, sheet))
    result_sheet(whole, sheet)
    said = [note for note in whole.notes if note not in generation._notes]
    what = "R0 is the spectral radius of K: the largest modulus of its eigenvalues."
    if r0._aimed_at is not None:
        what = (
            f"The type reproduction number counts the infections in {listed(r0._aimed_at)} that one there leads to, "
            "directly or by any chain through the others (Roberts and Heesterbeek 2003)."
        )
    routes = " Each named part is one route of transmission, once round." * (len(r0.routes) > 1 and r0.expr is not None)
    step("Result", " ".join([what + routes, *said]))
    step("Convention", _convention(r0))
    return Explanation(steps)


def _equilibrium(generation: NextGeneration, sheet: Sheet) -> str:
    free = generation._free
    prose = "With the infected compartments empty, the others settle where their inflows and outflows balance."
    present = [c for block, _ in free.state.blocks for c in block.members]
    if len(present) > _MOST_SHOWN:
        return f"{prose} They are too many to show."
    for c in present:
        short = free.formulas.levels[c]
        formula = free.formulas.definitions.get(short, short) if short == starred(c) else short
        if formula != 0:
            sheet.add(starred(c), [] if formula == starred(c) else [formula], sheet.value(short))
    totals = [total for total in free.formulas.closed_totals if not isinstance(total, Compartment)]
    return (
        f"{prose} Any that is not shown is empty."
        + f" A closed population keeps its total: {listed(totals)}." * bool(totals)
    )


def _inverse(generation: NextGeneration, sheet: Sheet) -> str:
    prose = "Entry (i, j) of the inverse of V is the mean time that one who enters j will spend in i."
    matrices, infected = generation._matrices, list(generation.infected)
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
    sheet.matrix(("V⁻¹", "V^{-1}"), infected, columns, entries)
    return prose + f" Only the columns of {listed(columns)} are needed." * (columns != infected)


def _next_generation(generation: NextGeneration, sheet: Sheet) -> str:
    prose = "K is F times the inverse of V. Its entry (i, j) is the number of new infections in i from one in j."
    if len(generation._linear.receiving) > 8 or (generation._rows["K"] is None and generation._free.missing):
        return f"{prose} It is too large to show."
    names, entries = reduced(generation)
    sheet.matrix("K", names, names, entries)
    kept = f" Only the rows and columns of {listed(names)} bear on R0, since the other rows are zero."
    return prose + kept * (len(names) < len(generation.infected))


def _convention(r0: "ReproductionNumber") -> str:
    threshold = "The disease-free equilibrium is stable below 1 and unstable above it."
    if r0._aimed_at is not None:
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
