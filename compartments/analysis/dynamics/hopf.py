"""Hopf points on a branch of equilibria (Kuznetsov 2004, Elements of Applied Bifurcation Theory).

A change in the number of unstable eigenvalues brackets each one, and bisection along the branch locates it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from compartments.analysis.dynamics.continuation import Branch
from compartments.analysis.equilibria.characteristic_roots import DelayedSystem
from compartments.analysis.equilibria.stability import linear_stability, turned
from compartments.equations.right_hand_side import RightHandSide

_BISECTIONS = 34  # of one step of the continuation
_REFINEMENTS = 8  # halvings of the steps around a pair's nearest approach to the imaginary axis
_ON_THE_AXIS = 1e-6  # a real part this small beside the imaginary part
_NEGLIGIBLE = 1e-7  # a sum this small beside its terms counts as 0
_SLIGHT_DECAY = 1e-8  # beside the frequency


@dataclass(frozen=True)
class HopfPoint:
    """A point at which oscillations are born: an entry of `Bifurcation.hopf`.

    Attributes
    ----------
    value : float
        The parameter's value.
    period : float
        The period of the small cycles there, in the model's time unit.
    kind : str
        "supercritical" if the cycles attract, so that oscillations grow from nothing. "subcritical" if they repel, so
        that the state jumps away when the equilibrium loses its stability. "degenerate" on the border between the two.
    state : dict of str to float
        The equilibrium, by compartment.
    """

    value: float
    period: float
    kind: str
    state: dict[str, float]


@dataclass(frozen=True)
class _Sample:
    """An equilibrium, with the eigenvalues of the compartments that it occupies, `turned` for any fractional order."""

    value: float
    state: np.ndarray
    eigenvalues: np.ndarray

    @property
    def unstable(self) -> tuple[int, int]:
        """How many eigenvalues are unstable, and how many of those are complex."""
        growing = self.eigenvalues[self.eigenvalues.real > 0]
        return len(growing), int(np.count_nonzero(growing.imag))

    @property
    def nearest_pair(self) -> complex:
        """The oscillating mode with the least damping or growth per cycle. It is infinite if there is none."""
        pairs = self.eigenvalues[self.eigenvalues.imag > 0]
        return complex(min(pairs, key=lambda root: abs(root.real) / root.imag, default=math.inf + 1j))

    @property
    def distance(self) -> float:
        return abs(self.nearest_pair.real) / self.nearest_pair.imag


Midpoint = Callable[[_Sample, _Sample], _Sample | None]


def with_hopf_points(rhs: RightHandSide, name: str, branch: Branch) -> tuple[Branch, list[HopfPoint]]:
    """The branch with a row added at each of its Hopf points, and those points. `name` is the parameter's."""

    def sample(value: float, state: np.ndarray) -> _Sample:
        field = rhs.with_values({name: value})
        occupied = [roots for rows, roots in linear_stability(field, state).blocks if state[rows].any()]
        return _Sample(value, state, turned(np.concatenate(occupied), field.order))

    def midpoint(before: _Sample, after: _Sample) -> _Sample | None:
        found = branch.midpoint(before.value, before.state, after.value, after.state) if branch.midpoint else None
        return None if found is None else sample(*found)

    original = [sample(value, state) for value, state in zip(branch.values, branch.states, strict=True)]
    refined = _refined(original, midpoint)
    samples, rows, points = refined[:1], [], []
    for before, after in pairwise(refined):
        for crossing in _crossings(before, after, midpoint, _BISECTIONS):
            field = rhs.with_values({name: crossing.value})
            frequency = crossing.nearest_pair.imag ** (1 / field.order)  # since the eigenvalue is (iω)^order
            kind = _kind(field, crossing.state, frequency)
            levels = dict(zip(rhs.names(rhs.active), crossing.state[rhs.active].tolist(), strict=True))
            points.append(HopfPoint(float(crossing.value), 2 * math.pi / frequency, kind, levels))
            rows.append(len(samples))
            samples.append(crossing)
        samples.append(after)
    if not points:
        return branch, []
    folds = [row for row, kept in enumerate(samples) if any(kept is original[fold] for fold in branch.folds)]
    values, states = np.array([each.value for each in samples]), np.array([each.state for each in samples])
    return replace(branch, values=values, states=states, folds=folds, hopf=tuple(rows)), points


def _refined(samples: list[_Sample], midpoint: Midpoint) -> list[_Sample]:
    """With more samples wherever a pair nears the imaginary axis and turns back: it may cross twice in one step."""
    samples = list(samples)
    for _ in range(_REFINEMENTS):
        steps = set()
        for row in range(1, len(samples) - 1):
            before, here, after = samples[row - 1 : row + 2]
            is_nearest = here.distance < min(before.distance, after.distance)
            could_cross = here.distance < max(before.distance, after.distance) - here.distance
            if is_nearest and could_cross and before.unstable[0] == here.unstable[0] == after.unstable[0]:
                steps |= {row - 1, row}
        for row in sorted(steps, reverse=True):
            if (middle := midpoint(samples[row], samples[row + 1])) is not None:
                samples.insert(row + 1, middle)
    return samples


