"""The numerical search for steady states with infection.

On each face, Newton's method solves log(gains) = log(losses) for the logarithms of the occupied compartments, from
many starts at once. That form is nearly linear (Savageau 1969), keeps every level positive, and has no root at the
disease-free state to fall into. Unstable states are found as readily as stable ones.
"""

from dataclasses import dataclass

import numpy as np

from compartments.algebra.generic_values import generator
from compartments.analysis.equilibria.newton import SINGULAR, least_squares_steps, newton
from compartments.analysis.equilibria.persistence import endemic_faces
from compartments.equations.right_hand_side import RightHandSide

_STARTS = 60
_ROUNDS = 70
_SETTLING = 10  # rounds with the level of infection held
_WORK = 3e6  # operations in one round of Newton's method, over all starts
_FARTHEST = 70  # in logarithms from the size of the population; a start that strays further is given up


@dataclass(frozen=True)
class LogBalance:
    """The equations of a steady state on one face, with the conserved totals of the initial state."""

    field: RightHandSide
    face: np.ndarray
    laws: np.ndarray
    totals: np.ndarray

    def states(self, logs: np.ndarray) -> np.ndarray:
        states = np.zeros((self.field.size, *logs.shape[1:]))
        states[self.face] = np.exp(logs)
        return states

    def _sides(self, gains: np.ndarray, losses: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        """The two sides of each equation. A law has its positive terms on one, and its negative terms on the other."""
        return [
            np.concatenate([flows[self.face], np.tensordot(np.maximum(sign * self.laws, 0), states, 1)])
            for sign, flows in ((1, gains), (-1, losses))
        ]

    def _balance(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and the two sides of which they are the log ratio."""
        left, right = self._sides(*self.field.gains_and_losses(states), states)
        left[self.face.sum() :] += np.maximum(-self.totals, 0)[:, None]
        right[self.face.sum() :] += np.maximum(self.totals, 0)[:, None]
        return np.where(left == right, 0, np.log(left / right)), left, right

    @np.errstate(all="ignore")
    def residuals(self, logs: np.ndarray) -> np.ndarray:
        """One for each occupied compartment and each law, along the first axis. `logs` has two axes."""
        return self._balance(self.states(logs))[0]

    @np.errstate(all="ignore")
    def linearised(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian at each row of `logs`."""
        states = self.states(logs.T)
        residuals, left, right = self._balance(states)
        states, left, right = states[..., None], left[..., None], right[..., None]
        directions = states * np.eye(self.field.size)[:, None, self.face]  # dx/d(log x) = x
        d_left, d_right = self._sides(*self.field.gain_and_loss_derivatives(states, directions), directions)
        jacobians = np.where((left == 0) & (right == 0), 0, d_left / left - d_right / right)
        return residuals.T, jacobians.transpose(1, 0, 2)


@dataclass(frozen=True)
class EndemicState:
    """A steady state. One that is not isolated stands for a whole family."""

    state: np.ndarray
    isolated: bool


def find_endemic_states(field: RightHandSide, *, starts: int = _STARTS) -> tuple[list[EndemicState], bool]:
    """The endemic states that were found, and whether the search was as wide as usual."""
    laws = field.conservation_laws(field.initial)
    faces, complete = endemic_faces(field, laws)
    roots = []
    for face in faces:
        cost = face.sum() * (field.terms.operations + face.sum() ** 2 / 30) * max(1, len(faces) / 8)
        count = int(np.clip(_WORK / cost, 1, starts))
        complete &= count >= min(starts, 12)
        roots += _roots(LogBalance(field, face, laws, laws @ field.initial), count)
    return roots, complete


def _roots(balance: LogBalance, count: int) -> list[EndemicState]:
    """The distinct steady states that Newton's method reaches from about `count` starts."""
    field = balance.field
    centre = np.log(field.typical_levels(field.initial)[balance.face])
    infected = field.infected[balance.face]
    rng = generator()
    starts = centre + rng.uniform(-1, 0.3, (count, len(centre))) * rng.uniform(0, 5, (count, 1))
    starts += infected * np.linspace(0, -4, count)[:, None] ** 3 / 4
    starts[0] = centre - 1 - infected
    if count >= 12:
        starts = np.concatenate([starts, _by_level_of_infection(balance, centre, count // 3)])
    reach = rng.uniform(0.7, 3, (len(starts), 1))  # of one step; unequal, so that starts do not share a cycle

    def safeguard(old: np.ndarray, new: np.ndarray, rows: np.ndarray) -> np.ndarray:
        strayed = (np.abs(old - centre) >= _FARTHEST).any(axis=1, keepdims=True)
        return np.where(strayed, np.nan, _limited(old, new, reach[rows]))

    def converged(old: np.ndarray, new: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return (np.abs(new - old).max(axis=1) < 1e-6) | (np.abs(residuals).max(axis=1) < 1e-14)

    result = newton(
        lambda logs, _: balance.linearised(logs),
        starts,
        max_steps=_ROUNDS,
        converged=converged,
        solve=least_squares_steps,
        safeguard=safeguard,
    )
    ends = result.points[result.converged][np.argsort(result.steps[result.converged], kind="stable")]
    ends = ends[np.abs(balance.residuals(ends.T)).max(axis=0) < 1e-5]  # least squares also stop where there is no root
    roots: list[EndemicState] = []
    seen: list[np.ndarray] = []
    for end in ends:
        if any(np.abs(end - other).max() < 1e-4 for other in seen):
            continue
        seen.append(end)
        residuals, slopes = balance.linearised(end[None])
        end = end - least_squares_steps(slopes, residuals)[0]
        if not np.abs(balance.residuals(end[:, None])).max() < 1e-11:
            continue
        isolated = bool(np.linalg.svd(slopes[0], compute_uv=False)[-1] > SINGULAR)
        # The equations also go flat towards no infection at R0 = 1, and towards an infinite population.
        if isolated or (np.abs(end - centre).max() < 16 and all(root.isolated for root in roots)):
            roots.append(EndemicState(balance.states(end), isolated))
    return roots


def _by_level_of_infection(balance: LogBalance, centre: np.ndarray, count: int) -> np.ndarray:
    """Starts from much infection down to very little, each with the other levels settled around it.

    The unstable state of a backward bifurcation can lie so near the disease-free one that few other starts reach it.
    """
    infected = balance.field.infected[balance.face]

    def linearise(logs: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobians = balance.linearised(logs)
        hold = np.broadcast_to(100.0 * infected, (len(logs), 1, len(centre)))  # a heavy equation: infection stays put
        return np.pad(residuals, ((0, 0), (0, 1))), np.concatenate([jacobians, hold], axis=1)

    settled = newton(
        linearise,
        centre - infected * np.linspace(1, 20, count)[:, None],
        max_steps=_SETTLING,
        solve=least_squares_steps,
        safeguard=lambda old, new, _: _limited(old, new, 4),
    ).points
    return settled[np.isfinite(settled).all(axis=1)]


def _limited(old: np.ndarray, new: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """`new`, drawn back towards `old` so that no coordinate moves by more than `reach`."""
    return old + (new - old) * reach / np.maximum(np.abs(new - old).max(axis=1, keepdims=True), reach)
