"""The integrator's working memory, and the ways in which its parts are compiled."""

from typing import NamedTuple

from numba import njit
from numba.extending import register_jitable

inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False)
compiled = register_jitable(error_model="numpy", _nrt=False)
pasted = njit(inline="always")  # before it is typed, which is quicker to compile for what is used once


class Space(NamedTuple):
    """The addresses of blocks of rows."""

    work: int
    state: int
    trial: int
    new: int
    slopes: int  # the seven stages of each row of the state, stage after stage
    curve: int  # five coefficients for each row
    between: int
    greatest: int
    floors: int
    scales: int
    seen: int
    best: int  # the height and the time of each peak
    upcoming: int  # each lane's next time
    counts: int  # how many times each lane has written