def _crossings(before: _Sample, after: _Sample, midpoint: Midpoint, depth: int) -> Iterator[_Sample]:
    """The equilibria between two at which a complex pair lies on the imaginary axis."""
    change, complex_change = np.subtract(after.unstable, before.unstable)
    if change == 0 or (abs(change) == 1 and complex_change == 0):  # the second is a fold or a branch point
        return
    middle = midpoint(before, after) if depth else None
    if middle is not None:
        yield from _crossings(before, middle, midpoint, depth - 1)
        yield from _crossings(middle, after, midpoint, depth - 1)
    elif (nearest := min(before, after, key=lambda end: end.distance)).distance < _ON_THE_AXIS:
        yield nearest  # at a kink the eigenvalues jump across the axis instead


def _kind(rhs: RightHandSide, state: np.ndarray, frequency: float) -> str:
    find_terms = _terms_with_delays if rhs.system.structure.stays else _terms_without_delays
    terms = find_terms(rhs, state, frequency)
    if not abs(terms.real.sum()) > _NEGLIGIBLE * np.abs(terms).sum():
        return "degenerate"
    return "supercritical" if terms.real.sum() < 0 else "subcritical"


def _terms_with_delays(rhs: RightHandSide, state: np.ndarray, frequency: float) -> np.ndarray:
    """From the ordinary equations that give the roots, whose coefficient tends to that of the delay equations.

    See de Wolff, Scarabel, Verduyn Lunel and Diekmann (2021), SIAM Journal on Applied Dynamical Systems 20(1).
    """
    system = DelayedSystem(rhs, state)
    occupied = state[system.owners] > 0
    scales = rhs.scales(state)[system.owners]
    into, back = np.diag(scales)[:, occupied], np.diag(1 / scales)[occupied]

    def derivative(direction: np.ndarray, order: int) -> np.ndarray:
        return back @ system.derivative(into @ direction, order)

    mass = np.diag(system.mass[occupied])
    return _first_lyapunov_terms(derivative, back @ system.jacobian @ into, mass, frequency, _SLIGHT_DECAY * frequency)


def _terms_without_delays(rhs: RightHandSide, state: np.ndarray, frequency: float) -> np.ndarray:
    """The coordinates are relative changes of the occupied compartments that keep every conserved sum."""
    from scipy.linalg import null_space

    occupied = state > 0
    laws = (rhs.conservation_laws(state) * state)[:, occupied]
    laws = laws[laws.any(axis=1)]
    basis = null_space(laws / np.abs(laws).max(axis=1, keepdims=True)) if len(laws) else np.eye(occupied.sum())
    into = np.diag(state)[:, occupied] @ basis
    back = np.linalg.pinv(basis) @ (np.eye(rhs.size)[occupied] / state[occupied, None])

    def derivative(direction: np.ndarray, order: int) -> np.ndarray:
        return back @ rhs.terms.stoichiometry @ rhs.flux_derivatives(state, into @ direction, order)

    A = back @ rhs.jacobian(state)[0] @ into
    return _first_lyapunov_terms(derivative, A, np.eye(len(A)), frequency, order=rhs.order)


def _first_lyapunov_terms(
    derivative: Callable[[np.ndarray, int], np.ndarray],
    A: np.ndarray,
    mass: np.ndarray,
    frequency: float,
    decay: float = 0.0,
    order: float = 1.0,
) -> np.ndarray:
    """The three terms of the first Lyapunov coefficient (Kuznetsov 2004). It has the sign of their sum's real part.

    The equations are mass·dy/dt = f(y), and A is the Jacobian of f. A slight `decay` keeps any conserved sums fixed.
    A derivative of a fractional `order` multiplies a wave by (iω)^order, and the same balance of harmonics holds.
    """

    def real_bilinear(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return (derivative(u + v, 2) - derivative(u - v, 2)) / 4

    def B(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        real = real_bilinear(u.real, v.real) - real_bilinear(u.imag, v.imag)
        return real + 1j * (real_bilinear(u.real, v.imag) + real_bilinear(u.imag, v.real))

    eigenvalue = (1j * frequency) ** order
    q = np.linalg.svd(A - eigenvalue * mass)[2][-1].conj()
    p = np.linalg.svd(A.T - eigenvalue * mass)[2][-1].conj()
    p = p / (p @ mass @ q)
    # C(q, q, q̄), from third derivatives along real directions by polarisation.
    a, b, plus, minus = (derivative(u, 3) for u in (q.real, q.imag, q.real + q.imag, q.real - q.imag))
    cubic = 2 * a / 3 + (plus + minus) / 6 + 1j * (2 * b / 3 + (plus - minus) / 6)
    mean_shift = np.linalg.lstsq(A - decay * mass, B(q, q.conj()))[0]
    harmonic = np.linalg.solve(2**order * eigenvalue * mass - A, B(q, q))
    return 1j ** (1 - order) * np.array([p @ cubic, -2 * p @ B(q, mean_shift), p @ B(q.conj(), harmonic)])
