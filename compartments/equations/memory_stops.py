"""What happens to the memory of fixed stays at a stop: the past is set up, and those who came all at once move on."""

from collections.abc import Mapping

import sympy

from compartments.equations.lowering import Lowering
from compartments.equations.memory import MemoryStructure
from compartments.structure.expressions import SteadyRate
from compartments.structure.flows import Pulse
from compartments.structure.quantities import Count
from compartments.structure.symbols import Compartment
from compartments.structure.system import FixedStay

State = dict[int, int]  # the node for each row's new value, by the input for that row
_FEWEST_SPARED = 1e-20  # the share that a pulse of everyone is taken to leave, so that the exposure stays finite


class MemoryStops:
    """Its methods change the `state` that they are given."""

    def __init__(self, lower: Lowering, counters: Mapping[Count, int]) -> None:
        self.lower, self.graph, self.counters = lower, lower.graph, counters
        structure = lower.structure
        self.memories = structure.memories if isinstance(structure, MemoryStructure) else ()
        self._memory_of = {stay.source: memory for stay, memory in self.memories}
        self._brief = {stay.source: stay for stay in structure.stays if stay.source not in self._memory_of}
        self.released = dict.fromkeys(structure.stays, self.graph.zero)  # all at once, at this stop

    def begin(self, state: State) -> None:
        """What comes before any pulse."""
        lower, graph = self.lower, self.graph
        # Lanes that have not reached a stop cross too, and must not change.
        is_stop = graph.op("lt", graph.input("before"), lower.clock)
        for stay, memory in self.memories:
            state[lower(memory.entered)] = graph.select(is_stop, graph.zero, lower(memory.entered))
            first_values = {
                memory.past_inflow: stay.source * (stay.hazard + SteadyRate(stay.hazard, stay.length)),
                memory.past_exposure: stay.hazard,
                memory.exposure: stay.hazard * stay.length,
                memory.length: stay.length,
            }
            has_begun = graph.op("lt", graph.zero, lower(memory.length))
            for row, value in first_values.items():
                state[lower(row)] = graph.select(has_begun, lower(row), lower(value))
        for stay, memory in self.memories:
            survivors = lower(memory.due * sympy.exp(memory.past_exposure - memory.exposure))
            self._release(
                state, stay, graph.select(graph.op("lt", graph.zero, lower(memory.due)), survivors, graph.zero)
            )

    def note_pulse(self, state: State, pulse: Pulse, amount: int) -> None:
        """Take account of a pulse that has just moved `amount`."""
        lower, graph = self.lower, self.graph
        if pulse.source in self._memory_of:
            memory = self._memory_of[pulse.source]
            before = graph.add(state[lower(pulse.source)], amount)
            left = graph.sub(graph.one, graph.mul(amount, graph.op("recip", before)))
            spared = graph.op("max", left, graph.const(_FEWEST_SPARED))
            for row in map(lower, (memory.entered, memory.recent)):
                state[row] = graph.mul(state[row], spared)
            self._add(state, memory.exposure, -1, graph.op("log", spared))
        self._arrive(state, pulse.target, amount)

    def _arrive(self, state: State, target: Compartment | None, amount: int) -> None:
        if target in self._memory_of:
            self._add(state, self._memory_of[target].entered, 1, amount)
            self._add(state, self._memory_of[target].recent, 1, amount)
        elif target in self._brief:
            stay = self._brief.pop(target)  # for the moment, so that a circle of them ends
            self._release(state, stay, amount)
            self._brief[target] = stay

    def _release(self, state: State, stay: FixedStay, amount: int) -> None:
        self._add(state, stay.source, -1, amount)
        self._add(state, stay.target, 1, amount)
        for count, row in self.counters.items():
            if stay.position in count.transfers:
                state[row] = self.graph.add(state[row], amount)
        self.released[stay] = self.graph.add(self.released[stay], amount)
        self._arrive(state, stay.target, amount)

    def _add(self, state: State, compartment: Compartment, sign: int, amount: int) -> None:
        row = self.lower(compartment)
        state[row] = self.graph.linear([(1, state[row]), (sign, amount)])
