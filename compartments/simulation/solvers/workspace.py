"""The working memory of the integrator. docs/kernel.md describes it."""

from typing import NamedTuple

from compartments.simulation.native.simd import Vector, absolute, inlined, load, maximum, store


class Workspace(NamedTuple):
    """The addresses of blocks of rows. A row holds one number for each lane."""

    work: int  # what the model's functions read and keep
    state: int  # at the start of the step
    trial: int  # the state at a stage
    new: int  # the state at the end of the step
    stages: int  # Tsit5's seven stage derivatives of each row of the state, stage after stage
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


@inlined
def error_scale(w: Workspace, row: int, primal: int, slack: Vector) -> Vector:
    """What the error of a row is measured against in this step. The rows must be asked about in order."""
    # A forward sensitivity is for a relative change of its value, so it is measured against its compartment too.
    floor = load(w.floors, row) + slack if row < primal else load(w.scales, row - primal)
    scale = maximum(absolute(load(w.state, row)), absolute(load(w.new, row))) + floor
    store(w.scales, row, scale)
    return scale
