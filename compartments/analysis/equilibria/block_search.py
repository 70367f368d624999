"""Which steady state of a block of uninfected compartments is the disease-free one."""

import math
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy

from compartments.algebra.generic_values import uniform
from compartments.analysis.equilibria.long_run import end_of_run
from compartments.analysis.equilibria.stability import without_round_off
from compartments.analysis.equilibria.uninfected_block import (
    BlockEquations,
    ConservedSum,
    Search,
    SteadyState,
    UninfectedBlock,
)
from compartments.analysis.equilibria.uninfected_subsystem import UninfectedSubsystem
from compartments.display.formulas import number
from compartments.equations.conservation_laws import is_conserved
from compartments.equations.stacks import eigenvalues
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment, Total

Groups = list[tuple[Compartment, ...]]
_MATCH = 1e-3  # relative difference within which a level is the one that at= gives


class NoStableState(AnalysisError):
    """No steady state of a block is stable. It `may_settle` all the same, if it neither cycles nor keeps growing."""

    may_settle = False


class SolvedBlock(NamedTuple):
    """A block with its conserved sums, its disease-free state, and the other steady states that it has."""

    block: UninfectedBlock
    state: SteadyState
    others: tuple[SteadyState, ...] = ()


def select_steady_state(subsystem: UninfectedSubsystem, equations: BlockEquations) -> SolvedBlock:
    """The steady state that at= names, or else the block's only stable one."""
    block = equations.block
    if not block.transfers:
        conserved = block.conserved or (subsystem.conserved_sum(block.members),)
        amount = float(subsystem.at_start(conserved[0].amount))
        if not amount >= 0:
            raise AnalysisError(f"at= leaves {number(amount)} for {block.members[0]}. Give values within the total.")
        return SolvedBlock(replace(block, conserved=conserved), SteadyState(np.array([amount]), True))

    start = np.array([abs(subsystem.initial[c]) for c in block.members])
    start = np.where(start > 0, start, (start.max() or 1) / 100)
    closed = _closed_groups(equations, start)
    block, search = _steady_states(subsystem, equations, closed, start)
    found, stable = search.states, _with_given_totals(subsystem, block, search.stable)
    given = {
        i: float(subsystem.at_start(subsystem.fixed[c])) for i, c in enumerate(block.members) if c in subsystem.fixed
    }
    if not given:
        if not stable:
            return _by_run(subsystem, replace(equations, block=block), search)
        if len(stable) > 1:
            raise _several_states(block, found)
        if search.escapes or any(each.oscillates for each in found):
            raise _not_reached(block, stable[0], search.escapes)
        return SolvedBlock(block, stable[0], tuple(each for each in found if each is not stable[0]))

    matching = [s for s in found if all(math.isclose(s.levels[i], v, rel_tol=_MATCH) for i, v in given.items())]
    matching = [each for each in matching if each.stable] or matching
    if len(matching) > 1:
        raise _several_states(block, matching) if matching[0].stable else _no_stable_state(block, matching)
    if matching:
        return SolvedBlock(block, matching[0])

    # Where no stable state has anyone in the given compartments, as in a growing population, they are held there.
    if not any(all(each.levels[i] > 0 for i, v in given.items() if v > 0) for each in stable):
        forced = replace(block, conserved=_forced_sums(subsystem, block, closed))
        held = replace(equations, block=forced).search(start).stable
        if len(held) == 1:
            return SolvedBlock(forced, held[0])
    asked = ", ".join(f"{block.members[i]} = {value:.6g}" for i, value in given.items())
    states = " or ".join(_written(block, each.levels) for each in stable)
    raise AnalysisError(
        f"at= asks for {asked}, which is not a steady state without infection. "
        + (f"The model rests at {states}. " if states else "")
        + "Leave it out of at=, or change the parameters that set it."
    )


def _closed_groups(equations: BlockEquations, near: np.ndarray) -> Groups:
    """The groups whose size is conserved, however large or small they are."""
    block = equations.block
    sizes = np.array([1, 1] if block.linear else [1, 1, *np.logspace(-9, 18, 10)])
    with np.errstate(all="ignore"):
        rates, _, turnover = equations.rates(sizes[:, None] * near * uniform(0.5, 1.5, (len(sizes), len(near))))
    finite = np.isfinite(turnover).all(axis=1) | (sizes == 1)
    rates, turnover = rates[finite], turnover[finite]
    weights = np.array([[c in group for c in block.members] for group in block.groups], float)
    return list(compress(block.groups, is_conserved(weights, rates.T, turnover.T)))


