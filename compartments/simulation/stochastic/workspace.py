"""The memory of the run in hand, as the kernels and a model's compiled functions share it."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from compartments.simulation.native import simd as lanes

# Kernels allocate nothing, so they do without numba's counting of references.
kernel = register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
inlined = register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, forceinline=True)

# Space.memory begins with these times, a uniform number and the total rate. Then come the state and the Layout.
NOW, FROM, UNTIL, CLOCK, CHANCE, TOTAL, HEAD = range(7)
# Space.code: the addresses of a model's functions, and of Space.memory. STEP and WATCH may be 0, for none.
SETTLE, DRIVE, RATES, ENCLOSE, BOUNDS, STEP, WATCH, MEMORY = range(8)
# Space.meter. WORK is in rough nanoseconds, and WORTH is the fewest events for which a leap is taken.
TIME, WINDOW, INSTANT, WORK, EVENTS, EVENT_WORK, WORTH = range(7)
# Space.cursor
ROW, STOP, STATUS, VARIES = range(4)
FINE, NOT_FINITE, TOO_MANY = range(3)


class Layout(NamedTuple):
    """Where each array begins in Space.memory."""

    rate: int
    low: int
    high: int
    fired: int
    tally: int
    values: int
    spare: int  # from here on it is the compiled functions' own

    @classmethod
    def of(cls, compartments: int, transfers: int, pulses: int, values: int) -> "Layout":
        return cls(*np.cumsum([HEAD + compartments + 1, *[transfers] * 4, transfers + pulses, values]).tolist())


class Space(NamedTuple):
    """In Python these are arrays. In a kernel they are bare pointers, which compile and run much faster."""

    compartments: int
    transfers: int
    pulses: int
    watched: int
    memory: Any
    code: Any
    meter: Any
    cursor: Any
    stream: Any
    source: Any  # of each transfer, and then of each pulse
    target: Any
    # Parts of `memory`.
    state: Any  # the compartments, and then the outside, which is infinite
    rate: Any  # of each transfer. Below zero, it runs backwards
    low: Any
    high: Any
    fired: Any  # 1 or -1 for the transfer that STEP took, and 0 for the rest
    tally: Any  # the net number so far through each transfer and pulse
    level: Any  # of each quantity whose peak is wanted
    # Scratch.
    single: Any  # 1 for a transfer whose events are taken one by one, and 0 for one that leaps
    running: Any  # the running sum of their rates
    planned: Any  # the rates at the start of a leap
    drift: Any  # of each compartment: inflow less outflow
    traffic: Any  # inflow and outflow
    spare: Any
    kept: Any
    peak: Any  # the greatest of each level so far
    peak_time: Any


def new_space(memory: np.ndarray, layout: Layout, levels: slice, code: np.ndarray, ends: np.ndarray) -> Space:
    """`ends` has a row of sources and a row of targets."""
    state, rate, low, high, fired, tally = np.split(memory, [HEAD, *layout])[1:7]
    state[-1] = np.inf
    level = memory[levels]
    sizes = len(state) - 1, len(rate), len(tally) - len(rate), len(level)
    fixed = memory, code, np.zeros(7), np.zeros(4, np.int64), np.zeros(4, np.uint64), *ends
    scratch = *np.zeros((3, len(rate))), *np.zeros((4, len(state))), *np.zeros((2, len(level)))
    return Space._make((*sizes, *fixed, state, rate, low, high, fired, tally, level, *scratch))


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
def call(s: Space, function: int) -> None:
    """Call one of a model's functions. They reach everything through their first argument."""
    lanes.call(s.code[function], s.code[MEMORY], 0, 0)
