"""Profile-likelihood intervals (Venzon and Moolgavkar 1988; Raue et al. 2009)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from compartments.display.plots import fits as plots
from compartments.display.printing import Printable
from compartments.errors import warn
from compartments.fitting.levenberg_marquardt import climb
from compartments.fitting.log_posterior import Density
from compartments.fitting.problem import Problem

_MOST_STEPS = 80


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Printable):
    """An interval from `low` to `high`, which also unpacks as that pair.

    `curve` is the best log-likelihood with the value held at each of its index.
    """

    name: str
    estimate: float
    low: float
    high: float
    level: float
    curve: pd.Series
    notes: tuple[str, ...]
    _problem: Problem
    _cut: float

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))

    def plot(self, ax: Any = None) -> Any:
        """The curve, and the height at which the interval ends."""
        return plots.profile(self.curve, self._cut, self.level, self._problem.has_synthetic_data, ax)

    def _text(self) -> str:
        interval = f"{100 * self.level:g}% profile interval {self.low:.5g} to {self.high:.5g}"
        return "\n".join([f"{self.name} = {self.estimate:.5g}, {interval}", *(f"Note: {note}" for note in self.notes)])


def profile(problem: Problem, density: Density, values: np.ndarray, column: int, level: float) -> Profile:
    """Step away from the best `values` on each side, fitting the others again, until the fit is too poor."""
    scale, name, likelihood = density.scale, problem.names[column], problem.likelihood
    best = scale.points(values)
    top = float(density(best[None])[0])
    drop, freedom = special.chdtri(1, 1 - level) / 2, likelihood.size - len(values)
    if len(likelihood.least_squares) == len(likelihood.series) and freedom > 0:  # the F test, as the sd is unknown
        drop = likelihood.size / 2 * np.log1p(special.fdtri(1, freedom, level) / freedom)
    visited = {float(best[column]): (best, top)}

    def height(at: float) -> float:
        if at not in visited:
            near = sorted(visited, key=lambda other: abs(other - at))[:2]
            last, before = visited[near[0]][0], visited[near[-1]][0]
            onward = last + (last - before) * (at - near[0]) / ((near[0] - near[-1]) or 1)
            # A value that has sunk towards 0 feels no gradient, so one start lifts it.
            starts = np.array([last, onward, best, np.maximum(last, -3)])
            floor, ceiling = scale.floor.copy(), scale.ceiling.copy()
            floor[column] = ceiling[column] = at
            pinned = replace(density, scale=replace(scale, floor=floor, ceiling=ceiling))
            points, heights = climb(pinned, starts, rounds=200, tolerance=1e-6)
            visited[at] = points[heights.argmax()], max(float(heights.max()), top - 1e6)
        return visited[at][1]

    curvature = np.nan_to_num(density.with_curvature(best[None])[2][0, column, column])
    limits, notes = [], []
    for side, wall, bound in (
        (-1, scale.floor[column], scale.low[column]),
        (1, scale.ceiling[column], scale.high[column]),
    ):
        at, step, limit = float(best[column]), 0.3 / np.sqrt(1 + curvature), None
        for _ in range(_MOST_STEPS):
            if at == wall or (limit is not None and height(at) < top - 1.6 * drop):
                break
            before, at = at, float(np.clip(at + side * step, scale.floor[column], scale.ceiling[column]))
            change = abs(height(before) - height(at))
            step *= 2 if change < 0.08 * drop else 1 if change < 0.3 * drop else 0.7
            if limit is None and height(at) < top - drop:
                limit = optimize.brentq(lambda x: height(x) - top + drop, before, at, xtol=1e-4 * abs(at - before))
        if limit is None:
            notes.append(
                f"The data set no {'lower' if side < 0 else 'upper'} limit on {name}: its interval runs to the end of "
                f"its range, {bound:g}. Report it as one-sided, or widen the range in estimate=."
            )
        limits.append(float(bound if limit is None else scale.values(np.full((1, len(best)), limit))[0, column]))
    points, heights = map(np.array, zip(*(visited[at] for at in sorted(visited)), strict=True))
    if heights.max() > top + 0.05:
        notes.append(
            f"The profile of {name} found a better fit than the best one, by {heights.max() - top:.2f} in log density, "
            "so this interval is too wide. Optimise again with another seed, or with narrower ranges."
        )
    index = pd.Index(scale.values(points)[:, column], name=name)
    curve = pd.Series(heights, index=index, name="log_posterior" if density.priors else "log_likelihood")
    for note in notes:
        warn(note)
    return Profile(name, float(values[column]), limits[0], limits[1], level, curve, tuple(notes), problem, top - drop)