def _steady_states(
    subsystem: UninfectedSubsystem, equations: BlockEquations, closed: Groups, start: np.ndarray
) -> tuple[UninfectedBlock, Search]:
    """The block with its conserved sums, and all the steady states that the search finds."""
    block = replace(equations.block, conserved=tuple(map(subsystem.conserved_sum, closed)))
    found = replace(equations, block=block).search(start)
    others = tuple(c for group in block.groups if group not in closed for c in group)
    # Births and deaths may balance at any size, or at any size up to a kink.
    if others and not (found.stable and block.smooth):
        line = replace(equations, block=replace(block, conserved=(*block.conserved, subsystem.conserved_sum(others))))
        on_line = line.search(start)
        x = on_line.stable[0].levels if on_line.stable else None
        if x is not None and _extends(line, x) and _balances(line, others, x, start):
            return line.block, on_line
    return block, found


def _balances(line: BlockEquations, group: tuple[Compartment, ...], x: np.ndarray, start: np.ndarray) -> bool:
    """Whether a group rests at `x` because births and deaths balance, and not because it has run out of something."""
    inside = np.array([c in group for c in line.block.members])
    rates, _, turnover = line.rates(np.array([x, start]))
    still_at_start = abs(rates[1, inside].sum()) <= 1e-11 * turnover[1, inside].sum()
    return bool(line.block.linear or turnover[0, inside].any() or still_at_start)


def _by_run(subsystem: UninfectedSubsystem, equations: BlockEquations, search: Search) -> SolvedBlock:
    """For a block with no isolated stable state: where its run settles, if that is allowed and nothing grows there."""

    def grows_at(x: np.ndarray) -> bool:
        jacobian = equations.jacobian_inside(x[None])
        return not without_round_off(eigenvalues(jacobian), abs(jacobian[0].diagonal()).max()).real.max() <= 0

    block = equations.block
    start = np.array([float(subsystem.at_start(subsystem.amounts[c])) for c in block.members])
    restless = search.escapes or any(each.oscillates for each in search.states) or (block.linear and grows_at(start))
    if subsystem.may_run and not restless and not block.linear and equations.structure.order is not None:
        raise AnalysisError(
            f"Without infection {listed(block.members)} could rest in many places, and with a fractional order no "
            f'ordinary run shows which. Give the state that you mean: at={{"{block.members[0]}": ...}}.'
        )
    end = end_of_run(equations, start) if subsystem.may_run and not restless else None
    if end is None or grows_at(end):
        error = _no_stable_state(block, search.states)
        error.may_settle = not restless
        raise error
    return SolvedBlock(replace(block, by_run=True), SteadyState(end, True))


def _extends(line: BlockEquations, x: np.ndarray) -> bool:
    """Whether the last conserved sum could be a little more or less, so that `x` is on a line of steady states."""
    if x.any():
        return any(line.classify(line.solve(x[None], by), by).steady[0] for by in (0.99, 1.01))
    _, jacobian, _ = line.rates(x[None])
    return bool(np.isfinite(jacobian).all() and np.linalg.matrix_rank(jacobian[0]) < len(x))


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


def _several_states(block: UninfectedBlock, found: list[SteadyState]) -> AnalysisError:
    choices = [f"at={_written(block, each.levels)}" for each in found if each.stable]
    return AnalysisError(
        f"{listed(block.members)} can rest in several stable states without infection, and each has its own R0. "
        f"Choose one with {' or '.join(choices[:8])}."
    )


def _no_stable_state(block: UninfectedBlock, found: list[SteadyState]) -> NoStableState:
    names = listed(block.members)
    unstable = " or ".join(_written(block, x) for x, *_ in found[:4] if x.any())
    return NoStableState(
        f"No single stable steady state of {names} was found without infection, so condition (A5) of van den "
        "Driessche and Watmough fails. "
        + (
            f"It is not stable at {unstable}. "
            if unstable
            else "The numbers may grow without limit, or rest anywhere. "
        )
        + f'Balance the births and deaths, or give the state that you mean: at={{"{block.members[0]}": ...}}.'
    )


def _not_reached(block: UninfectedBlock, state: SteadyState, escapes: bool) -> AnalysisError:
    behaviour = "grow without limit from the initial values" if escapes else "also cycle for ever"
    return AnalysisError(
        f"Without infection {listed(block.members)} can rest in a stable state, but can {behaviour}, so there is no "
        f"single R0. If you mean that state, give at={_written(block, state.levels)}."
    )
