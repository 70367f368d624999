"""What to tell the user about a disease-free state that was found."""

from collections.abc import Mapping, Set
from dataclasses import replace

import numpy as np

from compartments.analysis.equilibria.block_search import SolvedBlock
from compartments.analysis.equilibria.uninfected_block import BlockEquations, UninfectedBlock
from compartments.analysis.equilibria.uninfected_subsystem import UninfectedSubsystem
from compartments.display.formulas import number
from compartments.errors import listed
from compartments.structure.symbols import Compartment


def block_doubt(solved: SolvedBlock, equations: BlockEquations) -> str | None:
    """A warning, if the state that at= gives a block is not steady or not stable."""
    block, names = solved.block, listed(solved.block.members)
    is_forced = any(kept.forced for kept in block.conserved)
    if is_forced and not _is_steady(replace(equations, block=block), solved.state.levels):
        return f"The state of {names} that at= gives is not steady, so the result holds for that moment."
    if not solved.state.stable:
        return (
            f"The state of {names} that at= gives is unstable even without infection, so condition (A5) of "
            "van den Driessche and Watmough fails."
        )
    return None


def empty_block_note(
    subsystem: UninfectedSubsystem, solved: SolvedBlock, exposed: Set[Compartment | None]
) -> str | None:
    """A note, if a block has nobody to infect. `exposed` are the sources of the model's infections."""
    block, levels = solved.block, solved.state.levels
    at_risk = {c: level for c, level in zip(block.members, levels, strict=True) if c in exposed}
    if not at_risk or any(c in subsystem.fixed for c in block.members):
        return None
    if block.conserved and not levels.any():
        return f"{listed(block.members)} starts empty, so nobody there is infected."
    if not any(at_risk.values()):
        names = list(at_risk)
        return (
            f"Without infection {listed(names)} would end up empty, leaving nobody there to infect. "
            f'For the moment when some are left, give their number: at={{"{names[0]}": ...}}.'
        )
    return None


def absence_note(absent: list[Compartment], exposed: Set[Compartment | None]) -> str:
    """What to say of the classes that would sustain themselves, but are never introduced."""
    consequence = "it is left out" if exposed.isdisjoint(absent) else "nobody there is infected"
    return (
        f"{listed(absent, 6)} starts empty, so {consequence}. Nothing fills it while it is empty: to include it, "
        "give it an initial value."
    )


def arbitrary_level_notes(
    subsystem: UninfectedSubsystem, blocks: list[UninfectedBlock], state: Mapping[Compartment, float]
) -> list[str]:
    """What to say of the levels that come from the initial values, because no flow sets them."""
    notes = [f"{c} holds the rest of its population, {number(state[c])}." for c in subsystem.remainders]
    notes += [f"{c} only counts, and grows for ever. It is shown at its initial value." for c in subsystem.accumulators]
    notes += [
        f"{listed(block.members, 6)} could rest at many levels. These are where a run from the initial values ends."
        for block in blocks
        if block.by_run
    ]
    alone = [block.members[0] for block in blocks if not block.transfers]
    loose = {c for c in alone if state[c]}.difference(subsystem.remainders, subsystem.accumulators, subsystem.fixed)
    shares = [c for family in subsystem.families if len(loose.intersection(family)) > 1 for c in family if c in loose]
    if shares:
        notes.append(
            f"The model could rest with any number in {listed(shares, 6)}. Each keeps its initial value, "
            "with those whom infection took from it put back. Use at= to choose otherwise."
        )
    return notes


def _is_steady(equations: BlockEquations, x: np.ndarray) -> bool:
    rates, _, turnover = equations.rates(x[None])
    return bool((abs(rates) <= 1e-6 * turnover).all())
