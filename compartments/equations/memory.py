"""A model with fixed stays as ordinary equations, with more rows of state into which a solver writes the past.

Those who leave a stay of length τ at time t are those who entered at t - τ, times exp(-∫ hazard) over the time between.
Nobody enters before the start, except those who start in the compartment: they are taken to have entered at a steady
rate during the τ before, under the hazard of the start.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Generic, TypeVar

import sympy

from compartments.structure.features import Feature
from compartments.structure.population import Population
from compartments.structure.rewriting import parameters_behind
from compartments.structure.symbols import Compartment
from compartments.structure.system import FixedStay, Structure, System, Transfer

Row = TypeVar("Row", Compartment, int)


@dataclass(frozen=True)
class Memory(Generic[Row]):
    """The rows that serve one stay.

    The program sets `length` at the first stop, and with it `past_inflow` and `past_exposure` to their rates before
    the start. From then on the solver fills the last three rows from its history, before it calls any function.
    """

    occupants: Row  # the compartment itself
    entered: Row  # since the last stop, beginning with those who came all at once then
    # Those who entered since the solver last emptied this row, and are still there. One stay later they are the only
    # occupants, and the solver copies them over: otherwise its error would stay in the compartment for ever.
    recent: Row
    exposure: Row  # the integral of the hazard, from one stay before the start
    length: Row
    past_inflow: Row  # one stay ago
    past_exposure: Row
    due: Row  # those who came all at once, exactly one stay ago


@dataclass(frozen=True, eq=False)
class MemoryStructure(Structure):
    """A structure whose last population is the memory of its stays. The model's own transfers keep their positions."""

    memories: tuple[tuple[FixedStay, Memory[Compartment]], ...] = ()
    stays_as_declared: tuple[FixedStay, ...] = ()

    @cached_property
    def stays(self) -> tuple[FixedStay, ...]:
        return self.stays_as_declared

    @cached_property
    def features(self) -> dict[Feature, tuple[str, ...]]:
        """With no stay to follow, these are ordinary equations."""
        return {
            kind: causes for kind, causes in super().features.items() if self.memories or kind != Feature.FIXED_STAYS
        }

    @property
    def rows(self) -> list[Memory[int]]:
        """Each memory, as positions in the state."""
        return [Memory(*(self.index[getattr(m, row.name)] for row in fields(m))) for _, m in self.memories]

    @property
    def onward(self) -> list[int]:
        """For each memory, the one whose stay follows at once, or -1."""
        sources = [stay.source for stay, _ in self.memories]
        return [sources.index(stay.target) if stay.target in sources else -1 for stay, _ in self.memories]


def with_memory(structure: Structure, brief: Collection[FixedStay] = ()) -> MemoryStructure:
    """The structure that a solver integrates. Stays that are too `brief` to follow keep their steady flux."""
    if isinstance(structure, MemoryStructure):
        return structure
    return structure.cached(("with memory", frozenset(brief)), lambda: _expanded(structure, brief))


def without_empty_stays(system: System, varied: Collection[str]) -> System:
    """`system` as ordinary equations, which every solver takes, if all its stays are 0 whatever is `varied`."""
    structure = system.structure
    for stay in structure.stays:
        needs = {parameter.name for parameter in parameters_behind(system, [stay.length])}
        unknown = {symbol.name for symbol in structure.expand(stay.length).free_symbols} - system.values.keys()
        if unknown or not needs.isdisjoint(varied) or system.number(stay.length, "Simulating") != 0:
            return system
    return replace(system, structure=with_memory(structure, structure.stays)) if structure.stays else system


def _expanded(structure: Structure, brief: Collection[FixedStay]) -> MemoryStructure:
    memories = [(stay, _new_memory(structure, stay)) for stay in structure.stays if stay not in brief]
    transfers = list(structure.transfers)
    for stay, memory in memories:
        is_pulsed = any(pulse.source == stay.source for pulse in structure.pulses)
        is_constant = structure.is_constant(stay.hazard) and not is_pulsed
        exposure = stay.hazard * stay.length if is_constant else memory.exposure - memory.past_exposure
        transfers[stay.position] = replace(transfers[stay.position], flux=memory.past_inflow * sympy.exp(-exposure))
    bookkeeping = []
    for stay, memory in memories:
        inflow = sympy.Add(*(transfer.flux for transfer in transfers if transfer.target == stay.source))
        bookkeeping += [
            Transfer(None, memory.entered, inflow, stay.flow),
            Transfer(None, memory.recent, inflow, stay.flow),
            Transfer(memory.recent, None, stay.hazard * memory.recent, stay.flow),
            Transfer(None, memory.exposure, stay.hazard, stay.flow),
        ]
    rows = [getattr(memory, row.name) for _, memory in memories for row in fields(memory)[1:]]
    hidden = [Population("memory", rows, total=_unused(structure, "N_memory"))] if rows else []
    parts = {part.name: getattr(structure, part.name) for part in fields(structure) if part.init}
    parts["populations"] = (*structure.populations, *hidden)
    parts["transfers"] = (*transfers, *bookkeeping)
    parts["initial_formulas"] = {**structure.initial_formulas, **dict.fromkeys(rows, sympy.S.Zero)}
    return MemoryStructure(**parts, memories=tuple(memories), stays_as_declared=structure.stays)


def _new_memory(structure: Structure, stay: FixedStay) -> Memory[Compartment]:
    names = (_unused(structure, f"{row.name}_of_{stay.source}") for row in fields(Memory)[1:])
    return Memory(stay.source, *map(Compartment, names))


def _unused(structure: Structure, name: str) -> str:
    while name in structure.symbols:
        name += "_0"
    return name
