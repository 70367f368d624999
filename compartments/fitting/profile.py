"""Profile-likelihood intervals (Venzon and Moolgavkar 1988; Raue et al. 2009)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from compartments.display.document import Displayable, Document, Note, Paragraph
from compartments.display.plots import fits as plots
from compartments.errors import warn
from compartments.fitting.levenberg_marquardt import levenberg_marquardt
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.problem import Problem
from compartments.structure.lazy_imports import mpl

_MAX_STEPS = 80  # on each side
_OVERSHOOT = 1.6  # the curve goes on until it has fallen this many times as far as at the interval's end


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Displayable):
    """A profile-likelihood interval, which unpacks as ``low, high``. `BestFit.profile` makes it.

    Attributes
    ----------
    name : str
        The estimated name.
    estimate : float
        Its value in the best fit.
    low, high : float
        The ends of the interval. Where the data set no limit, that is the end of the range, and a note says so.
    level : float
        The confidence level.
    curve : pandas.Series
        The greatest log-likelihood (or log posterior) with the value held at each entry of the index.
    notes : tuple of str
        The warnings that were given when the profile was made.
    """

    name: str
    estimate: float
    low: float
    high: float
    level: float
    curve: pd.Series
    notes: tuple[str, ...]
    _threshold: float
    _synthetic: bool

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))

    def plot(self, ax: mpl.axes.Axes | None = None) -> mpl.axes.Axes:
        """Plot the curve, and the threshold at which the interval ends.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        return plots.profile(self.curve, self._threshold, self.level, self._synthetic, ax)

    def document(self) -> Document:
        """Lay out the result.

        Returns
        -------
        Document
            The estimate with its interval, and the notes.
        """
        interval = f"{100 * self.level:g}% profile interval {self.low:.5g} to {self.high:.5g}"
        notes = [Note(note, labelled=True) for note in self.notes]
        return Document(Paragraph(f"{self.name} = {self.estimate:.5g}, {interval}"), notes)


class Axis(NamedTuple):
    """A coordinate to profile: where it is `best`, a first `step`, and its `ends`, whose values are `bounds`."""

    name: str
    best: float
    step: float
    ends: tuple[float, float]
    bounds: tuple[float, float]
    value: Callable[[float], float]
    pinned: Callable[[float], LogPosterior]  # what to maximise with the coordinate held there


def profile_likelihood(
    problem: Problem, log_posterior: LogPosterior, values: np.ndarray, column: int, level: float
) -> Profile:
    """Step away from the best `values` on each side, fitting the others again, until the fit is too poor."""
    transformation = log_posterior.transformation
    best = transformation.unconstrain(values)
    axis = Axis(
        name=problem.names[column],
        best=float(best[column]),
        step=0.3 / np.sqrt(1 + np.nan_to_num(log_posterior.information(best)[column, column])),
        ends=(transformation.min_point[column], transformation.max_point[column]),
        bounds=(transformation.low[column], transformation.high[column]),
        value=lambda at: float(transformation.constrain(np.full(len(best), at))[column]),
        pinned=lambda at: replace(log_posterior, transformation=transformation.pinned(column, at)),
    )
    return replace(profile_along(problem, log_posterior, best, axis, level), estimate=float(values[column]))


def profile_along(problem: Problem, log_posterior: LogPosterior, best: np.ndarray, axis: Axis, level: float) -> Profile:
    """The profile of any one coordinate, from the `best` point."""
    name, likelihood = axis.name, problem.likelihood
    maximum = float(log_posterior(best[None])[0])
    drop = special.chdtri(1, 1 - level) / 2  # the likelihood-ratio test (Wilks 1938)
    degrees_of_freedom = likelihood.size - len(best)
    if likelihood.is_least_squares and degrees_of_freedom > 0:  # the F test, as the sd is unknown
        drop = likelihood.size / 2 * np.log1p(special.fdtri(1, degrees_of_freedom, level) / degrees_of_freedom)
    visited = {axis.best: (best, maximum)}

    def profile(at: float) -> float:
        """The greatest log density with this coordinate held at `at`."""
        if at not in visited:
            near = sorted(visited, key=lambda other: abs(other - at))[:2]
            last, before = visited[near[0]][0], visited[near[-1]][0]
            extrapolated = last + (last - before) * (at - near[0]) / ((near[0] - near[-1]) or 1)
            # A value that has sunk towards 0 feels no gradient, so one start lifts it.
            starts = np.array([last, extrapolated, best, np.maximum(last, -3)])
            points, log_densities = levenberg_marquardt(axis.pinned(at), starts, iterations=200, tolerance=1e-6)
            visited[at] = points[log_densities.argmax()], max(float(log_densities.max()), maximum - 1e6)
        return visited[at][1]

    (first, last), limits, notes = axis.ends, [], []
    for side, end, bound in zip((-1, 1), axis.ends, axis.bounds, strict=True):
        at, step, limit = axis.best, axis.step, None
        for _ in range(_MAX_STEPS):
            if at == end or (limit is not None and profile(at) < maximum - _OVERSHOOT * drop):
                break
            before, at = at, float(np.clip(at + side * step, first, last))
            change = abs(profile(before) - profile(at))
            if change < 0.08 * drop:
                step *= 2
            elif change >= 0.3 * drop:
                step *= 0.7
            if limit is None and profile(at) < maximum - drop:
                limit = optimize.brentq(lambda x: profile(x) - maximum + drop, before, at, xtol=1e-4 * abs(at - before))
        if limit is None:
            notes.append(
                f"The data set no {'lower' if side < 0 else 'upper'} limit on {name}: its interval runs to the end of "
                f"its range, {bound:g}. Report it as one-sided, or widen the range in estimate=."
            )
        limits.append(float(bound if limit is None else axis.value(limit)))
    log_densities = np.array([visited[at][1] for at in sorted(visited)])
    if log_densities.max() > maximum + 0.05:
        notes.append(
            f"The profile of {name} found a better fit than the best one, by {log_densities.max() - maximum:.2f} in "
            "log density, so this interval is too wide. Optimise again with another seed, or with narrower ranges."
        )
    index = pd.Index(list(map(axis.value, sorted(visited))), name=name)
    curve = pd.Series(log_densities, index=index, name="log_posterior" if log_posterior.priors else "log_likelihood")
    for note in notes:
        warn(note)
    estimate, (low, high) = axis.value(axis.best), limits
    return Profile(name, estimate, low, high, level, curve, tuple(notes), maximum - drop, problem.has_synthetic_data)
