"""The memory that the stochastic kernels and a model's compiled functions share. docs/kernel.md describes it."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.core import cgutils

from compartments.simulation.native import simd
from compartments.simulation.native.simd import inlined, intrinsic

Buffer: TypeAlias = Any  # an array in Python. In a kernel it is a bare pointer, which compiles and runs much faster
MAX_INDIVIDUALS = 2.0**53  # past this, adding one to a float changes nothing
STREAM = 4  # the words of a run's generator

# RunState.memory begins with the time, the ends of a window, the clock, a uniform number and the total rate.
# Then come the state and the Layout.
NOW, FROM, UNTIL, CLOCK, UNIFORM, TOTAL, FIRST_STATE = range(7)
# RunState.code: the addresses of a model's functions, and of RunState.memory. STEP and PEAK may be 0, for none.
CONSTANTS, FORCING, RATES, FORCING_BOUNDS, BOUNDS, STEP, PEAK, MEMORY = range(8)
# RunState.progress. WORK is in rough nanoseconds, and LEAP_THRESHOLD is the fewest events for which a leap is taken.
TIME, WINDOW, INSTANT, WORK, EVENTS, EVENT_WORK, LEAP_THRESHOLD = range(7)
# RunState.cursor, and the values of its STATUS.
ROW, STOP, STATUS, VARIES = range(4)
OK, NOT_FINITE, TOO_MANY = range(3)


class StopPlan(NamedTuple):
    """The stops that every run goes through."""

    stops: Buffer  # the first is the start
    clocks: Buffer  # the graph's clock from each stop on
    reported: Buffer  # the position of each stop among the times of the report, or -1
    pulses_before: Buffer  # how many pulses come before each stop, and then in all
    pulse_rows: Buffer  # positions among the transfers and pulses
    pulse_amounts: Buffer
    pulse_is_number: Buffer  # 1 for a number of individuals, and 0 for a fraction


class Chunk(NamedTuple):
    """Some runs: how they start, and what is kept of them."""

    runs: int
    stops: int
    times: int
    columns: int
    terms: int
    places: Buffer  # each term adds this place in RunState.memory
    term_columns: Buffer  # to this column of the record
    starts: Buffer  # runs by compartments
    streams: Buffer  # runs by STREAM
    record: Buffer  # runs by times by columns
    peaks: Buffer  # runs by peaks by (height, time)
    events: Buffer  # how many each run had


class Layout(NamedTuple):
    """Where each array begins in RunState.memory."""

    rate: int
    low: int
    high: int
    fired: int
    counters: int
    values: int
    scratch: int  # from here on it is the compiled functions' own

    @classmethod
    def of(cls, compartments: int, transfers: int, pulses: int, values: int) -> "Layout":
        return cls(*np.cumsum([FIRST_STATE + compartments + 1, *[transfers] * 4, transfers + pulses, values]).tolist())


class RunState(NamedTuple):
    """The run in progress."""

    compartments: int
    transfers: int
    pulses: int  # and triggered measures
    peaked: int
    memory: Buffer
    code: Buffer
    progress: Buffer
    cursor: Buffer
    stream: Buffer
    source: Buffer  # of each transfer, and then of each pulse
    target: Buffer
    # Parts of `memory`.
    state: Buffer  # the compartments, and then the outside, which is infinite
    rate: Buffer  # of each transfer. Below zero, it runs backwards
    low: Buffer
    high: Buffer
    fired: Buffer  # 1 or -1 for the transfer that STEP took, and 0 for the rest
    counters: Buffer  # the net number so far through each transfer and pulse, and then whether each measure is in force
    level: Buffer  # of each quantity whose peak is wanted
    # Scratch.
    critical: Buffer  # 1 for a transfer whose events are taken one by one, and 0 for one that leaps
    cumulative: Buffer  # the cumulative sum of their rates
    leap_rate: Buffer  # the rates at the start of a leap
    drift: Buffer  # of each compartment: inflow less outflow
    turnover: Buffer  # inflow plus outflow
    scratch: Buffer
    saved_state: Buffer
    peak: Buffer  # the greatest of each level so far
    peak_time: Buffer


def new_run_state(memory: np.ndarray, layout: Layout, levels: slice, code: np.ndarray, ends: np.ndarray) -> RunState:
    """`ends` has a row of sources and a row of targets."""
    state, rate, low, high, fired, counters = np.split(memory, [FIRST_STATE, *layout])[1:7]
    state[-1] = np.inf
    level = memory[levels]
    sizes = len(state) - 1, len(rate), len(counters) - len(rate), len(level)
    fixed = memory, code, np.zeros(7), np.zeros(4, np.int64), np.zeros(4, np.uint64), *ends
    scratch = *np.zeros((3, len(rate))), *np.zeros((4, len(state))), *np.zeros((2, len(level)))
    return RunState._make((*sizes, *fixed, state, rate, low, high, fired, counters, level, *scratch))


@intrinsic
def pointers(context: Any, arrays: Any) -> Any:
    """A named tuple, with a pointer in the place of each array. The caller must keep the arrays alive."""
    kinds = [types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind for kind in arrays]
    result = types.NamedTuple(kinds, arrays.instance_class)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = [
            context.make_array(kind)(context, builder, field).data if isinstance(kind, types.Array) else field
            for kind, field in zip(arrays, cgutils.unpack_tuple(builder, args[0]), strict=True)
        ]
        return context.make_tuple(builder, result, fields)

    return result(arrays), generate


@inlined
def call(run: RunState, function: int) -> None:
    """Call one of a model's functions. They reach everything through their first argument."""
    simd.call(run.code[function], run.code[MEMORY], 0, 0)
