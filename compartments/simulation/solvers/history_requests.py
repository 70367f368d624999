"""How the integrator asks `history_kernel` for its work. That is called by address, so only a delay compiles it."""

import numpy as np

from compartments.simulation.native import abi, history_abi
from compartments.simulation.native.simd import Mask, Vector, call, inlined, jitted, store, where


@jitted
def ask(work: int, header: np.ndarray, request: int, address: int) -> None:
    """Make one of the requests of `history_abi`, about what lies at `address`."""
    section = header[abi.HISTORY]
    store(work, header[section + history_abi.FIRST_ROW] + history_abi.REQUEST, request)
    call(header[section + history_abi.FUNCTION], work, np.int64(header.ctypes.data), address)


@inlined
def choose(work: int, header: np.ndarray, lanes: Mask, time: Vector, step: Vector) -> None:
    """Say which lanes the next requests are for, and which step of theirs."""
    first = header[header[abi.HISTORY] + history_abi.FIRST_ROW]
    store(work, first + history_abi.CHOSEN, where(lanes, 1.0, 0.0))
    store(work, first + history_abi.STEP_START, time)
    store(work, first + history_abi.STEP, step)
