"""What the kernel must record for some outputs, and the outputs from that record."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from compartments.equations.lowering import POINTWISE, Lowering
from compartments.equations.numpy_backend import NumpyFunction
from compartments.simulation.measures import reproduction_numbers
from compartments.simulation.outputs import checked_level
from compartments.simulation.stochastic.workspace import FIRST_STATE, Layout
from compartments.simulation.tolerances import instant
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.system import System


class Recorder:
    """The record has a column for each compartment and measure that an output reads, and then for each count so far."""

    def __init__(self, system: System, outputs: Sequence[Output], times: np.ndarray, start: float) -> None:
        self.system, self.outputs, self.times, self.start = system, tuple(outputs), times, start
        peaks = [output.of for output in outputs if isinstance(output, Extreme)]
        self.peaked = tuple(dict.fromkeys(peak for peak in peaks if isinstance(peak, Level)))
        timed = [o for o in outputs if not isinstance(o, Extreme)] + [o for o in peaks if not isinstance(o, Level)]
        self.counts = list(dict.fromkeys(output for output in timed if isinstance(output, Count)))
        structure = system.structure
        read = {s for o in timed if isinstance(o, Level) for s in structure.expand(o.expression).free_symbols}
        whole = any(isinstance(output, Reproduction) for output in timed)
        self.rows = [row for row, compartment in enumerate(structure.compartments) if whole or compartment in read]
        if any(not isinstance(output, Count) and self.reads_measures(output) for output in timed):
            self.rows += range(len(structure.compartments), len(structure.compartments) + len(structure.triggers))
        self.columns = len(self.rows) + len(self.counts)

    def reads_measures(self, output: Level | Reproduction) -> bool:
        """Whether an output depends on which measures are in force, which the compartments do not show."""
        structure = self.system.structure
        if not structure.triggers or isinstance(output, Reproduction):
            return bool(structure.triggers)
        return structure.expand(output.expression, schedules=True).has(*structure.triggers)

    def terms(self, layout: Layout) -> np.ndarray:
        """A row of places in the kernel's memory, and a row of the columns that they are added to."""
        structure = self.system.structure
        size, pulses = len(structure.compartments), layout.counters + len(structure.transfers)
        measures = pulses + len(structure.pulses)
        places = [[FIRST_STATE + row if row < size else measures + row - size] for row in self.rows]
        places += [[*(layout.counters + i for i in c.transfers), *(pulses + i for i in c.pulses)] for c in self.counts]
        pairs = [(place, column) for column, group in enumerate(places) for place in group]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()

    def read(self, record: np.ndarray, peaks: np.ndarray) -> list[np.ndarray]:
        """Each output, from a record of runs by times by columns."""
        states = {row: record[:, :, column] for column, row in enumerate(self.rows)}

        def over_time(output: Level | Count | Reproduction) -> np.ndarray:
            if not isinstance(output, Count):
                return self.from_states(output, states, len(record))
            so_far = record[:, :, len(self.rows) + self.counts.index(output)]
            return so_far if output.cumulative else np.diff(so_far, prepend=0)

        def peak(output: Extreme) -> np.ndarray:
            if not isinstance(output.of, Level):
                curves = over_time(output.of)
                return self.times[curves.argmax(axis=1)] if output.gives_time else curves.max(axis=1)
            heights, when = peaks[:, self.peaked.index(output.of)].T
            heights = checked_level(output.of, heights, when)
            return when if output.gives_time else heights

        return [peak(output) if isinstance(output, Extreme) else over_time(output) for output in self.outputs]

    def from_states(self, output: Level | Reproduction, states: Mapping[int, np.ndarray], runs: int) -> np.ndarray:
        """An output that the state decides. `states` has runs by times for each compartment that it reads."""
        structure, times = self.system.structure, self.times
        if isinstance(output, Reproduction):
            flat = np.stack([states[row].ravel() for row in range(len(states))], axis=1)
            return reproduction_numbers(self.system, output, flat, np.tile(times, runs), None).reshape(runs, len(times))
        if output.expression in structure.index:
            return states[structure.index[output.expression]]

        def write() -> NumpyFunction:
            lower = Lowering(structure)
            return NumpyFunction(lower.graph, [lower(output.expression, POINTWISE)])

        function = structure.cached(("stochastic level", output.expression), write)
        found = function(self.values, times + instant(self.start, times[-1]), times, states)[0]
        return checked_level(output, np.broadcast_to(found, (runs, len(times))), times)

    @cached_property
    def values(self) -> np.ndarray:
        """The graph's values, with NaN for any that the model lacks."""
        return np.array([self.system.values.get(name, np.nan) for name in Lowering(self.system.structure).names])
