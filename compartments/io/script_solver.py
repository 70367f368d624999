"""The solver that every exported script carries. All below the imports is copied into the script, word for word."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.integrate import LSODA

RTOL = 1e-10
# Errors are relative down to FLOOR individuals, and for the infected down to DEEP_FLOOR, since the
# depth of a trough sets the time of the next wave. Infection below LOST has no digits left.
FLOOR, DEEP_FLOOR, LOST = 1e-20, 1e-250, 1e-245
ONSET_ATOL = 1e-12  # where a flow starts or stops abruptly, no step meets a relative tolerance
INSTANT = 1e-13  # times that differ by less than this share are one time
MAX_STEPS = 2_000_000
PACE_WINDOW = 1000  # steps between checks that the run will end within MAX_STEPS
SLACK_STEPS = 200  # that are taken with ONSET_ATOL after a stall
BRIEF = 1e-9  # a share of the run in which nothing much happens

OfState = Callable[[float, np.ndarray], Sequence[float]]
Curve = Callable[[float], np.ndarray]


def is_among(t: float, moments: Sequence[float] | np.ndarray) -> bool:
    """Whether t is one of these times, but for round-off."""
    return bool(np.isclose(moments, t, rtol=INSTANT, atol=INSTANT).any())


class Solver:
    """SciPy's LSODA, kept from striding over a change of rate. It raises rather than go wrong."""

    def __init__(
        self,
        derivatives: OfState,
        names: Sequence[str],
        infected: Sequence[str],
        *,
        jumps: Sequence[float] = (),
        pulse: OfState = lambda t, y: list(y),
        switches: OfState = lambda t, y: [],
        min_steps: int = 1,
    ) -> None:
        self.derivatives, self.jumps, self.pulse, self.switches = derivatives, jumps, pulse, switches
        self.names, self.infected, self.min_steps = names, np.isin(names, infected), min_steps

    def run(self, initial: Sequence[float], times: Sequence[float]) -> dict[str, np.ndarray]:
        """Each compartment's values at these times, by name."""
        wanted = np.atleast_1d(np.asarray(times, dtype=float))
        if not (wanted.size and np.isfinite(wanted).all() and wanted.min() >= 0):
            raise ValueError("The times must be numbers from 0 on, such as range(101).")
        self.t, self.end = 0.0, wanted.max()
        self.y = np.maximum(np.array(initial, dtype=float), 0)
        self.greatest, self.unit = self.y.copy(), min(self.y.sum(), 1) or 1
        self.steps, self.is_lost = 0, False
        result = np.full((len(wanted), len(self.y)), np.nan)
        jumps = [t for t in self.jumps if 0 < t < self.end]
        stops = np.unique([0, self.end, *jumps])
        for k, stop in enumerate(stops):
            if is_among(stop, stops[k + 1 : k + 2]):
                continue
            for t, curve in self.steps_to(stop):
                for row in np.flatnonzero((self.t <= wanted) & (wanted <= t)):
                    result[row] = curve(wanted[row])
            self.t, self.y = stop, np.array(self.pulse(stop, self.y))
            result[np.isclose(wanted, stop, rtol=INSTANT, atol=INSTANT)] = self.y
        return dict(zip(self.names, np.maximum(result.T, 0), strict=True))

    def steps_to(self, stop: float) -> Iterator[tuple[float, Curve]]:
        """The end and the curve of each step. Where LSODA stalls, it has a short spell of slack."""
        slacks: list[float | np.ndarray] = [0.0, ONSET_ATOL * ~self.infected, ONSET_ATOL]
        stalls = 0
        while not is_among(self.t, [stop]):
            self.has_stalled = False
            yield from self.spell(stop, self.unit * slacks[stalls])
            stalls = stalls + 1 if self.has_stalled else 0
            if self.has_stalled:
                self.drain()
            if stalls == len(slacks) or self.steps > MAX_STEPS:
                raise RuntimeError(
                    f"The solver cannot get past time {self.t:.6g}. A rate may have no finite value "
                    "there, or switch on and off without end."
                )

    def spell(self, stop: float, slack: float | np.ndarray) -> Iterator[tuple[float, Curve]]:
        """Steps until the stop, a switch, a stall, or a need for other tolerances."""
        origin, filled = self.t, self.y != 0

        def inside(t: float) -> float:
            # A rate that jumps at either end takes the value that it has between them.
            return np.float64(min(max(t, origin * (1 + INSTANT / 2)), stop * (1 - INSTANT / 2)))

        # Time counts from the origin, so that the first steps can be very short.
        def rates(elapsed: float, y: np.ndarray) -> np.ndarray:
            # Round-off must not seed an epidemic, so what has had no inflow counts as empty.
            change = np.array(self.derivatives(inside(origin + elapsed), y * filled))
            filled[change != 0] = True
            return change

        def branches(t: float, y: np.ndarray) -> list[float]:
            with np.errstate(all="ignore"):
                return [0 if np.isnan(value) else value for value in self.switches(inside(t), y)]

        def curve(t: float) -> np.ndarray:
            return solver.dense_output()(t - origin)

        def in_trough() -> np.ndarray:
            has_held = self.infected & (self.greatest > 1e9 * FLOOR * self.unit)
            return has_held & (self.y != 0) & (self.y < 1e6 * FLOOR * self.unit)

        deep, at_origin = in_trough(), branches(origin, self.y)
        atol = np.maximum(RTOL * np.where(deep, DEEP_FLOOR, FLOOR * self.unit), slack)
        longest = self.end / self.min_steps
        solver = LSODA(rates, 0, self.y, stop - origin, rtol=RTOL, atol=atol, max_step=longest)
        taken, milestone = 0, origin
        while solver.status == "running":
            solver.step()
            taken, self.steps = taken + 1, self.steps + 1
            self.has_stalled = solver.status == "failed" or not np.isfinite(solver.y).all()
            if taken % PACE_WINDOW == 0:
                self.has_stalled |= (self.t - milestone) / PACE_WINDOW < self.end / MAX_STEPS
                milestone = self.t
            if self.has_stalled or solver.t == solver.t_old:
                self.has_stalled = True
                return
            t, y = stop if solver.status == "finished" else origin + solver.t, solver.y
            has_switched = bool(at_origin) and branches(t, y) != at_origin
            if has_switched:
                before = self.t
                while before < (middle := (before + t) / 2) < t:
                    is_same = branches(middle, curve(middle)) == at_origin
                    before, t = (middle, t) if is_same else (before, middle)
                y = curve(t)
                self.steps += 50  # which is what the search costs
            yield t, curve
            self.t, self.y = t, y
            self.check()
            if has_switched or (in_trough() & ~deep).any():
                return
            if np.any(slack) and taken >= SLACK_STEPS and self.t - origin > BRIEF * self.end:
                return

    def drain(self) -> None:
        """Empty what is about to run out. No implicit step gets there if its outflow then stops."""
        change = np.array(self.derivatives(self.t, self.y))
        waits = np.divide(self.y, -change, out=np.full(len(change), np.inf), where=change < 0)
        row = waits.argmin()
        if 0 < waits[row] < BRIEF * self.end:
            self.y = self.y + waits[row] * change
            self.y[row] = 0

    def check(self) -> None:
        """Raise if a compartment is negative, or if infection has grown back from round-off."""
        self.greatest = np.maximum(self.greatest, self.y)
        negative = self.y < -np.maximum(1e-7 * self.greatest, 1e-10 * self.unit)
        if negative.any():
            raise RuntimeError(
                f"{self.names[negative.argmax()]} is below zero by time {self.t:.6g}. "
                "A flow out of it must stop when it is empty."
            )
        infection = np.abs(self.y[self.infected]).max(initial=0)
        if self.is_lost and infection > LOST:
            imports = np.array(self.derivatives(self.t, self.y * ~self.infected))[self.infected]
            self.is_lost = not imports.any() and infection < FLOOR
            if self.is_lost and infection > 1e45 * LOST:
                raise RuntimeError(
                    f"Infection fell too low to follow, and has grown back by time {self.t:.6g}. "
                    "Add a small inflow of infection, or simulate a shorter time."
                )
        self.is_lost |= 0 < infection < LOST
