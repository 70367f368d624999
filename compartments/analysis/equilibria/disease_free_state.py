"""The disease-free state in numbers: the steady state without infection that is stable while infection is absent.

`UninfectedSubsystem` splits the uninfected compartments into blocks, each after those that it depends on.
`solve_disease_free` takes them in turn, and `select_steady_state` finds the levels of each.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from compartments.analysis.equilibria.block_search import select_steady_state
from compartments.analysis.equilibria.uninfected_block import BlockEquations, ConservedSum, UninfectedBlock
from compartments.analysis.equilibria.uninfected_subsystem import FixedLevels, UninfectedSubsystem
from compartments.display.formulas import number, text
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.numpy_backend import Numbers
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import Structure, Transfer


@dataclass(frozen=True)
class DiseaseFreeState:
    """A disease-free state, with what is needed to follow it as the numbers change."""

    structure: Structure
    values: Values  # with trial numbers for any parameters that have none
    blocks: tuple[tuple[UninfectedBlock, bool], ...]  # each with whether it is stable
    levels: dict[Compartment, float]
    idle: tuple[Transfer, ...]  # the state holds only while these transfers carry nobody
    notes: tuple[str, ...]
    doubts: tuple[str, ...]  # notes that deserve a warning

    def follow(self, values: Values, rows: int) -> tuple[dict[Compartment, Numbers], np.ndarray]:
        """The state of the same kind for each row of `values`, and which rows have one.

        Whatever differs from this state's own values must be given as an array.
        """
        initial = Evaluator(self.structure, values, {})
        state: dict[Compartment, Numbers] = dict.fromkeys(self.levels, 0.0)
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


def solve_disease_free(structure: Structure, values: Values, fixed: FixedLevels) -> DiseaseFreeState:
    """The disease-free state at these numbers."""
    general = UninfectedSubsystem(structure, values, fixed, general=True)
    idle = _require_no_imports(general)
    try:
        return _solve_blocks(general, idle)
    except AnalysisError:
        # A rate of zero can cut a model in two, or leave a line of equilibria.
        special = replace(general, general=False)
        running = {id(transfer) for transfer in special.ongoing}
        off = tuple(transfer for transfer in general.ongoing if id(transfer) not in running)
        if not off:
            raise
        return _solve_blocks(special, off)


def _require_no_imports(subsystem: UninfectedSubsystem) -> tuple[Transfer, ...]:
    """Refuse any flow of the infected while there are none. Return the transfers that only these values switch off."""
    structure = subsystem.structure
    ongoing, idle = {id(transfer) for transfer in subsystem.ongoing}, []
    state = {c: 0.0 if c.infected else 1e-3 for c in structure.compartments}
    evaluate = Evaluator(structure, subsystem.values, state, structure.infected)
    # The engine takes 0/0 as 0, so a parameter that is 0 in a divisor shows only once a few are infected.
    beside = Evaluator(structure, subsystem.values, state | dict.fromkeys(structure.infected, 1e-9))
    for transfer in structure.transfers:
        if not any(end is not None and end.infected for end in (transfer.source, transfer.target)):
            continue
        flux, label, source = evaluate(transfer.flux), transfer.flow.label, transfer.source
        if not np.isfinite(flux) or np.isinf(beside(transfer.flux)):
            raise AnalysisError(
                f"{label} has no value when nobody is infected: its flux, {text(transfer.flux)}, divides by zero. "
                "Look for a parameter that is 0, or a ratio of infected compartments."
            )
        if id(transfer) not in ongoing:
            continue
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
                + (f"If {source} carries the infection, declare it with infected=True. " if relapse else "")
                + "If these cases are imported, set their rate to 0 with with_values to find R0."
            )
        idle.append(transfer)
    return tuple(idle)


def _solve_blocks(subsystem: UninfectedSubsystem, idle: tuple[Transfer, ...]) -> DiseaseFreeState:
    structure = subsystem.structure
    state = dict.fromkeys(structure.compartments, 0.0)
    blocks, notes, doubts = [], [], []
    held = subsystem.remainders | {c: subsystem.fixed.get(c, c) for c in subsystem.accumulators}
    static = [
        UninfectedBlock((c,), ((c,),), (), (ConservedSum((c,), amount, amount),), True) for c, amount in held.items()
    ]
    exposed = {transfer.source for transfer in structure.transfers if transfer.is_infection}
    for block in (*subsystem.blocks, *static):
        equations = BlockEquations(structure, block, subsystem.values, state)
        block, (x, stable) = select_steady_state(subsystem, equations)
        state |= dict(zip(block.members, map(float, x), strict=True))
        blocks.append((block, stable))
        names, at_risk = listed(block.members), [c for c in block.members if c in exposed]
        if any(kept.forced for kept in block.conserved) and not _is_steady(replace(equations, block=block), x):
            doubts.append(f"The state of {names} that at= gives is not steady, so the result holds for that moment.")
        elif not stable:
            doubts.append(
                f"The state of {names} that at= gives is unstable even without infection, so condition (A5) of "
                "van den Driessche and Watmough fails."
            )
        elif any(c in subsystem.fixed for c in block.members):
            continue
        elif at_risk and block.conserved and not x.any():
            notes.append(f"{names} starts empty, so nobody there is infected.")
        elif at_risk and not any(state[c] for c in at_risk):
            notes.append(
                f"Without infection {listed(at_risk)} would end up empty, leaving nobody there to infect. "
                f'For the moment when some are left, give their number: at={{"{at_risk[0]}": ...}}.'
            )
    _check_totals(subsystem, state)
    notes += _arbitrary_level_notes(subsystem, [block for block, _ in blocks], state)
    return DiseaseFreeState(structure, subsystem.values, tuple(blocks), state, idle, tuple(notes), tuple(doubts))


def _arbitrary_level_notes(
    subsystem: UninfectedSubsystem, blocks: list[UninfectedBlock], state: Mapping[Compartment, float]
) -> list[str]:
    """What to say of the levels that come from the initial values, because no flow sets them."""
    notes = [f"{c} holds the rest of its population, {number(state[c])}." for c in subsystem.remainders]
    notes += [f"{c} only counts, and grows for ever. It is shown at its initial value." for c in subsystem.accumulators]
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


def _check_totals(subsystem: UninfectedSubsystem, state: Mapping[Compartment, float]) -> None:
    initial, resting = subsystem.at_start, Evaluator(subsystem.structure, subsystem.values, state)
    for symbol, given in subsystem.fixed.items():
        if isinstance(symbol, Total) and not math.isclose(initial(given), resting(symbol), rel_tol=1e-3):
            raise AnalysisError(
                f"at= gives {symbol} = {number(initial(given))}, but without infection it comes to "
                f"{number(resting(symbol))}. Leave it out, or change the parameters that set it."
            )
