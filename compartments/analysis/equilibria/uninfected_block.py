"""Steady states of one block of the uninfected compartments, by Newton's method on many rows at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from compartments.algebra.generic_values import log_uniform
from compartments.analysis.equilibria.newton import newton
from compartments.analysis.equilibria.stability import spectral_abscissa, without_round_off
from compartments.equations.evaluation import Evaluator, Values, rows_of
from compartments.equations.numpy_backend import Numbers
from compartments.equations.stacks import eigenvalues
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

_STEPS = 120
_NOTHING = 1e-25  # a level below this is 0
_MANY = 40  # members, past which each starting point is expensive


@dataclass(frozen=True)
class ConservedSum:
    """A sum of compartments whose amount selects one point on a line of equilibria."""

    members: tuple[Compartment, ...]
    amount: sympy.Expr  # here a compartment stands for its initial value
    formula: sympy.Expr  # the same, as formulas give it
    forced: bool = False  # whether it is held there against the flows


@dataclass(frozen=True)
class UninfectedBlock:
    """Compartments that must be solved together, with the transfers that move them when there is no infection."""

    members: tuple[Compartment, ...]
    groups: tuple[tuple[Compartment, ...], ...]  # those that transfers join
    transfers: tuple[Transfer, ...]
    conserved: tuple[ConservedSum, ...] = ()
    linear: bool = False


class SteadyState(NamedTuple):
    """The levels of a block's members at a steady state, and whether it is stable while infection is absent."""

    levels: np.ndarray
    stable: bool


@dataclass(frozen=True)
class BlockEquations:
    """A block, with the numbers and the other compartments that it depends on."""

    structure: Structure
    block: UninfectedBlock
    values: Values
    others: Mapping[Compartment, Numbers]

    def rates(self, x: np.ndarray, season: Numbers | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each row of `x`: the rates of change, their Jacobian, and the turnover that they are the balance of."""
        place = {c: i for i, c in enumerate(self.block.members)}
        state = {**self.others, **{c: x[:, i] for c, i in place.items()}}
        evaluate = Evaluator(self.structure, self.values, state, place, season=season)
        rates, turnover, jacobian = np.zeros_like(x), np.zeros_like(x), np.zeros((*x.shape, len(place)))
        for transfer in self.block.transfers:
            flux, slopes = evaluate.dual(transfer.flux)
            for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                if end in place:
                    rates[:, place[end]] += sign * flux
                    turnover[:, place[end]] += abs(flux)
                    for c, slope in slopes.items():
                        jacobian[:, place[end], place[c]] += sign * slope
        return rates, jacobian, turnover

    def constraints(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The conserved sums, as a matrix of ones and zeros, and their amounts in each row."""
        kept, members = self.block.conserved, self.block.members
        initial = Evaluator(self.structure, self.values, {})
        sums = np.array([[c in k.members for c in members] for k in kept], float).reshape(len(kept), len(members))
        amounts = np.array([np.broadcast_to(initial(k.amount), rows) for k in kept]).reshape(len(kept), rows)
        return sums, amounts.T

    def rows(self, chosen: np.ndarray) -> "BlockEquations":
        """The same equations for some of the rows of numbers."""
        return BlockEquations(self.structure, self.block, rows_of(self.values, chosen), rows_of(self.others, chosen))

    def solve(self, starts: np.ndarray) -> np.ndarray:
        """Where Newton's method leads from each row of `starts`. `classify` says whether that is a steady state."""
        size, linear = starts.shape[1], self.block.linear
        sums, amounts = self.constraints(len(starts))

        def linearise(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates, jacobian, _ = self.rows(rows).rates(x)
            # Bordering the Jacobian with the conserved sums removes the singularity that they cause.
            matrix = np.zeros((len(x), size + len(sums), size + len(sums)))
            matrix[:, :size, :size], matrix[:, size:, :size], matrix[:, :size, size:] = jacobian, sums, sums.T
            return np.concatenate([rates, x @ sums.T - amounts[rows]], axis=1), matrix

        def safeguard(old: np.ndarray, new: np.ndarray, _: np.ndarray) -> np.ndarray:
            new = new if linear else np.where(new < 0, old / 1000, new)
            return np.where(abs(new) < np.maximum(1e-14 * abs(new).max(axis=1, keepdims=True), _NOTHING), 0, new)

        def converged(old: np.ndarray, new: np.ndarray, _: np.ndarray) -> np.ndarray:
            return (abs(new - old) <= 1e-12 * abs(new)).all(axis=1)

        return newton(
            linearise, starts, max_steps=3 if linear else _STEPS, converged=converged, safeguard=safeguard
        ).points

    @np.errstate(all="ignore")
    def classify(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, whether it is a non-negative steady state, and whether it is stable."""
        sums, amounts = self.constraints(len(x))
        rates, jacobian, turnover = self.rates(x)
        forced = {c for kept in self.block.conserved if kept.forced for c in kept.members}
        free = np.array([c not in forced for c in self.block.members])
        scale = turnover + (np.nan_to_num(abs(jacobian)) @ abs(x)[..., None])[..., 0]
        steady = (abs(rates) <= 1e-9 * scale)[:, free].all(axis=1) & (x >= 0).all(axis=1) & np.isfinite(x).all(axis=1)
        steady &= (abs(x @ sums.T - amounts) <= 1e-9 * abs(amounts)).all(axis=1)
        if free.sum() <= len(sums) - len(forced):
            return steady, steady
        if (x == 0).any():  # a ratio such as F·M/(F + M) has its slope only beside zero
            jacobian = self.rates(np.maximum(x, _NOTHING))[1]
        jacobian = jacobian[:, free][:, :, free]
        roots = without_round_off(eigenvalues(jacobian), abs(np.einsum("rii->ri", jacobian)).max(axis=1))
        return steady, steady & (spectral_abscissa(roots, len(sums) - len(forced)) < 0)

    def search(self, start: np.ndarray) -> list[SteadyState]:
        """The steady states found from starting points of every size and mix, the largest first."""
        size = len(start)
        if self.block.linear:
            starts = np.zeros((1, size))
        elif size > _MANY:
            starts = np.outer([0, 1, 1e3], start)
        else:
            mixes = log_uniform(1e-4, 1e4, (24 if size > 1 else 0, size))
            starts = np.vstack([np.outer([0, *np.logspace(-9, 12, 64)], start / start.max()), mixes * start])
        x = self.solve(starts)
        found: list[SteadyState] = []
        for state, steady, stable in zip(x, *self.classify(x), strict=True):
            if steady and not any((abs(state - other) <= 1e-6 * other.max()).all() for other, _ in found):
                found.append(SteadyState(state, bool(stable)))
        return sorted(found, key=lambda each: -each.levels.sum())

    def follow(self, state: np.ndarray, stable: bool, rows: int) -> np.ndarray:
        """For each row of numbers, the steady state of the same kind as `state`, or NaN."""
        result = np.full((rows, len(state)), np.nan)
        waiting = np.arange(rows)
        # Newton's method finds a carrying capacity surely from above, but from below may fall to zero.
        for scale in (0,) if self.block.linear else (1, 4, 1e2, 1e6):
            equations = self.rows(waiting)
            x = equations.solve(np.tile(scale * state, (len(waiting), 1)))
            steady, holds = equations.classify(x)
            good = steady & (holds == stable)
            if not self.block.linear:
                good &= x[:, state > 0].all(axis=1)
            result[waiting[good]] = x[good]
            waiting = waiting[~good]
            if not len(waiting):
                break
        return result
