"""The working memory of the Tsit5 kernel. docs/kernel.md describes it."""

from typing import NamedTuple


class Workspace(NamedTuple):
    """The addresses of blocks of rows. A row holds one number for each lane."""

    work: int  # what the model's functions read and keep
    state: int  # at the start of the step
    trial: int  # the state at a stage
    new: int  # the state at the end of the step
    stages: int  # the seven stage derivatives of each row of the state, stage after stage
    interpolant: int  # five coefficients for each row
    interpolated: int  # the state within the step
    greatest: int  # of each row so far
    floors: int
    scales: int  # what each row's error is measured against
    outputs: int  # at the interpolated state
    peaks: int  # the height and the time of each
    next_time: int  # each lane's next output time
    written: int  # how many times each lane has written
    tape: int  # where steps are recorded for the adjoint, or 0
    tape_end: int
