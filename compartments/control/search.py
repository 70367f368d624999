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
OVERRUN = 5e-5  # the share by which a limit may be passed between the times at which it is imposed
_FIRST_INTERVALS, _MOST_INTERVALS, _MOST_MESHES, _MOST_PIECES = 20, 400, 9, 6
_ROUGH, _PRECISE = 1e-6, 1e-11  # the optimisers' tolerances, for the starts and afterwards
# Each start is a straight line from one share of every control's range to another.
_STARTS = ((0.5, 0.5), (0.05, 0.05), (0.95, 0.95), (0.95, 0.05), (0.05, 0.95))
_DISTINCT = 1e-3  # starts whose costs differ by more than this share have found different minima
_SHARP_BEND = 0.02  # how far a level may be from the line through its neighbours, as a share of the control's range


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
        idle_cost = self._first_mesh.linearise(np.outer(self.idle_levels, np.ones(len(self._first_mesh.knots))))
        change = np.inf
        for mesh in range(1, _MOST_MESHES + 1):
            residuals = self._hamiltonian.residuals(best, bounds)
            # Where control saves little, the cost must be finer than that saving for the controls to be right.
            scale = np.fmin(abs(best.cost), max(abs(idle_cost.amounts[0] - best.cost), abs(best.cost) / 100))
            pieces = _pieces(best, residuals, bounds, SETTLED * scale)
            has_settled = change <= SETTLED * scale and residuals.overruns.max() <= OVERRUN
            if has_settled or pieces.max() == 1:
                break
            if mesh == _MOST_MESHES or pieces.sum() > _MOST_INTERVALS:
                if change > 10 * SETTLED * abs(best.cost):
                    notes.append(f"The cost had not settled on {len(pieces)} intervals: it last moved by {change:.2g}.")
                break
            finer = self._on_finer_mesh(best, pieces, bounds)
            if not finer.is_feasible:
                notes.append("No controls on a finer mesh were found to keep the restrictions, so the cost is rough.")
                break
            best, change = finer, abs(finer.cost - best.cost)
        return Found(best, residuals, tuple(notes))

    def _on_finer_mesh(self, coarse: Candidate, pieces: np.ndarray, bounds: np.ndarray) -> Candidate:
        mesh, start = _refined(coarse, pieces)
        found = minimise_cost(mesh, bounds, start, _PRECISE)
        return found if found.is_feasible else minimise_cost(mesh, bounds, found.levels, _ROUGH / 100)

    def _from_each_start(self, bounds: np.ndarray) -> list[Candidate]:
        """The feasible local minima. There is at least one."""
        mesh = self._first_mesh
        shares = [np.interp(mesh.knots, [0, self.problem.horizon], ends) for ends in _STARTS]
        starts = [bounds[:, :1] + np.diff(bounds) * share for share in shares]
        found = [minimise_cost(mesh, bounds, start, _ROUGH) for start in starts]
        if not any(np.isfinite(candidate.cost) for candidate in found):
            raise SimulationError(f"The model and its cost could not be run from any start. {mesh.failure}")
        if feasible := [candidate for candidate in found if candidate.is_feasible]:
            return feasible
        within = self._within_restrictions(bounds, starts)
        return [_better(minimise_cost(within.transcription, bounds, within.levels, _ROUGH), within)]

    def _within_restrictions(self, bounds: np.ndarray, starts: list[np.ndarray]) -> Candidate:
        """Controls that keep the restrictions, which are met one by one. One that cannot be is refused."""
        mesh, restrictions = self._first_mesh, self.problem.restrictions
        for position, restriction in enumerate(restrictions):
            found = [minimise_restricted(mesh, bounds, start, position, _ROUGH / 100) for start in starts]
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
            starts = [best.levels]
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


def _pieces(candidate: Candidate, residuals: Residuals, bounds: np.ndarray, tolerance: float) -> np.ndarray:
    """Into how many pieces to cut each interval."""
    gaps = np.nan_to_num(residuals.gaps)
    pieces = np.ones(len(gaps))
    if gaps.sum() > tolerance > 0:
        # Cutting in p divides a gap by p⁴ where the control is smooth, by p³ at a kink and by p² at a jump. With the
        # middle power, these are the fewest pieces that bring the sum to half the tolerance.
        roots = gaps**0.25
        pieces = np.round(roots * np.cbrt(2 * roots.sum() / tolerance) + 0.25)
        pieces[gaps.argmax()] = max(pieces[gaps.argmax()], 2)
    if candidate.multipliers[len(candidate.transcription.problem.budgets) :].any():
        # The gap says nothing where a limit binds, so the overruns and the controls' own bends decide there.
        pieces = np.maximum(pieces, np.ceil(np.cbrt(residuals.overruns / OVERRUN)))
        pieces = np.maximum(pieces, np.ceil(np.sqrt(_bends(candidate, bounds) / _SHARP_BEND)))
    return pieces.clip(1, _MOST_PIECES).astype(int)


def _bends(candidate: Candidate, bounds: np.ndarray) -> np.ndarray:
    """For each interval, the change of slope at its ends times its length, as a share of the control's range."""
    lengths, ranges = np.diff(candidate.transcription.knots), np.diff(bounds)
    slopes = np.diff(candidate.levels) / lengths / np.where(ranges > 0, ranges, 1)
    turns = np.pad(np.abs(np.diff(slopes)).max(axis=0), 1)
    return np.maximum(turns[:-1], turns[1:]) * lengths
