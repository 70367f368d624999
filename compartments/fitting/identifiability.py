"""Which values, or combinations of them, the observations can determine.

This is the local test by the rank of the sensitivity matrix (Rothenberg 1971), made at several nearby points so
that a coincidence at one does not count.
"""

from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, islice

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartments.display.printing import Printable
from compartments.errors import SimulationError, listed
from compartments.fitting.problem import Problem

_POINTS = 4
_FAINTEST = 1e-6  # a direction that the data see less than this cannot be told from the derivatives' own error


@dataclass(frozen=True, repr=False)
class Identifiability(Printable):
    """The data determine `rank` combinations of the estimated `names`.

    `combinations` spells them out where they are simple. `groups` are the sets of names that cannot be told
    apart, and `undetermined` is all of those with the names that have no effect. `weak` names could be
    determined by more or better data, but now have a standard error as large as themselves.
    """

    names: tuple[str, ...]
    rank: int
    combinations: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]
    undetermined: tuple[str, ...]
    weak: tuple[str, ...]
    _structural: tuple[str, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The findings, in words."""
        return (*self._structural, *weak_notes(self.weak))

    def _text(self) -> str:
        head = f"The data determine {_some(self.rank, 'combination')} of {_some(len(self.names), 'estimated value')}"
        return "\n".join([head + ":" * bool(self.rank), *(f"  {entry}" for entry in self.combinations), *self.notes])


@dataclass(frozen=True)
class Spectrum:
    """What a matrix A, where AᵀA is the information, says of each direction. Its columns are scaled by `norms`."""

    norms: np.ndarray
    seen: np.ndarray  # orthonormal rows: the directions that the data see
    strengths: np.ndarray
    unseen: np.ndarray  # the projector onto the others

    @property
    def undetermined(self) -> np.ndarray:
        return np.diag(self.unseen) > 1e-6

    @property
    def covariance(self) -> np.ndarray:
        """It holds for any function that does not change along an unseen direction."""
        half = self.seen / self.strengths[:, None] / self.norms
        return half.T @ half


def spectrum(root: np.ndarray) -> Spectrum:
    """Analyse `root`, whose columns are for changes of about each value's own size."""
    norms = np.linalg.norm(root, axis=0)
    idle = norms <= max(1e-7, 1e-11 * norms.max(initial=0))
    norms = np.where(idle, 1, norms)
    _, strengths, axes = np.linalg.svd(np.where(idle, 0, root / norms), full_matrices=False)
    keep = strengths > _FAINTEST
    return Spectrum(norms, axes[keep], strengths[keep], np.eye(len(norms)) - axes[keep].T @ axes[keep])


def identify(problem: Problem, values: np.ndarray) -> Identifiability:
    """The test at and about `values`."""
    names = problem.names
    low, high = np.array([prior.support for prior in problem.priors]).T
    spreads = np.array([prior.spread for prior in problem.priors])
    sizes = np.where((values == 0) | (low < 0), spreads, np.abs(values))
    shifts = 0.1 * np.minimum(sizes, high - low) * np.random.default_rng(0).uniform(-1, 1, (_POINTS, len(names)))
    shifts[0] = 0
    points = np.where((low < values + shifts) & (values + shifts < high), values + shifts, values - shifts)
    with np.errstate(all="ignore"):
        roots = problem.likelihood.precise.with_gradient(points, root=True)[2] * sizes
    solved = np.isfinite(roots).all(axis=(1, 2))
    if not solved.any():
        raise SimulationError(
            f"Which values the data determine could not be tested, since model {problem.model.name!r} has no "
            "derivatives near the best fit. Narrow the ranges in estimate=."
        )
    spectra = [spectrum(root) for root in roots[solved]]
    rank = max(len(s.seen) for s in spectra)
    full = [(point, s) for point, s in zip(points[solved], spectra, strict=True) if len(s.seen) == rank]
    first = full[0][1]
    found = [name for name, lost in zip(names, first.undetermined, strict=True) if not lost]
    idle: list[str] = []
    groups, notes = [], []
    for members in _groups(first):
        group = tuple(names[i] for i in members)
        count = len(members) - round(float(np.trace(first.unseen[np.ix_(members, members)])))
        if count == 0:
            idle += group
            continue
        # For each point: the gradients of the combinations that the data see, and the values.
        bases = [(_seen_within(s, members, count) * (s.norms / sizes)[members], point[members]) for point, s in full]
        formulas = _formulas(group, bases)
        found += formulas or [f"{_some(count, 'combination')} of {listed(group, 40)}"]
        groups.append(group)
        notes.append(
            f"The data cannot tell {listed(group, 40)} apart: they determine only "
            f"{listed(formulas) or _some(count, 'combination') + ' of them'}. The separate values come from the "
            f"priors or ranges. Fix {len(group) - count} of them with with_values, or observe another quantity."
        )
    if idle:
        notes.append(
            f"The data do not determine {listed(idle, 40)}: near the fit, a change makes no difference to what is "
            "observed. Fix such a value with with_values, or observe a quantity that depends on it."
        )
    errors = np.sqrt(np.diag(spectra[0].covariance)) * sizes
    inside = (low < values) & (values < high)
    weak = ~first.undetermined & inside & (spectra[0].undetermined | (errors > np.minimum(sizes, (high - low) / 2)))
    return Identifiability(
        names,
        rank,
        tuple(found),
        tuple(groups),
        tuple(name for name, lost in zip(names, first.undetermined, strict=True) if lost),
        tuple(name for name, flag in zip(names, weak, strict=True) if flag),
        tuple(notes),
    )


def weak_notes(names: tuple[str, ...]) -> list[str]:
    if not names:
        return []
    cause = ", perhaps because the data can hardly tell them apart" if len(names) > 1 else ""
    return [
        f"The data barely determine {listed(names, 40)}{cause}: the standard error is as large as the value or its "
        "range. Use a profile or a posterior for intervals, and fix what is known from elsewhere."
    ]


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _groups(found: Spectrum) -> list[np.ndarray]:
    lost = np.flatnonzero(found.undetermined)
    block = found.unseen[np.ix_(lost, lost)]
    count, labels = connected_components(np.abs(block) > 1e-3 * np.sqrt(np.outer(np.diag(block), np.diag(block))))
    return [lost[labels == label] for label in range(count)]


def _seen_within(found: Spectrum, members: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(found.unseen[np.ix_(members, members)])[1][:, :count].T


def _formulas(names: tuple[str, ...], bases: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """Products of powers, or else sums, if the same ones hold at every point."""
    count = len(bases[0][0])
    for product in (True, False) if len(bases) > 1 else ():
        matrices = np.array([basis * point if product else basis for basis, point in bases])
        options = []
        for pivots in islice(combinations(range(len(names)), count), 200):
            square = matrices[:, :, pivots]
            if np.linalg.cond(square).max() > 1e8:
                continue
            reduced = np.linalg.solve(square, matrices)
            simple = np.round(reduced[0] * 12) / 12
            if np.abs(reduced - simple).max() < 1e-4 and np.abs(simple).max() <= 12 and simple.any(axis=0).all():
                options.append(simple)
        if options:
            best = min(options, key=lambda m: (np.count_nonzero(m), np.count_nonzero(m < 0), np.count_nonzero(m % 1)))
            return [_spelt(names, row, product) for row in best]
    return []


def _spelt(names: tuple[str, ...], row: np.ndarray, product: bool) -> str:
    parts = []
    for name, weight in sorted(zip(names, row, strict=True), key=lambda pair: pair[1] < 0):
        size = Fraction(abs(weight)).limit_denominator(12)
        if size and product:
            power = "" if size == 1 else f"^{size}" if size.denominator == 1 else f"^({size})"
            parts.append(f"{'·' if weight > 0 else '/'}{name}{power}")
        elif size:
            parts.append(f" {'+' if weight > 0 else '-'} {'' if size == 1 else f'{size}·'}{name}")
    return "".join(parts).lstrip("· +")
