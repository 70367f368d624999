"""The numerical search for steady states with infection.

On each face, Newton's method solves log(gains) = log(losses) for the logarithms of the occupied compartments, from
many starts at once. That form is nearly linear (Savageau 1969), keeps every level positive, and has no root at the
disease-free state to fall into. Unstable states are found as readily as stable ones.
"""

from dataclasses import dataclass

import numpy as np

from compartments.analysis.equilibria.persistence import endemic_faces
from compartments.equations.right_hand_side import STEP, RightHandSide

_STARTS = 60
_ROUNDS = 70
_SETTLING = 10  # rounds with the level of infection held
_WORK = 3e6  # operations in one round of Newton's method, over all starts
_FLAT = 1e-11  # a singular value below this is a direction in which the equations do not change


@dataclass(frozen=True)
class LogBalance:
    """The equations of a steady state on one face, with the conserved totals of the initial state."""

    field: RightHandSide
    face: np.ndarray
    laws: np.ndarray
    totals: np.ndarray

    def states(self, logs: np.ndarray) -> np.ndarray:
        states = np.zeros((self.field.size, *logs.shape[1:]), logs.dtype)
        states[self.face] = np.exp(logs)
        return states

    def residuals(self, logs: np.ndarray) -> np.ndarray:
        """One for each occupied compartment and each law, along the first axis. `logs` has two axes."""
        with np.errstate(all="ignore"):
            states = self.states(logs)
            gains, losses = (side[self.face] for side in self.field.gains_and_losses(states))
            if len(self.laws):
                more, less = (np.maximum(sign * self.laws, 0) @ states for sign in (1, -1))
                gains = np.concatenate([gains, more + np.maximum(-self.totals, 0)[:, None]])
                losses = np.concatenate([losses, less + np.maximum(self.totals, 0)[:, None]])
            if not np.iscomplexobj(logs):
                return np.where(gains == losses, 0, np.log(gains / losses))
            # The complex logarithm, for an imaginary part that is a derivative. NumPy's is slow near 1.
            value = np.log(gains.real / losses.real) + 1j * (gains.imag / gains.real - losses.imag / losses.real)
            return np.where((gains == 0) & (losses == 0), 0, value)

    def linearised(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian at each row of `logs`."""
        count, size = logs.shape
        stepped = logs.T[:, :, None] + 1j * STEP * np.eye(size)[:, None, :]
        result = self.residuals(stepped.reshape(size, -1)).reshape(-1, count, size).transpose(1, 0, 2)
        return result[:, :, 0].real, result.imag / STEP


@dataclass(frozen=True)
class EndemicState:
    """A steady state. One that is not isolated stands for a whole family."""

    state: np.ndarray
    isolated: bool


def find_endemic_states(field: RightHandSide, *, starts: int = _STARTS) -> tuple[list[EndemicState], bool]:
    """The endemic states that were found, and whether the search was as wide as usual."""
    laws = field.laws(field.initial)
    faces, complete = endemic_faces(field, laws)
    roots = []
    for face in faces:
        cost = face.sum() * (field.terms.tape.size + face.sum() ** 2 / 30) * max(1, len(faces) / 8)
        count = int(np.clip(_WORK / cost, 1, starts))
        complete &= count >= min(starts, 12)
        roots += _roots(LogBalance(field, face, laws, laws @ field.initial), count)
    return roots, complete


def _roots(balance: LogBalance, count: int) -> list[EndemicState]:
    field = balance.field
    centre = np.log(field.scales(field.initial)[balance.face])
    infected = field.infected[balance.face]
    rng = np.random.default_rng(0)
    shape = (count, len(centre))
    logs = centre + rng.uniform(-1, 0.3, shape) * rng.uniform(0, 5, (count, 1))
    logs += infected * np.linspace(0, -4, count)[:, None] ** 3 / 4
    logs[0] = centre - 1 - infected
    if count >= 12:
        logs = np.concatenate([logs, _by_level_of_infection(balance, centre, count // 3)])
    reach = rng.uniform(0.7, 3, (len(logs), 1))  # of one step; unequal, so that starts do not share a cycle
    ends = []
    for _ in range(_ROUNDS):
        residuals, slopes = balance.linearised(logs)
        alive = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
        alive &= (np.abs(logs - centre) < 70).all(axis=1)
        logs, residuals, slopes, reach = logs[alive], residuals[alive], slopes[alive], reach[alive]
        if not len(logs):
            break
        steps = _steps(slopes, residuals)
        longest = np.abs(steps).max(axis=1, keepdims=True)
        logs = logs - steps * reach / np.maximum(longest, reach)
        done = (longest[:, 0] < 1e-6) | (np.abs(residuals).max(axis=1) < 1e-14)
        ends += list(logs[done & (np.abs(residuals).max(axis=1) < 1e-5)])
        logs, reach = logs[~done], reach[~done]
        if not len(logs):
            break
    roots: list[EndemicState] = []
    seen: list[np.ndarray] = []
    for end in ends:
        if any(np.abs(end - other).max() < 1e-4 for other in seen):
            continue
        seen.append(end)
        residuals, slopes = balance.linearised(end[None])
        end = end - _steps(slopes, residuals)[0]
        if not np.abs(balance.residuals(end[:, None])).max() < 1e-11:
            continue
        isolated = bool(np.linalg.svd(slopes[0], compute_uv=False)[-1] > _FLAT)
        # The equations also go flat towards no infection at R0 = 1, and towards an infinite population.
        if isolated or (np.abs(end - centre).max() < 16 and all(root.isolated for root in roots)):
            roots.append(EndemicState(balance.states(end), isolated))
    return roots


def _by_level_of_infection(balance: LogBalance, centre: np.ndarray, count: int) -> np.ndarray:
    """Starts from much infection down to very little, each with the other levels settled around it.

    The unstable state of a backward bifurcation can lie so near the disease-free one that few other starts reach it.
    """
    infected = balance.field.infected[balance.face]
    logs = centre - infected * np.linspace(1, 20, count)[:, None]
    for _ in range(_SETTLING):
        residuals, slopes = balance.linearised(logs)
        alive = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
        if not alive.any():
            break
        logs, residuals, slopes = logs[alive], residuals[alive], slopes[alive]
        hold = np.broadcast_to(100.0 * infected, (len(logs), 1, len(centre)))
        steps = _steps(np.concatenate([slopes, hold], axis=1), np.pad(residuals, ((0, 0), (0, 1))))
        logs = logs - steps * 4 / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 4)
    return logs


def _steps(slopes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Least-squares steps, damped just enough to exist where the Jacobian is singular."""
    count, _, size = slopes.shape
    damping = np.broadcast_to(_FLAT * np.eye(size, size + 1), (count, size, size + 1))
    joined = np.concatenate([np.concatenate([slopes, residuals[:, :, None]], axis=2), damping], axis=1)
    triangle = np.asarray(np.linalg.qr(joined, mode="r"))
    return np.linalg.solve(triangle[:, :size, :size], triangle[:, :size, size:])[:, :, 0]


Balance, search = LogBalance, find_endemic_states  # TRANSITION
