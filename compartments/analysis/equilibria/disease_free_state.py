"""The disease-free state in numbers: the steady state without infection that is stable while infection is absent.

`UninfectedSubsystem` proposes who is there, in blocks, each after those that it depends on. `select_steady_state`
finds the levels of each. No state is returned, for one model or for a row of values, until its `Certificate` holds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compartments.analysis.equilibria.block_search import NoStableState, SolvedBlock, select_steady_state
from compartments.analysis.equilibria.borrowed_stocks import law_holds
from compartments.analysis.equilibria.certificate import Certificate
from compartments.analysis.equilibria.disease_free_checks import (
    check_totals,
    import_error,
    require_decided_levels,
    require_no_imports,
)
from compartments.analysis.equilibria.disease_free_notes import (
    absence_note,
    arbitrary_level_notes,
    block_doubt,
    empty_block_note,
)
from compartments.analysis.equilibria.occupancy import FixedLevels
from compartments.analysis.equilibria.uninfected_block import BlockEquations, ConservedSum, UninfectedBlock
from compartments.analysis.equilibria.uninfected_subsystem import UninfectedSubsystem
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.numpy_backend import Numbers
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import Structure, Transfer

_FAR_ABOVE = 100.0  # the factor by which a search for a larger stable state starts above the known ones


class FollowedStates(NamedTuple):
    """A kind of disease-free state for many rows of values."""

    levels: dict[Compartment, Numbers]
    found: np.ndarray  # the rows whose certified state is of this kind
    undefined: np.ndarray  # the rows that are known to have no single state of any kind


@dataclass(frozen=True)
class DiseaseFreeState:
    """A disease-free state, with what is needed to follow it as the numbers change."""

    subsystem: UninfectedSubsystem
    solved: tuple[SolvedBlock, ...]
    levels: dict[Compartment, float]
    certificate: Certificate
    idle: tuple[Transfer, ...]  # the state holds only while these transfers carry nobody
    notes: tuple[str, ...]
    doubts: tuple[str, ...]  # notes that deserve a warning

    @property
    def structure(self) -> Structure:
        return self.subsystem.structure

    @property
    def values(self) -> Values:
        """The model's values, with trial numbers for any parameters that have none."""
        return self.subsystem.values

    @property
    def blocks(self) -> list[UninfectedBlock]:
        return [solved.block for solved in self.solved]

    def solve_at(self, values: Values) -> "DiseaseFreeState":
        """The same model's disease-free state at other numbers, of whatever kind it is."""
        return solve_disease_free(self.structure, values, self.subsystem.fixed, self.subsystem.everyone_lives)

    @np.errstate(all="ignore")
    def follow(self, values: Values, rows: int, *, check_rivals: bool = True) -> FollowedStates:
        """The state of the same kind for each row of `values`.

        Whatever differs from this state's own values must be given as an array. Without `check_rivals`, no second
        stable state is looked for.
        """
        initial = Evaluator(self.structure, values, {})
        state: dict[Compartment, Numbers] = dict.fromkeys(self.levels, 0.0)
        found, undefined = np.ones(rows, bool) & self._starts_alike(initial), np.zeros(rows, bool)
        for block, (here, stable, _), others in self.solved:
            amounts = [initial(kept.amount) for kept in block.conserved]
            for kept in block.conserved:
                if kept.is_law:
                    found &= law_holds(self.structure, values, kept.amount, kept.members)
            if not block.transfers:
                state[block.members[0]] = amounts[0]
                found &= amounts[0] >= 0
                continue
            starts = [initial(self.subsystem.amounts[c] if block.by_run else c) for c in block.members]
            depends_on_start = block.by_run or not block.smooth
            inputs = [*amounts, *(starts if depends_on_start else []), *self._inputs(block, values, state)]
            if not any(map(np.ndim, inputs)):  # the block is the same in every row
                state |= dict(zip(block.members, here, strict=True))
                continue
            found &= not block.by_run  # each row needs its own run
            equations = BlockEquations(self.structure, block, values, state)
            x, cycles = equations.follow(here, stable, found, insist=self._is_chosen(block))
            if not block.linear and not self._is_chosen(block):
                undefined |= cycles
                start = np.column_stack([np.broadcast_to(level, rows) for level in starts])
                if check_rivals:
                    known = [each.levels for each in others]
                    above = _FAR_ABOVE * np.fmax(np.fmax(x, start), np.max([here, *known], axis=0))
                    undefined |= equations.has_rival(x, [*known, start, above])
                if not block.smooth and not block.conserved:
                    found &= ~_rests_elsewhere(equations, start, x)
            found &= np.isfinite(x[:, 0]) & ~undefined
            state |= dict(zip(block.members, x.T, strict=True))
        beside = Evaluator(self.structure, values, {c: 0.0 if c.infected else 1e-3 for c in state})
        for transfer in self.idle:
            found &= beside(transfer.flux) == 0
        return FollowedStates(state, found & self.certificate.holds(values, state, rows), undefined)

    def _inputs(self, block: UninfectedBlock, values: Values, state: Mapping[Compartment, Numbers]) -> list[Numbers]:
        """A block's fluxes beside its state, which are arrays if anything that it depends on varies."""
        nudged = {c: self.levels[c] * (1 + 1e-6) + 1e-25 for c in block.members}
        beside = Evaluator(self.structure, values, {**state, **nudged})
        return [beside(transfer.flux) for transfer in block.transfers]

    def _is_chosen(self, block: UninfectedBlock) -> bool:
        """Whether at= has a say in which of a block's states is meant."""
        fixed, home = self.subsystem.fixed, self.structure.population_of
        return any(c in fixed or home[c].total in fixed for c in block.members)

    def _starts_alike(self, initial: Evaluator) -> Numbers:
        """Whether each row introduces the same self-sustaining classes as this state's values do."""
        subsystem, structure = self.subsystem, self.structure
        breeding = [c for block in self.blocks if not block.linear for c in block.members]
        unseeded = {*subsystem.never_introduced, *(c for c in breeding if np.any(initial(c) == 0))}
        if subsystem.everyone_lives or not unseeded:
            return np.True_
        fluxes = [structure.expand(t.flux) for t in structure.transfers if t.target in unseeded]
        alike = np.True_
        for symbol in {*structure.compartments, *(p for flux in fluxes for p in flux.atoms(Parameter))}:
            alike = alike & ((initial(symbol) == 0) == (subsystem.at_start(symbol) == 0))
        return alike


