"""Which steady state of a block of uninfected compartments is the disease-free one."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np
import sympy

from compartments.algebra.generic_values import uniform
from compartments.analysis.equilibria.uninfected_block import BlockEquations, ConservedSum, SteadyState, UninfectedBlock
from compartments.analysis.equilibria.uninfected_subsystem import UninfectedSubsystem
from compartments.display.formulas import number
from compartments.equations.conservation_laws import is_conserved
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment, Total

Groups = list[tuple[Compartment, ...]]
_MATCH = 1e-3  # relative difference within which a level is the one that at= gives


def select_steady_state(
    subsystem: UninfectedSubsystem, equations: BlockEquations
) -> tuple[UninfectedBlock, SteadyState]:
    """The block with its conserved sums, and the steady state that at= names, or else its only stable one."""
    block = equations.block
    if not block.transfers:
        conserved = block.conserved or (subsystem.conserved_sum(block.members),)
        amount = float(subsystem.at_start(conserved[0].amount))
        if not amount >= 0:
            raise AnalysisError(f"at= leaves {number(amount)} for {block.members[0]}. Give values within the total.")
        return replace(block, conserved=conserved), SteadyState(np.array([amount]), True)

    start = np.array([abs(subsystem.initial[c]) for c in block.members])
    start = start + (start.max() or 1) / 100
    closed = _closed_groups(equations, start)
    block, found = _steady_states(subsystem, equations, closed, start)
    stable = _with_given_totals(subsystem, block, [each for each in found if each.stable])
    given = {
        i: float(subsystem.at_start(subsystem.fixed[c])) for i, c in enumerate(block.members) if c in subsystem.fixed
    }
    if not given:
        if len(stable) != 1:
            raise _no_single_state(block, found)
        return block, stable[0]

    matching = [s for s in found if all(math.isclose(s.levels[i], v, rel_tol=_MATCH) for i, v in given.items())]
    matching = [each for each in matching if each.stable] or matching
    if len(matching) > 1:
        raise _no_single_state(block, matching)
    if matching:
        return block, matching[0]

    # Where no stable state has anyone in the given compartments, as in a growing population, they are held there.
    if not any(all(each.levels[i] > 0 for i, v in given.items() if v > 0) for each in stable):
        forced = replace(block, conserved=_forced_sums(subsystem, block, closed))
        held = [each for each in replace(equations, block=forced).search(start) if each.stable]
        if len(held) == 1:
            return forced, held[0]
    asked = ", ".join(f"{block.members[i]} = {value:.6g}" for i, value in given.items())
    states = " or ".join(_written(block, each.levels) for each in stable)
    raise AnalysisError(
        f"at= asks for {asked}, which is not a steady state without infection. "
        + (f"The model rests at {states}. " if states else "")
        + "Leave it out of at=, or change the parameters that set it."
    )


def _closed_groups(equations: BlockEquations, near: np.ndarray) -> Groups:
    """The groups whose size is conserved."""
    block = equations.block
    rates, _, turnover = equations.rates(near * uniform(0.5, 1.5, (2, len(near))))
    weights = np.array([[c in group for c in block.members] for group in block.groups], float)
    return list(compress(block.groups, is_conserved(weights, rates.T, turnover.T)))


def _steady_states(
    subsystem: UninfectedSubsystem, equations: BlockEquations, closed: Groups, start: np.ndarray
) -> tuple[UninfectedBlock, list[SteadyState]]:
    """The block with its conserved sums, and all the steady states that the search finds."""
    block = replace(equations.block, conserved=tuple(map(subsystem.conserved_sum, closed)))
    found = replace(equations, block=block).search(start)
    others = tuple(c for group in block.groups if group not in closed for c in group)
    if others and not any(each.stable for each in found):  # births and deaths may balance at any size
        line = replace(block, conserved=(*block.conserved, subsystem.conserved_sum(others)))
        on_line = replace(equations, block=line).search(start)
        if any(each.stable for each in on_line):
            return line, on_line
    return block, found


def _with_given_totals(
    subsystem: UninfectedSubsystem, block: UninfectedBlock, states: list[SteadyState]
) -> list[SteadyState]:
    """Those of several states that have the population totals that at= gives, if any do."""
    for total, amount in subsystem.fixed.items():
        if isinstance(total, Total) and len(states) > 1:
            inside = [c in subsystem.structure.totals[total].free_symbols for c in block.members]
            size = subsystem.at_start(amount)
            states = [s for s in states if math.isclose(s.levels[inside].sum(), size, rel_tol=_MATCH)] or states
    return states


def _forced_sums(subsystem: UninfectedSubsystem, block: UninfectedBlock, closed: Groups) -> tuple[ConservedSum, ...]:
    """Sums that hold compartments where at= puts them. Another member of a closed group takes the rest of it."""
    fixed = subsystem.fixed
    sums = [ConservedSum((c,), fixed[c], fixed[c], forced=True) for c in block.members if c in fixed]
    for group in closed:
        if free := tuple(c for c in group if c not in fixed):
            whole = replace(subsystem, fixed={}).conserved_sum(group)
            taken = sympy.Add(*(fixed.get(c, 0) for c in group))
            sums.append(ConservedSum(free[:1], whole.amount - taken, whole.formula - taken, forced=True))
    return tuple(sums)


def _written(block: UninfectedBlock, x: np.ndarray) -> str:
    entries = [f'"{c}": {value:.6g}' for c, value in zip(block.members[:8], x, strict=False)]
    return f"{{{', '.join(entries)}}}"


def _no_single_state(block: UninfectedBlock, found: list[SteadyState]) -> AnalysisError:
    names, stable = listed(block.members), [x for x, holds in found if holds]
    if stable:
        choices = " or ".join(f"at={_written(block, x)}" for x in stable[:8])
        return AnalysisError(
            f"{names} can rest in several stable states without infection, and each has its own R0. "
            f"Choose one with {choices}."
        )
    unstable = " or ".join(_written(block, x) for x, _ in found[:4] if x.any())
    return AnalysisError(
        f"No single stable steady state of {names} was found without infection, so condition (A5) of van den "
        "Driessche and Watmough fails. "
        + (
            f"It is not stable at {unstable}. "
            if unstable
            else "The numbers may grow without limit, or rest anywhere. "
        )
        + f'Balance the births and deaths, or give the state that you mean: at={{"{block.members[0]}": ...}}.'
    )
