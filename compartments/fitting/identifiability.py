"""Which values, or combinations of them, the observations can determine.

This is the local test by the rank of the sensitivity matrix (Rothenberg 1971), made at several nearby points so
that a coincidence at one does not count.
"""

from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, islice

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartments.display.document import Displayable, Document, Note, Paragraph
from compartments.errors import SimulationError, listed
from compartments.fitting.priors import LogPrior
from compartments.fitting.problem import Problem
from compartments.fitting.safeguard import safeguarded
from compartments.structure.distributions import LogUniform, Uniform

_TEST_POINTS = 4
_RANK_TOLERANCE = 1e-6  # a smaller singular value cannot be told from the derivatives' own error
_DENOMINATOR = 12  # powers and weights in a formula are multiples of 1/12, up to 12


@dataclass(frozen=True, repr=False)
class Identifiability(Displayable):
    """Which of the estimated values, or combinations of them, the data determine. `Fitter.identifiability` makes it.

    Attributes
    ----------
    names : tuple of str
        The estimated names.
    rank : int
        How many independent combinations of them the data determine.
    combinations : tuple of str
        Those combinations, written out where they are products of powers or sums.
    groups : tuple of tuple of str
        The sets of names that the data cannot tell apart.
    undetermined : tuple of str
        The names in those groups, and the names that have no effect.
    weak : tuple of str
        Names that more or better data could determine, but whose standard error is as large as their value.
    """

    names: tuple[str, ...]
    rank: int
    combinations: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]
    undetermined: tuple[str, ...]
    weak: tuple[str, ...]
    _structural_notes: tuple[str, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The findings, in words, each with what to do about it."""
        if not self.weak:
            return self._structural_notes
        cause = ", perhaps because the data can hardly tell them apart" if len(self.weak) > 1 else ""
        return (
            *self._structural_notes,
            f"The data barely determine {listed(self.weak, 40)}{cause}: the standard error is as large as the value or "
            "its range. Use a profile or a posterior for intervals, and fix what is known from elsewhere.",
        )

    def document(self) -> Document:
        """Lay out the result.

        Returns
        -------
        Document
            The rank, the combinations and the notes.
        """
        determined, estimated = _counted(self.rank, "combination"), _counted(len(self.names), "estimated value")
        heading = f"The data determine {determined} of {estimated}"
        entries = [Paragraph(entry, indent=2) for entry in self.combinations]
        return Document(Paragraph(f"{heading}:" if self.rank else heading), entries, map(Note, self.notes))


@dataclass(frozen=True)
class SensitivitySVD:
    """The singular value decomposition of a weighted sensitivity matrix, with its columns divided by `norms`."""

    norms: np.ndarray
    row_space: np.ndarray  # orthonormal rows: the directions that the data determine
    singular_values: np.ndarray
    null_projector: np.ndarray  # onto the other directions

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    @property
    def undetermined(self) -> np.ndarray:
        return np.diag(self.null_projector) > 1e-6

    @property
    def covariance(self) -> np.ndarray:
        """The pseudo-inverse of the information. It holds for any function that is constant along the null space."""
        factor = self.row_space / self.singular_values[:, None] / self.norms
        return factor.T @ factor


def decompose(sensitivities: np.ndarray) -> SensitivitySVD:
    """Decompose a matrix whose columns are for changes of about each value's own size."""
    norms = np.linalg.norm(sensitivities, axis=0)
    no_effect = norms <= max(1e-7, 1e-11 * norms.max(initial=0))
    norms = np.where(no_effect, 1, norms)
    _, singular_values, directions = np.linalg.svd(np.where(no_effect, 0, sensitivities / norms), full_matrices=False)
    keep = singular_values > _RANK_TOLERANCE
    row_space = directions[keep]
    return SensitivitySVD(norms, row_space, singular_values[keep], np.eye(len(norms)) - row_space.T @ row_space)


def identify(
    problem: Problem, values: np.ndarray, *, errors: np.ndarray | None = None, with_priors: bool = False
) -> Identifiability:
    """The rank test at `values`, and at points within 10% of them.

    `errors` are the standard errors that a fit reports, so that the two agree. `with_priors` says that it uses priors.
    """
    names = problem.names
    low, high = problem.support
    spreads = np.array([prior.spread for prior in problem.priors])
    sizes = np.where((values == 0) | (low < 0), spreads, np.abs(values))
    shifts = 0.1 * np.minimum(sizes, high - low) * np.random.default_rng(0).uniform(-1, 1, (_TEST_POINTS, len(names)))
    shifts[0] = 0
    points = np.where((low < values + shifts) & (values + shifts < high), values + shifts, values - shifts)
    # A prior that ties values together is a part of the model, so it counts as the data do.
    ties = LogPrior(len(names), (), problem.conditionals).sensitivities(points)
    sensitivities = np.concatenate([problem.likelihood.precise.sensitivities(points), *ties], axis=1) * sizes
    solved = np.isfinite(sensitivities).all(axis=(1, 2))
    if not solved.any():
        raise SimulationError(
            f"Which values the data determine could not be tested, since model {problem.model.name!r} has no "
            "derivatives near the best fit. Narrow the ranges in estimate=."
        )
    decompositions = [decompose(matrix) for matrix in sensitivities[solved]]
    rank = max(svd.rank for svd in decompositions)
    full_rank = [(point, svd) for point, svd in zip(points[solved], decompositions, strict=True) if svd.rank == rank]
    first = full_rank[0][1]
    found = [name for name, lost in zip(names, first.undetermined, strict=True) if not lost]
    no_effect: list[str] = []
    groups, notes = [], []
    for members in _confounded_groups(first):
        group = tuple(names[i] for i in members)
        count = len(members) - round(float(np.trace(first.null_projector[np.ix_(members, members)])))
        if count == 0:
            no_effect += group
            continue
        # For each point: the gradients of the combinations that the data determine, and the values.
        bases = [
            (_row_space_within(svd, members, count) * (svd.norms / sizes)[members], point[members])
            for point, svd in full_rank
        ]
        formulas = _simple_formulas(group, bases)
        found += formulas or [f"{_counted(count, 'combination')} of {listed(group, 40)}"]
        groups.append(group)
        # Priors that settle the rest are a part of the model, as for the steps of a random walk and their scale.
        informative = [i for i in members if not isinstance(problem.priors[i], Uniform | LogUniform)]
        source = (
            "priors, so check that those are as you intend"
            if with_priors and len(informative) >= len(group) - count
            else f"priors or ranges. Fix {len(group) - count} of them with with_values, or observe another quantity"
        )
        notes.append(
            f"The data cannot tell {listed(group, 40)} apart: they determine only "
            f"{listed(formulas) or _counted(count, 'combination') + ' of them'}. The separate values come from the "
            f"{source}."
        )
    if no_effect:
        notes.append(
            f"The data do not determine {listed(no_effect, 40)}: near the fit, a change makes no difference to what is "
            "observed. Fix such a value with with_values, or observe a quantity that depends on it."
        )
    if errors is None:
        at_values = decompositions[0]
        errors = np.where(at_values.undetermined, np.inf, np.sqrt(np.diag(at_values.covariance)) * sizes)
    inside = (low < values) & (values < high)
    weak = ~first.undetermined & inside & (errors > np.minimum(sizes, (high - low) / 2))
    return Identifiability(
        names,
        rank,
        tuple(found),
        tuple(groups),
        tuple(name for name, lost in zip(names, first.undetermined, strict=True) if lost),
        tuple(name for name, flag in zip(names, weak, strict=True) if flag),
        tuple(notes),
    )


@safeguarded("The test of which values the data determine")
def identifiability_notes(
    problem: Problem, values: np.ndarray, *, weak: bool, errors: np.ndarray | None = None
) -> list[str]:
    """What the test finds at the best `values`. `weak`, for a fit without priors, adds what is barely determined."""
    if not problem.likelihood.size:
        return []
    try:
        found = identify(problem, values, errors=errors, with_priors=not weak)
    except SimulationError as error:
        return [str(error)]
    return list(found.notes if weak else found._structural_notes)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _confounded_groups(svd: SensitivitySVD) -> list[np.ndarray]:
    """The undetermined columns, in groups that the null space links."""
    lost = np.flatnonzero(svd.undetermined)
    block = svd.null_projector[np.ix_(lost, lost)]
    count, labels = connected_components(np.abs(block) > 1e-3 * np.sqrt(np.outer(np.diag(block), np.diag(block))))
    return [lost[labels == label] for label in range(count)]


def _row_space_within(svd: SensitivitySVD, members: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(svd.null_projector[np.ix_(members, members)])[1][:, :count].T


def _simple_formulas(names: tuple[str, ...], bases: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """Products of powers, or else sums, if the same ones hold at every point."""
    count = len(bases[0][0])
    if len(bases) == 1:
        return []
    for product in (True, False):
        matrices = np.array([basis * point if product else basis for basis, point in bases])
        options = []
        for pivots in islice(combinations(range(len(names)), count), 200):
            square = matrices[:, :, pivots]
            if np.linalg.cond(square).max() > 1e8:
                continue
            reduced = np.linalg.solve(square, matrices)
            simple = np.round(reduced[0] * _DENOMINATOR) / _DENOMINATOR
            if (
                np.abs(reduced - simple).max() < 1e-4
                and np.abs(simple).max() <= _DENOMINATOR
                and simple.any(axis=0).all()
            ):
                options.append(simple)
        if options:
            best = min(options, key=lambda m: (np.count_nonzero(m), np.count_nonzero(m < 0), np.count_nonzero(m % 1)))
            return [_formula_text(names, row, product) for row in best]
    return []


def _formula_text(names: tuple[str, ...], row: np.ndarray, product: bool) -> str:
    parts = []
    for name, weight in sorted(zip(names, row, strict=True), key=lambda pair: pair[1] < 0):
        size = Fraction(abs(weight)).limit_denominator(_DENOMINATOR)
        if size and product:
            power = "" if size == 1 else f"^{size}" if size.denominator == 1 else f"^({size})"
            parts.append(f"{'·' if weight > 0 else '/'}{name}{power}")
        elif size:
            parts.append(f" {'+' if weight > 0 else '-'} {'' if size == 1 else f'{size}·'}{name}")
    return "".join(parts).lstrip("· +")