def _rests_elsewhere(equations: BlockEquations, start: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether a block's size stands still at `start`, as it may below a kink, and so need not come to that of `x`."""
    rates, _, turnover = equations.rates(start)
    return (abs(rates.sum(axis=1)) <= 1e-11 * turnover.sum(axis=1)) & ~np.isclose(start.sum(axis=1), x.sum(axis=1))


def solve_disease_free(
    structure: Structure, values: Values, fixed: FixedLevels, everyone_lives: bool = False
) -> DiseaseFreeState:
    """The disease-free state at these numbers. If `everyone_lives`, a population counts even if it starts empty."""
    general = UninfectedSubsystem(structure, values, fixed, everyone_lives=everyone_lives)
    idle = require_no_imports(general)
    try:
        return _solve(general, idle)
    except AnalysisError as error:
        failure = error
    # A rate of zero can cut a model in two, or leave a line of equilibria.
    special = replace(general, general=False)
    running = {id(transfer) for transfer in special.ongoing}
    off = tuple(transfer for transfer in general.ongoing if id(transfer) not in running)
    if off:
        try:
            return _solve(special, off)
        except AnalysisError as error:
            failure = error
    if isinstance(failure, NoStableState) and failure.may_settle:
        return _certified(replace(special, may_run=True), off)
    raise failure


def _solve(subsystem: UninfectedSubsystem, idle: tuple[Transfer, ...]) -> DiseaseFreeState:
    """The certified state. A class that infection fills and that just breaks even without it is left empty."""
    try:
        state = _certified(subsystem, idle)
    except NoStableState:
        fewer = replace(subsystem, self_sustaining=False)
        if fewer.present == subsystem.present:
            raise
        return _certified(fewer, idle)
    fewer = replace(subsystem, self_sustaining=False)
    closed = [kept.members for block in state.blocks if block.transfers for kept in block.conserved if not kept.forced]
    if closed and not all(set(members) & set(fewer.present) for members in closed):
        return _certified(fewer, idle)
    return state


def _certified(subsystem: UninfectedSubsystem, idle: tuple[Transfer, ...]) -> DiseaseFreeState:
    """Solve, and put back whatever the certificate finds to have been wrongly left out, until it holds."""
    while True:
        state = _solve_blocks(subsystem, idle)
        certificate, values, levels = state.certificate, state.values, state.levels
        unbalanced = [c for c, fault in certificate.unbalanced(values, levels).items() if fault]
        known = {id(transfer) for transfer in subsystem.transfers}
        evaluate = Evaluator(state.structure, values, levels)
        touching = [t for t in state.structure.transfers if t.source in unbalanced or t.target in unbalanced]
        running = [transfer for transfer in touching if evaluate(transfer.flux) != 0]
        for transfer in running:
            if any(end in unbalanced and end.infected for end in (transfer.source, transfer.target) if end is not None):
                raise import_error(transfer)
        routes = certificate.invasion_routes(values, levels)
        dropped = tuple(transfer for transfer in (*running, *routes) if id(transfer) not in known)
        ends = [end for transfer in routes for end in (transfer.source, transfer.target) if end in certificate.empty]
        entering = {*unbalanced, *ends}.difference(subsystem.present)
        if dropped or entering:
            subsystem = replace(
                subsystem,
                restored_transfers=(*subsystem.restored_transfers, *dropped),
                restored_classes=subsystem.restored_classes | entering,
            )
        elif unbalanced:
            raise AnalysisError(
                f"No state was found at which {listed(unbalanced)} would rest without infection, so R0 cannot be "
                f'given. Give the state that you mean: at={{"{unbalanced[0]}": ...}}.'
            )
        else:
            doubts = require_decided_levels(state.subsystem, certificate, levels)
            return replace(state, doubts=(*state.doubts, *doubts))


def _solve_blocks(subsystem: UninfectedSubsystem, idle: tuple[Transfer, ...]) -> DiseaseFreeState:
    structure = subsystem.structure
    state = dict.fromkeys(structure.compartments, 0.0)
    solved, notes, doubts = [], [], []
    given = subsystem.remainders | {c: subsystem.fixed.get(c, c) for c in subsystem.accumulators}
    static = [
        UninfectedBlock((c,), ((c,),), (), (ConservedSum((c,), amount, amount),), True) for c, amount in given.items()
    ]
    exposed = {transfer.source for transfer in structure.transfers if transfer.is_infection}
    for block in (*subsystem.blocks, *static):
        equations = BlockEquations(structure, block, subsystem.values, state)
        solved.append(select_steady_state(subsystem, equations))
        state |= dict(zip(solved[-1].block.members, map(float, solved[-1].state.levels), strict=True))
        if doubt := block_doubt(solved[-1], equations):
            doubts.append(doubt)
        elif note := empty_block_note(subsystem, solved[-1], exposed):
            notes.append(note)
    check_totals(subsystem, state)
    blocks = [each.block for each in solved]
    notes += arbitrary_level_notes(subsystem, blocks, state)
    if absent := [c for c in subsystem.never_introduced if c not in subsystem.present]:
        notes.append(absence_note(absent, exposed))
    forced = [c for block in blocks if any(kept.forced for kept in block.conserved) for c in block.members]
    held = [c for each in solved if not each.state.stable or _is_closed_and_empty(each) for c in each.block.members]
    exempt = {*absent, *forced, *held, *subsystem.fixed}
    certificate = Certificate(
        structure,
        unsteady=frozenset(forced),
        empty=tuple(c for c, level in state.items() if not (level or c.infected or c in exempt)),
        assumed=tuple(c for c in subsystem.assumed if c not in subsystem.fixed),
        growing=frozenset(subsystem.accumulators),
    )
    return DiseaseFreeState(subsystem, tuple(solved), state, certificate, idle, tuple(notes), tuple(doubts))


def _is_closed_and_empty(solved: SolvedBlock) -> bool:
    return bool(solved.block.transfers and solved.block.conserved and not solved.state.levels.any())
