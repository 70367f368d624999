"""The disease-free state in numbers: the steady state without infection that is stable while infection is absent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from compartments.analysis.equilibria.uninfected_block import BlockEquations, ConservedSum, UninfectedBlock
from compartments.analysis.equilibria.uninfected_subsystem import UninfectedSubsystem
from compartments.display.formulas import number, text
from compartments.equations.evaluation import Evaluator, Values
from compartments.errors import AnalysisError, ModelError, listed
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import Structure, Transfer

FixedLevels = dict[Any, sympy.Expr]


@dataclass(frozen=True)
class DiseaseFreeState:
    """A disease-free state, with what is needed to follow it as the numbers change."""

    structure: Structure
    values: Values  # with trial numbers for any parameters that have none
    blocks: tuple[tuple[UninfectedBlock, bool], ...]  # each with whether it is stable
    levels: dict[Compartment, float]
    idle: tuple[Transfer, ...]  # the state holds only while these carry nobody
    notes: tuple[str, ...]
    doubts: tuple[str, ...]  # notes that deserve a warning

    def follow(self, values: Values, rows: int) -> tuple[dict[Compartment, Any], np.ndarray]:
        """The state of the same kind for each row of `values`, and which rows have one.

        Whatever differs from this state's own values must be given as an array.
        """
        initial = Evaluator(self.structure, values, {})
        state: dict[Compartment, Any] = dict.fromkeys(self.levels, 0.0)
        good = np.ones(rows, bool)
        for block, stable in self.blocks:
            here = np.array([self.levels[c] for c in block.members])
            amounts = [initial(kept.amount) for kept in block.conserved]
            if not block.transfers:
                state[block.members[0]] = amounts[0]
                good &= amounts[0] >= 0
                continue
            nudged = dict(zip(block.members, here * (1 + 1e-6) + 1e-25, strict=True))
            beside = Evaluator(self.structure, values, state | nudged)
            inputs = [*amounts, *(beside(transfer.flux) for transfer in block.transfers)]
            if not any(map(np.ndim, inputs)):  # nothing that it depends on varies
                state |= dict(zip(block.members, here, strict=True))
                continue
            x = BlockEquations(self.structure, block, values, state).follow(here, stable, rows)
            good &= np.isfinite(x[:, 0])
            state |= dict(zip(block.members, x.T, strict=True))
        beside = Evaluator(self.structure, values, {c: 0.0 if c.infected else 1e-3 for c in state})
        for transfer in self.idle:
            good &= beside(transfer.flux) == 0
        return state, good


def fixed_levels(structure: Structure, at: Any) -> FixedLevels:
    """What the user's at= gives each compartment or total, in this model's symbols."""
    at = getattr(at, "exprs", at)
    if at is None:
        return {}
    if not hasattr(at, "items"):
        raise ModelError(f'at= takes a mapping from compartments to values, such as {{"S": 1000}}, not {at!r}.')
    fixed = {}
    for key, value in at.items():
        symbol = structure.find(key, (Compartment, Total), "compartment or population total")
        given = structure.expand(structure.own(value, f"The value that at= gives {symbol}"), totals=False)
        if given.is_number:
            given = sympy.Integer(int(given)) if float(given).is_integer() else given
            if given < 0:
                raise ModelError(f"at= gives {symbol} the value {text(given)}, but it cannot be negative.")
        if not getattr(symbol, "infected", False):
            if given != symbol:
                fixed[symbol] = given
        elif given != 0:
            raise ModelError(f"at= gives {symbol} a value, but it is infected, and so empty without disease. Omit it.")
    return fixed


def solve_disease_free(structure: Structure, values: Values, fixed: FixedLevels) -> DiseaseFreeState:
    """The disease-free state at these numbers."""
    general = UninfectedSubsystem(structure, values, fixed, general=True)
    idle = _imports(general)
    try:
        return _settle(general, idle)
    except AnalysisError:
        # A rate of zero can cut a model in two, or leave a line of equilibria.
        special = replace(general, general=False)
        running = {id(transfer) for transfer in special.ongoing}
        off = tuple(transfer for transfer in general.ongoing if id(transfer) not in running)
        if not off:
            raise
        return _settle(special, off)


def _imports(part: UninfectedSubsystem) -> tuple[Transfer, ...]:
    """The transfers that would move the infected when there are none. They must be switched off."""
    structure = part.structure
    suspects = [t for t in part.ongoing if any(end is not None and end.infected for end in (t.source, t.target))]
    state = {c: 0.0 if c.infected else 1e-3 for c in structure.compartments}
    evaluate = Evaluator(structure, part.values, state, structure.infected)
    for transfer in suspects:
        flux, label, source = evaluate(transfer.flux), transfer.flow.label, transfer.source
        if not np.isfinite(flux):
            raise AnalysisError(
                f"{label} has no value when nobody is infected: its flux, {text(transfer.flux)}, divides by zero. "
                "Look for a parameter that is 0, or a ratio of infected compartments."
            )
        if flux != 0 and source is not None and source.infected:
            raise AnalysisError(
                f"{label} takes from {source} even when it is empty, so condition (A2) of van den Driessche and "
                f"Watmough fails. Make its flux vanish with {source}, as rate= does."
            )
        if flux != 0:
            relapse = source is not None and not transfer.is_infection
            raise AnalysisError(
                f"{label} fills {transfer.target} even when nobody is infected, so there is no disease-free "
                "equilibrium: condition (A4) of van den Driessche and Watmough fails. "
                + f"If {source} carries the infection, declare it with infected=True. " * relapse
                + "If these cases are imported, set their rate to 0 with with_values to find R0."
            )
    return tuple(suspects)


def _settle(part: UninfectedSubsystem, idle: tuple[Transfer, ...]) -> DiseaseFreeState:
    structure = part.structure
    state = dict.fromkeys(structure.compartments, 0.0)
    blocks, notes, doubts = [], [], []
    held = part.remainders | {c: part.fixed.get(c, c) for c in part.tallies}
    still = [
        UninfectedBlock((c,), ((c,),), (), (ConservedSum((c,), amount, amount),), True) for c, amount in held.items()
    ]
    exposed = {transfer.source for transfer in structure.transfers if transfer.is_infection}
    for block in (*part.blocks, *still):
        problem = BlockEquations(structure, block, part.values, state)
        block, x, stable = _choose(part, problem)
        state |= dict(zip(block.members, map(float, x), strict=True))
        blocks.append((block, stable))
        names, at_risk = listed(block.members), [c for c in block.members if c in exposed]
        if any(kept.forced for kept in block.conserved) and not _is_steady(replace(problem, block=block), x):
            doubts.append(f"The state of {names} that at= gives is not steady, so the result holds for that moment.")
        elif not stable:
            doubts.append(
                f"The state of {names} that at= gives is unstable even without infection, so condition (A5) of "
                "van den Driessche and Watmough fails."
            )
        elif any(c in part.fixed for c in block.members):
            continue
        elif at_risk and block.conserved and not x.any():
            notes.append(f"{names} starts empty, so nobody there is infected.")
        elif at_risk and not any(state[c] for c in at_risk):
            notes.append(
                f"Without infection {listed(at_risk)} would end up empty, leaving nobody there to infect. "
                f'For the moment when some are left, give their number: at={{"{at_risk[0]}": ...}}.'
            )
    _check_totals(part, state)
    notes += [f"{c} holds the rest of its population, {number(state[c])}." for c in part.remainders]
    notes += [f"{c} only counts, and grows for ever. It is shown at its initial value." for c in part.tallies]
    alone = [block.members[0] for block, _ in blocks if not block.transfers]
    loose = {c for c in alone if c not in held and c not in part.fixed and state[c]}
    shares = [c for family in part.families if len(loose.intersection(family)) > 1 for c in family if c in loose]
    if shares:
        notes.append(
            f"The model could rest with any number in {listed(shares, 6)}. Each keeps its initial value, "
            "with those whom infection took from it put back. Use at= to choose otherwise."
        )
    return DiseaseFreeState(structure, part.values, tuple(blocks), state, idle, tuple(notes), tuple(doubts))


def _is_steady(problem: BlockEquations, x: np.ndarray) -> bool:
    rates, _, turnover = problem.rates(x[None])
    return bool((abs(rates) <= 1e-6 * turnover).all())


def _check_totals(part: UninfectedSubsystem, state: Mapping[Compartment, float]) -> None:
    initial, resting = part.at_start, Evaluator(part.structure, part.values, state)
    for symbol, given in part.fixed.items():
        if isinstance(symbol, Total) and not math.isclose(initial(given), resting(symbol), rel_tol=1e-3):
            raise AnalysisError(
                f"at= gives {symbol} = {number(initial(given))}, but without infection it comes to "
                f"{number(resting(symbol))}. Leave it out, or change the parameters that set it."
            )


def _choose(part: UninfectedSubsystem, problem: BlockEquations) -> tuple[UninfectedBlock, np.ndarray, bool]:
    """The block with its kept sums, its steady state, and whether that is stable."""
    block, initial = problem.block, part.at_start
    if not block.transfers:
        kept = block.conserved or (part.kept(block.members),)
        amount = float(initial(kept[0].amount))
        if not amount >= 0:
            raise AnalysisError(f"at= leaves {number(amount)} for {block.members[0]}. Give values within the total.")
        return replace(block, conserved=kept), np.array([amount]), True
    start = np.array([abs(part.initial[c]) for c in block.members])
    start = start + (start.max() or 1) / 100
    trial = start * np.random.default_rng(0).uniform(0.5, 1.5, (2, len(start)))
    rates, _, turnover = problem.rates(trial)

    def balances(group: tuple[Compartment, ...]) -> bool:
        inside = np.array([c in group for c in block.members])
        return bool((abs(rates[:, inside].sum(axis=1)) <= 1e-13 * turnover[:, inside].sum(axis=1)).all())

    def search(kept: list[ConservedSum]) -> tuple[UninfectedBlock, list[tuple[np.ndarray, bool]]]:
        candidate = replace(block, conserved=tuple(kept))
        return candidate, replace(problem, block=candidate).search(start)

    closed = [group for group in block.groups if balances(group)]
    sums = [part.kept(group) for group in closed]
    chosen, found = search(sums)
    others = tuple(c for group in block.groups if group not in closed for c in group)
    if others and not any(stable for _, stable in found):  # births and deaths may balance at any size
        line, on_line = search([*sums, part.kept(others)])
        if any(stable for _, stable in on_line):
            chosen, found = line, on_line
    stable_states = [x for x, stable in found if stable]
    given = {i: float(initial(part.fixed[c])) for i, c in enumerate(block.members) if c in part.fixed}
    for total, amount in part.fixed.items():
        inside = [c in part.structure.totals.get(total, total).free_symbols for c in block.members]
        if isinstance(total, Total) and any(inside) and len(stable_states) > 1:
            near = [x for x in stable_states if math.isclose(x[inside].sum(), initial(amount), rel_tol=1e-3)]
            stable_states = near or stable_states
    if not given:
        if len(stable_states) != 1:
            raise _no_single_state(block, found)
        return chosen, stable_states[0], True
    matching = [(x, s) for x, s in found if all(math.isclose(x[i], v, rel_tol=1e-3) for i, v in given.items())]
    matching = [entry for entry in matching if entry[1]] or matching
    if len(matching) == 1:
        return chosen, *matching[0]
    if matching:
        raise _no_single_state(block, matching)
    if not any(all(x[i] > 0 for i, v in given.items() if v > 0) for x in stable_states):
        forced = [ConservedSum((c,), part.fixed[c], part.fixed[c], True) for c in block.members if c in part.fixed]
        rest = [tuple(c for c in group if c not in part.fixed) for group in closed]
        for group, free in zip(closed, rest, strict=True):
            if free:
                whole = replace(part, fixed={}).kept(group)
                taken = sympy.Add(*(part.fixed.get(c, 0) for c in group))
                forced.append(ConservedSum(free[:1], whole.amount - taken, whole.formula - taken, True))
        chosen, held = search(forced)
        if len(states := [x for x, stable in held if stable]) == 1:
            return chosen, states[0], True
    asked = ", ".join(f"{block.members[i]} = {value:.6g}" for i, value in given.items())
    rests = " or ".join(_written(block, x) for x in stable_states)
    raise AnalysisError(
        f"at= asks for {asked}, which is not a steady state without infection. "
        + (f"The model rests at {rests}. " if rests else "")
        + "Leave it out of at=, or change the parameters that set it."
    )


def _written(block: UninfectedBlock, x: np.ndarray) -> str:
    entries = [f'"{c}": {value:.6g}' for c, value in zip(block.members[:8], x, strict=False)]
    return f"{{{', '.join(entries)}}}"


def _no_single_state(block: UninfectedBlock, found: list[tuple[np.ndarray, bool]]) -> AnalysisError:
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


Rest, Fixed, settle = DiseaseFreeState, FixedLevels, solve_disease_free  # TRANSITION
DiseaseFreeState.state = property(lambda self: self.levels)  # type: ignore[attr-defined]  # TRANSITION
