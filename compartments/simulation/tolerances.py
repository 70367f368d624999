"""How closely every solver follows a run, and when it must give up: floors, negative states and lost infection.

The rules are plain arithmetic, so that they serve numbers, NumPy arrays and the compiled kernel's SIMD lanes alike.
`unit` is one individual, or the whole population in a model of shares.
"""

from typing import TypeVar

import numpy as np

Amount = TypeVar("Amount", float, np.ndarray)

# Errors are measured against each compartment's own size, down to FLOOR individuals. An infected compartment that
# has once been above that is followed down to DEEP_FLOOR, since the depth of a trough sets the time of the next wave.
FLOOR, DEEP_FLOOR = 1e-20, 1e-250
# Infection that sinks below LOST and then creeps back past RETURNED has grown from round-off, and is refused.
LOST, RETURNED = 1e-245, 1e-200
# No step meets a relative tolerance where a flow into an empty compartment begins. There it gives way to this one.
ONSET_ATOL = 1e-12
MAX_STEPS = 2_000_000
MAX_STOPS = 200_000  # times at which a rate jumps or bends
EQUAL_PEAKS = 1e-11  # peaks whose heights differ by less than this share are equal, and the first one counts
# Times closer than this share of the run's largest time are one time.
_TIME_RESOLUTION = 1e-13


def instant(start: float, end: float) -> float:
    """The shortest time that a run tells apart."""
    return _TIME_RESOLUTION * max(abs(start), abs(end)) or _TIME_RESOLUTION


def first_peak(heights: np.ndarray) -> np.ndarray:
    """The position of the first of the greatest heights, along the last axis."""
    greatest = heights.max(axis=-1, keepdims=True)
    return np.argmax((heights == greatest) | (heights >= greatest - EQUAL_PEAKS * np.abs(greatest)), axis=-1)


def zero_margin(rtol: float) -> float:
    """How far below zero the solver's own error may take a compartment, as a share of its greatest size."""
    return max(1e-7, 10 * rtol)


def is_negative(level: Amount, greatest: Amount, unit: float, margin: float) -> bool | np.ndarray:
    """Whether a compartment is below zero by more than the solver's error. `margin` is from `zero_margin`."""
    return (level < -margin * greatest) & (level < -1e-3 * margin * unit)


def is_clear_of_floor(level: Amount, floor: Amount) -> bool | np.ndarray:
    """Whether a compartment holds something real, and not round-off."""
    return level > 1e6 * floor


def is_near_floor(level: Amount, floor: Amount) -> bool | np.ndarray:
    """Whether a compartment is so small that it is about to lose its digits."""
    return level < 1e4 * floor


def is_lost(infection: Amount) -> bool | np.ndarray:
    """Whether the largest infected compartment is too small to follow, though not empty."""
    return (infection > 0.0) & (infection < LOST)
