"""The steady states with infection present."""

from collections.abc import Iterable

from compartments.algebra.generic_values import has_values, with_generic_values
from compartments.analysis.equilibria.endemic_formulas import endemic_formulas
from compartments.analysis.equilibria.endemic_search import EndemicState, find_endemic_states
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.analysis.equilibria.persistence import persistent
from compartments.display.document import Block, Displayable, Document, Heading, Paragraph
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, listed, warn
from compartments.structure.features import Feature
from compartments.structure.system import System

_PURPOSE = "Finding endemic equilibria"
_MOST_WITH_FORMULAS = 8


class Equilibria(Displayable, list[Equilibrium]):
    """A list of equilibria that prints each in turn, or says why it is empty."""

    def __init__(self, found: Iterable[Equilibrium] = (), if_empty: str = "") -> None:
        super().__init__(found)
        self._if_empty = if_empty

    def document(self) -> Document:
        blocks: list[Block] = []
        for each in self:
            heading, *body = each.document().blocks
            # In a terminal an empty line parts one from the next.
            blocks += [Heading("\n" + heading.to_text()) if blocks else heading, *body]
        return Document(blocks or Paragraph(self._if_empty))

    def latex(self) -> str:
        """Write the equilibria for a paper.

        Returns
        -------
        str
            Each in turn, for mathematics mode, without delimiters.
        """
        blocks = " \\\\[2ex]\n".join(each.latex() for each in self) or r"\text{No endemic equilibrium}"
        return f"\\begin{{gathered}}\n{blocks}\n\\end{{gathered}}"


def endemic_equilibria(system: System, *, formulas: bool = True) -> Equilibria:
    """Every non-negative steady state with infection that the search finds, the stable ones first."""
    system.require_support(_PURPOSE, Feature.PULSES, Feature.FIXED_STAYS, Feature.FRACTIONAL_ORDER)
    if not system.structure.infected:
        raise AnalysisError(
            f"Model {system.name!r} has no infected compartment, so nothing can be endemic. "
            "Declare those that carry infection with infected=True."
        )
    field = RightHandSide(with_generic_values(system), _PURPOSE)
    if not (persistent(field) & field.infected).any():
        return Equilibria(
            [], "No endemic equilibrium: infection moves individuals one way for good, so it cannot last."
        )
    if not has_values(system):
        return _in_general(system)
    roots, complete = find_endemic_states(field)
    if not complete:
        warn(
            f"Model {system.name!r} is too large, or has too many independent parts, for a wide search for endemic "
            "equilibria. Those listed are right, but there may be others. Analyse its parts one at a time to see them."
        )
    found = []
    for position, root in enumerate(roots):
        values = dict(zip(field.names(field.active), root.state[field.active], strict=True))
        wanted = formulas and root.isolated and position < _MOST_WITH_FORMULAS
        exprs = endemic_formulas(field, root.state) if wanted else None
        notes = _notes(field, root)
        if exprs is None:
            notes.append("This is a numerical result: no short formula was found.")
        elif idle := [p.name for p in system.structure.inputs if system.values[p.name] == 0]:
            notes.append(f"The formulas take {listed(idle)} to be 0, as in the model.")
        found.append(Equilibrium(system, exprs or values, values, notes=notes))
    return Equilibria(sorted(found, key=_rank), "No endemic equilibrium was found at these values.")


def _rank(equilibrium: Equilibrium) -> tuple[bool, int, float]:
    """Stable states first, then those with more compartments occupied, then those with more infected."""
    infected = sum(equilibrium.values.get(c) or 0.0 for c in equilibrium._system.structure.infected)
    try:
        stable = equilibrium.stable
    except AnalysisError:
        stable = False
    return not stable, -sum(level > 0 for level in equilibrium.values.values()), -infected


def _notes(field: RightHandSide, root: EndemicState) -> list[str]:
    structure = field.system.structure
    notes = []
    if filling := field.names(~field.active):
        notes.append(f"Left out, since nothing leaves and nothing depends on it: {listed(filling)}.")
    levels = dict(zip(field.names(field.active), root.state[field.active], strict=True))
    if empty := [p.name for p in structure.populations if {levels[c.name] for c in p if c.name in levels} == {0}]:
        notes.append(f"Here no one is left in {listed(map(repr, empty))}.")
    if not root.isolated:
        notes.append("This is one of a continuum of endemic states. The initial state decides which is reached.")
    if structure.pulses:
        notes.append("Pulses are left out: closed totals are those of the initial state.")
    return notes


def _in_general(system: System) -> Equilibria:
    """Formulas for a model without numbers, from the states that arbitrary numbers give."""
    found: dict[tuple[bytes, int], Equilibrium] = {}
    for seed in range(40):
        if found and seed >= 10:
            break
        field = RightHandSide(with_generic_values(system, seed), _PURPOSE)
        faces = []
        for root in find_endemic_states(field, starts=12)[0]:
            faces.append((root.state > 0).tobytes())
            if (key := (faces[-1], faces.count(faces[-1]))) not in found:
                exprs = endemic_formulas(field, root.state) if root.isolated else None
                if exprs is None:
                    system.require_values(
                        "No short formula was found for an endemic equilibrium, and finding its numbers"
                    )
                notes = [*_notes(field, root), "It exists at the values for which no formula is negative."]
                found[key] = Equilibrium(system, exprs or {}, {}, notes=notes)
    if not found:
        system.require_values(_PURPOSE)
    return Equilibria({tuple(each.exprs.values()): each for each in found.values()}.values())
