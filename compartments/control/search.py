"""The search for the optimum: several starts on a coarse mesh, which is then refined until the cost settles."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from compartments.control.minimum_principle import Hamiltonian, Residuals
from compartments.control.optimizers import FEASIBLE, Candidate, minimise_cost, minimise_restricted
from compartments.control.problem import ControlProblem
from compartments.control.transcription import Transcription, interpolated, subdivided
from compartments.errors import AnalysisError, SimulationError, listed

SETTLED = 5e-6  # the share of the cost that a finer mesh may still save
# So many times more is allowed where a limit binds, since the error falls only with the square of the spacing.
_ALONG_LIMIT, _JUMP_TO_LIMIT = 3, 10
_JUMP = 0.2  # of a control's range, from one knot to the next
_UNSETTLED, _NEGLIGIBLE = 1e-4, 1e-6  # shares: of the cost, for a warning; of the cost without control, as good as 0
OVERRUN = 5e-5  # the share by which a limit may be passed between the times at which it is imposed
_FIRST_INTERVALS, _MOST_INTERVALS, _MOST_MESHES, _MOST_PIECES = 24, 400, 9, 8
_MOST_RESTRICTED_LEVELS = 300  # SLSQP's time grows with the cube of the unknowns
_GROWTH = 2  # the most new intervals for each old one
_ROUGH, _PRECISE = 1e-6, 1e-11  # the optimisers' tolerances, for the starts and afterwards
# Each start is a straight line from one share of every control's range to another.
_STARTS = ((0.5, 0.5), (0.05, 0.05), (0.95, 0.95), (0.95, 0.05), (0.05, 0.95))
_DISTINCT = 1e-3  # starts whose costs differ by more than this share have found different minima
_MARGIN = 20  # knots cost less than meshes do, so each mesh aims this many times below the tolerance


class ImpossibleError(AnalysisError):
    """No controls keep within the limits and the budgets."""


@dataclass(frozen=True, eq=False)
class Found:
    """The best candidate on the last mesh, with what is known of its error."""

    candidate: Candidate
    residuals: Residuals
    notes: tuple[str, ...]


class Search:
    """Solves one problem, with all of its controls or some. The first mesh is compiled once for all."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.idle_levels = np.array(problem.idle_levels())

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        return Hamiltonian(self.problem)

    @cached_property
    def _first_mesh(self) -> Transcription:
        return Transcription(self.problem, _first_knots(self.problem))

    @cached_property
    def idle_cost(self) -> float:
        """The cost with no control used. It is NaN if that run fails."""
        mesh = self._first_mesh
        return float(mesh.linearise(np.outer(self.idle_levels, np.ones(len(mesh.knots)))).amounts[0])

    def run(self, used: Collection[str]) -> Found:
        """The optimum when only these controls are used."""
        controls = zip(self.problem.controls, self.idle_levels, strict=True)
        bounds = np.array([(c.low, c.high) if c.name in used else (idle, idle) for c, idle in controls])
        starts = self._from_each_start(bounds)
        best = min(starts, key=lambda candidate: candidate.cost)
        notes = []
        if max(start.cost for start in starts) - best.cost > _DISTINCT * abs(best.cost):
            notes.append("Different starts ended at different costs. This is the best of them, but a better may exist.")
        best = _better(minimise_cost(best.transcription, bounds, best.levels, _PRECISE), best)
        best, residuals, doubts = self._refine(best, bounds)
        return Found(best, residuals, (*notes, *doubts))

    def size_of(self, cost: float) -> float:
        """What errors in a cost are measured against, which is not 0 even if the controls remove all of it."""
        return float(np.fmax(abs(cost), _NEGLIGIBLE * abs(self.idle_cost)))

    def _refine(self, best: Candidate, bounds: np.ndarray) -> tuple[Candidate, Residuals, list[str]]:
        problem = self.problem
        most = (
            max(_MOST_INTERVALS // 4, _MOST_RESTRICTED_LEVELS // len(bounds))
            if problem.restrictions
            else _MOST_INTERVALS
        )
        most = max(most, 2 * len(best.transcription.knots))
        change = earlier_change = np.inf
        for mesh in range(1, _MOST_MESHES + 1):
            residuals, size = self._hamiltonian.residuals(best, bounds), self.size_of(best.cost)
            gap, limit_binds = residuals.gaps.sum(), best.multipliers[len(problem.budgets) :].any()
            # Where control saves little, the cost must be finer than that saving for the controls to be right.
            tolerance = SETTLED * np.fmin(size, max(abs(self.idle_cost - best.cost), size / 100))
            margin = 2 if limit_binds else _MARGIN
            if limit_binds:
                jumps = (np.abs(np.diff(best.levels)) > _JUMP * np.diff(bounds)).any()
                tolerance *= _JUMP_TO_LIMIT if jumps else _ALONG_LIMIT
            # A large gap may be a feature that is still too brief for the mesh, so then the cost must settle twice.
            has_settled = change <= tolerance and (gap <= _MARGIN * tolerance or earlier_change <= tolerance)
            if (gap <= tolerance or has_settled) and residuals.overruns.max() <= OVERRUN:
                return best, residuals, []
            pieces = _pieces(residuals, tolerance / margin, most)
            if mesh == _MOST_MESHES or pieces.max() == 1:
                break
            finer = self._on_finer_mesh(best, pieces, bounds)
            if not finer.is_feasible:
                break
            best, change, earlier_change = finer, abs(finer.cost - best.cost), change
        doubt = f"The cost had not settled on {len(pieces)} intervals. It may be too high by {min(gap, change):.2g}."
        return best, residuals, [doubt] if min(gap, change) > _UNSETTLED * size else []

    def _on_finer_mesh(self, coarse: Candidate, pieces: np.ndarray, bounds: np.ndarray) -> Candidate:
        mesh, start = _refined(coarse, pieces)
        found = minimise_cost(mesh, bounds, start, _PRECISE)
        return found if found.is_feasible else minimise_cost(mesh, bounds, found.levels, _ROUGH / 100)

    def _from_each_start(self, bounds: np.ndarray) -> list[Candidate]:
        """The feasible local minima. There is at least one."""
        mesh = self._first_mesh
        shares = [np.interp(mesh.knots, [0, self.problem.horizon], ends) for ends in _STARTS]
        starts = [bounds[:, :1] + np.diff(bounds) * share for share in shares]
        starts = [start for start in starts if np.isfinite(mesh.linearise(start).amounts[0])]
        if not starts:
            raise SimulationError(f"The model and its cost could not be run from any start. {mesh.failure}")
        if not self.problem.restrictions:
            return [minimise_cost(mesh, bounds, start, _ROUGH) for start in starts]
        within = self._within_restrictions(bounds, starts)  # first, as SLSQP is slow to give up on the impossible
        found = [minimise_cost(mesh, bounds, start, _ROUGH) for start in starts if within.transcription is mesh]
        feasible = [candidate for candidate in found if candidate.is_feasible]
        return feasible or [_better(minimise_cost(within.transcription, bounds, within.levels, _ROUGH), within)]

    def _within_restrictions(self, bounds: np.ndarray, starts: list[np.ndarray]) -> Candidate:
        """Controls that keep the restrictions, which are met one by one. One that cannot be is refused."""
        mesh, restrictions = self._first_mesh, self.problem.restrictions
        for position, restriction in enumerate(restrictions):
            found = []
            for start in starts:
                found.append(minimise_restricted(mesh, bounds, start, position, _ROUGH / 100))
                if all(_keeps(found[-1], kept) for kept in range(position + 1)):
                    break
            best = min(found, key=lambda candidate: _rank(candidate, position))
            change = np.inf
            while not _keeps(best, position) and len(mesh.knots) < _MOST_INTERVALS / 4:
                if change <= 10 * SETTLED * abs(best.greatest(position)):
                    break
                mesh, start = _refined(best, 2)
                coarse, best = best, minimise_restricted(mesh, bounds, start, position, _ROUGH / 100)
                change = abs(best.greatest(position) - coarse.greatest(position))
            if not _keeps(best, position):
                others = listed(earlier.subject for earlier in restrictions[:position])
                raise ImpossibleError(
                    f"No controls were found that keep {restriction.subject} at or below {restriction.greatest:.6g}. "
                    f"The least that can be reached is {best.greatest(position):.5g}"
                    + (f", with {others} held as asked" if others else "")
                    + f". Raise the {'budget' if restriction.is_budget else 'limit'}, or widen the controls' bounds."
                )
            starts = [best.levels, *(start for start in starts if start.shape == best.levels.shape)]
        return best


def _keeps(candidate: Candidate, position: int) -> bool:
    greatest = candidate.transcription.problem.restrictions[position].greatest
    return candidate.greatest(position) <= greatest + FEASIBLE * (abs(greatest) or 1)


def _rank(candidate: Candidate, position: int) -> tuple[bool, float]:
    """Those that keep the earlier restrictions come first, and then the least."""
    breaks_earlier = not all(_keeps(candidate, earlier) for earlier in range(position))
    return breaks_earlier, np.nan_to_num(candidate.greatest(position), nan=np.inf)


def _better(new: Candidate, old: Candidate) -> Candidate:
    return new if new.is_feasible and new.cost <= old.cost + _ROUGH * abs(old.cost) else old


def _refined(candidate: Candidate, pieces: int | np.ndarray) -> tuple[Transcription, np.ndarray]:
    """A finer mesh, and the same controls on it."""
    old = candidate.transcription
    knots = subdivided(old.knots, pieces)
    return Transcription(old.problem, knots), interpolated(old.knots, candidate.levels, knots)


def _first_knots(problem: ControlProblem) -> np.ndarray:
    """Nearly even knots, among which are the times of pulses and, unless they are many, of the schedules' changes."""
    structure, horizon = problem.system.structure, problem.horizon

    def within(moments: Iterable[float | sympy.Expr]) -> set[float]:
        times = (problem.system.number(sympy.S(moment), "Optimal control") for moment in moments)
        return {time for time in times if 0 < time < horizon}

    changes = within(moment for schedule in structure.schedules.values() for moment in schedule.breakpoints)
    pulses = within(moment for pulse in structure.pulses for moment in pulse.times)
    fixed = np.array(sorted({0.0, horizon, *pulses, *(changes if len(changes) <= _FIRST_INTERVALS else ())}))
    return subdivided(fixed, np.ceil(np.diff(fixed) / horizon * _FIRST_INTERVALS - 1e-9).clip(1).astype(int))


def _pieces(residuals: Residuals, target: float, most: int) -> np.ndarray:
    """Into how many pieces to cut each interval, for a gap of `target` on at most `most` intervals."""
    roots = np.nan_to_num(residuals.gaps) ** 0.25
    # Cutting in p divides a gap by p⁴ where the control is smooth, by p³ at a kink and by p² at a jump. With the
    # middle power, these are the fewest pieces that bring the sum to the target.
    pieces = np.round(roots * np.cbrt(roots.sum() / target) + 0.25) if target > 0 else np.ones(len(roots))
    pieces[roots.argmax()] = max(pieces[roots.argmax()], 2)
    cuts = np.maximum(pieces, np.ceil(np.cbrt(residuals.overruns / OVERRUN))).clip(1, _MOST_PIECES) - 1
    room = min(most - len(cuts), _GROWTH * len(cuts))
    return 1 + np.floor(cuts * min(1, room / cuts.sum()) + 0.25).clip(0).astype(int)
