"""Steady states of one block of the uninfected compartments, for many rows of numbers at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from compartments.algebra.generic_values import log_uniform
from compartments.analysis.equilibria.newton import exact_steps, newton
from compartments.analysis.equilibria.pseudo_transient import follow_flows
from compartments.analysis.equilibria.stability import spectral_abscissa, turned, without_round_off
from compartments.equations.evaluation import Evaluator, Values, rows_of
from compartments.equations.numpy_backend import Numbers
from compartments.equations.stacks import eigenvalues
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

_STEPS, _STEPS_NEARBY = 60, 25  # of Newton's method, from anywhere and from a state at other values
_NOTHING = 1e-25  # a level below this is 0
_BOUNDLESS = 1e60  # a level at which Newton's method is given up
_FAR = 1e8  # a factor of growth that is taken to have no limit
_MANY = 40  # members, past which each starting point is expensive


@dataclass(frozen=True)
class ConservedSum:
    """A sum of compartments whose amount selects one point on a line of equilibria."""

    members: tuple[Compartment, ...]
    amount: sympy.Expr  # here a compartment stands for its initial value
    formula: sympy.Expr  # the same, as formulas give it
    forced: bool = False  # whether it is held there against the flows
    is_law: bool = False  # whether `amount` is a conservation law of the whole model, which other values may break


@dataclass(frozen=True)
class UninfectedBlock:
    """Compartments that must be solved together, with the transfers that move them when there is no infection."""

    members: tuple[Compartment, ...]
    groups: tuple[tuple[Compartment, ...], ...]  # those that transfers join
    transfers: tuple[Transfer, ...]
    conserved: tuple[ConservedSum, ...] = ()
    linear: bool = False
    smooth: bool = True  # whether its fluxes are free of kinks and jumps
    by_run: bool = False  # whether it could rest in many places, so that its state is where its run ends


class SteadyState(NamedTuple):
    """The levels of a block's members at a steady state, and whether it is stable while infection is absent."""

    levels: np.ndarray
    stable: bool
    oscillates: bool = False  # whether it is unstable only to oscillations, as inside a limit cycle


class Classification(NamedTuple):
    """For each row: whether it is a non-negative steady state, and if so, of which kind."""

    steady: np.ndarray
    stable: np.ndarray
    oscillates: np.ndarray


class Search(NamedTuple):
    """The steady states that were found, the largest first, and whether the initial state grows past them all."""

    states: list[SteadyState]
    escapes: bool = False

    @property
    def stable(self) -> list[SteadyState]:
        return [state for state in self.states if state.stable]


def same_levels(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether states agree along the last axis, each compartment on its own scale."""
    larger = np.maximum(a, b)
    return (abs(a - b) <= 1e-6 * larger + 1e-15 * larger.max(axis=-1, keepdims=True)).all(axis=-1)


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

    def jacobian_inside(self, x: np.ndarray, season: Numbers | None = None) -> np.ndarray:
        """The Jacobian with a trace in each empty class, since a ratio such as F·M/(F + M) has no slope at zero."""
        return self.rates(np.maximum(x, _NOTHING), season)[1]

    def constraints(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The conserved sums, as a matrix of ones and zeros, and their amounts in each row."""
        kept, members = self.block.conserved, self.block.members
        initial = Evaluator(self.structure, self.values, {})
        sums = np.array([[c in k.members for c in members] for k in kept], float).reshape(len(kept), len(members))
        amounts = np.array([np.broadcast_to(initial(k.amount), rows) for k in kept]).reshape(len(kept), rows)
        return sums, amounts.T

    def rows(self, chosen: np.ndarray) -> "BlockEquations":
        """The same equations for some of the rows of numbers."""
        values, others = self._arrays
        if not values and not others:
            return self
        return replace(
            self, values={**self.values, **rows_of(values, chosen)}, others={**self.others, **rows_of(others, chosen)}
        )

    @cached_property
    def _arrays(self) -> tuple[Values, Mapping[Compartment, Numbers]]:
        """The values and the other compartments that differ from row to row."""
        values = {name: value for name, value in self.values.items() if np.ndim(value)}
        return values, {c: level for c, level in self.others.items() if np.ndim(level)}

    @cached_property
    def _free(self) -> np.ndarray:
        """Which members move with the flows, rather than being held by at=."""
        forced = {c for kept in self.block.conserved if kept.forced for c in kept.members}
        return np.array([c not in forced for c in self.block.members])

    def _linearise(
        self, x: np.ndarray, sums: np.ndarray, amounts: np.ndarray, lengths: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and matrices of a Newton step, or of implicit Euler steps of these `lengths`."""
        size = x.shape[1]
        rates, jacobian, _ = self.rates(x)
        if lengths is not None:
            fastest = np.maximum(abs(np.einsum("rii->ri", jacobian)), abs(rates) / x).max(axis=1)
            jacobian -= (fastest / lengths)[:, None, None] * np.eye(size)
        levels = np.ones_like(x) if self.block.linear else np.maximum(x, _NOTHING)
        # Bordering the Jacobian with the conserved sums removes the singularity that they cause.
        matrix = np.zeros((len(x), size + len(sums), size + len(sums)))
        matrix[:, :size, :size], matrix[:, size:, :size] = jacobian, sums
        matrix[:, :size, size:] = levels[:, :, None] * sums.T
        residuals = np.concatenate([rates, x @ sums.T - amounts], axis=1)
        # Each equation is put on its own scale, so that a rare class is as accurate as a common one.
        scales = (abs(matrix[:, :, :size]) @ levels[:, :, None])[:, :, 0]
        scales = np.where(scales > 0, scales, 1.0)
        return residuals / scales, matrix / scales[:, :, None]

    def solve(self, starts: np.ndarray, stretch: float = 1.0, steps: int = _STEPS) -> np.ndarray:
        """Where Newton's method leads from each row of `starts`. `classify` says whether that is a steady state.

        `stretch` multiplies the amount of the last conserved sum.
        """
        linear = self.block.linear
        sums, amounts = self.constraints(len(starts))
        amounts[:, -1:] *= stretch

        def linearise(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.rows(rows)._linearise(x, sums, amounts[rows])

        def safeguard(old: np.ndarray, new: np.ndarray, _: np.ndarray) -> np.ndarray:
            if linear:
                return np.where(abs(new) < np.maximum(1e-14 * abs(new).max(axis=1, keepdims=True), _NOTHING), 0, new)
            new = np.where(abs(new) < 1e-13 * old, 0, np.where(new < 0, old / 1000, new))
            return np.where(new < _NOTHING, 0, np.where(new > _BOUNDLESS, np.nan, new))

        def converged(old: np.ndarray, new: np.ndarray, _: np.ndarray) -> np.ndarray:
            return (abs(new - old) <= 1e-10 * abs(new)).all(axis=1)

        return newton(
            linearise, starts, max_steps=3 if linear else steps, converged=converged, safeguard=safeguard
        ).points

    @np.errstate(all="ignore")
    def flow(self, starts: np.ndarray) -> np.ndarray:
        """Roughly where the flows lead from each row of `starts`, once it is scaled to the conserved sums."""
        sums, amounts = self.constraints(len(starts))
        starts = np.maximum(starts, _NOTHING)
        starts = np.where(sums.any(axis=0), starts * (amounts / (starts @ sums.T) @ sums), starts)

        def euler_step(x: np.ndarray, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
            residuals, matrices = self.rows(rows)._linearise(x, sums, amounts[rows], lengths)
            return x - exact_steps(matrices, residuals)[:, : x.shape[1]]

        return follow_flows(euler_step, starts, _NOTHING)

    @np.errstate(all="ignore")
    def classify(self, x: np.ndarray, stretch: float = 1.0) -> Classification:
        """For each row, whether it is a non-negative steady state, as a limit from inside, and of which kind."""
        sums, amounts = self.constraints(len(x))
        amounts[:, -1:] *= stretch
        free = self._free
        # A share of an empty population is 0, but S/(S + I) is 1 as soon as anyone is there, so what counts at an
        # empty class is its neighbourhood. A sum that is conserved at 0 has none.
        empty = (x == 0) & ~((amounts == 0) @ sums > 0) & (not self.block.linear)
        rates, jacobian, turnover = self.rates(np.where(empty, _NOTHING, x))
        scale = turnover + (np.nan_to_num(abs(jacobian)) @ abs(x)[..., None])[..., 0]
        balanced = abs(rates) <= 1e-9 * scale
        if empty.any():
            nearer = self.rates(np.where(empty, _NOTHING**2, x))[0]
            balanced |= abs(nearer) <= 1e-2 * abs(rates)
            balanced |= empty & (nearer < 0) & (self.rates(x)[0] == 0)
        steady = balanced[:, free].all(axis=1) & (x >= 0).all(axis=1) & np.isfinite(x).all(axis=1)
        steady &= (abs(x @ sums.T - amounts) <= 1e-9 * abs(amounts)).all(axis=1)
        zeros = sum(not kept.forced for kept in self.block.conserved)
        if free.sum() <= zeros:
            return Classification(steady, steady, np.zeros_like(steady))
        if (corners := np.flatnonzero(steady & (empty.sum(axis=1) > 1))).size:
            jacobian[corners] = self.rows(corners)._along_invasion(x[corners], empty[corners], jacobian[corners])
        jacobian = jacobian[:, free][:, :, free]
        roots = without_round_off(eigenvalues(jacobian), abs(np.einsum("rii->ri", jacobian)).max(axis=1))
        if self.structure.order is not None:
            roots = turned(roots, np.reshape(Evaluator(self.structure, self.values, {})(self.structure.order), (-1, 1)))
        growing = roots.real > 0
        oscillates = steady & growing.any(axis=1) & ~(growing & (roots.imag == 0)).any(axis=1)
        return Classification(steady, steady & (spectral_abscissa(roots, zeros) < 0), oscillates)

    def _along_invasion(self, x: np.ndarray, empty: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian beside the empty classes, in the mix in which they grow. F·M/(F + M) depends on that mix."""
        for _ in range(8):
            among = np.clip(np.nan_to_num(jacobian), -_BOUNDLESS, _BOUNDLESS) * (empty[:, :, None] & empty[:, None, :])
            lowest = -2 * abs(among).sum(axis=(1, 2), keepdims=True)
            roots, vectors = np.linalg.eig(among + lowest * np.eye(x.shape[1]) * ~empty[:, None, :])
            mix = abs(vectors[np.arange(len(x)), :, roots.real.argmax(axis=1)])
            before, jacobian = jacobian, self.rates(np.where(empty, _NOTHING * (mix + 1e-6), x))[1]
            if not (abs(jacobian - before) > 1e-3 * abs(before) + 1e-9 * abs(lowest)).any():
                break
        return jacobian

    def search(self, start: np.ndarray) -> Search:
        """The steady states that the flows or Newton's method reach from `start`, and from other sizes and mixes."""
        size = len(start)
        if self.block.linear:
            starts = ends = np.zeros((1, size))
        else:
            if size > _MANY:
                others = np.outer([1e3], start)
            else:
                mixes = log_uniform(1e-4, 1e4, (16 if size > 1 else 0, size))
                sizes = np.outer(np.logspace(-9, 21, 41), start / start.max())
                others = np.vstack([sizes, mixes * start, mixes**3 * start])
            ends = self.flow(np.vstack([start, others]))
            starts = np.vstack([ends, start, others, np.zeros(size)])
        found = self._distinct(self.solve(starts), [])
        if not self.block.linear and 1 < size <= _MANY and found:
            # The states found so far show each compartment's own scale, which the initial values may not.
            typical = np.max([state.levels for state in found], axis=0)
            nearby = np.where(typical > 0, typical, start) * log_uniform(1e-3, 3, (16, size))
            found = self._distinct(self.solve(np.vstack([self.flow(nearby), nearby])), found)
        largest = np.max([start, *(state.levels for state in found)])
        return Search(sorted(found, key=lambda state: -state.levels.sum()), bool(ends[0].max() > _FAR * largest))

    def _distinct(self, x: np.ndarray, found: list[SteadyState]) -> list[SteadyState]:
        """`found`, and the other steady states among the rows of `x`."""
        kinds, found = self.classify(x), list(found)
        for row in np.flatnonzero(kinds.steady):
            if not any(same_levels(x[row], other.levels) for other in found):
                found.append(SteadyState(x[row], bool(kinds.stable[row]), bool(kinds.oscillates[row])))
        return found

    def follow(
        self, state: np.ndarray, stable: bool, wanted: np.ndarray, insist: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each `wanted` row of numbers, the steady state of the same kind as `state` or NaN, and whether it cycles.

        Unless asked to `insist`, it gives a row up on meeting a stable state of another kind.
        """
        result, cycles = np.full((len(wanted), len(state)), np.nan), np.zeros(len(wanted), bool)
        waiting = np.flatnonzero(wanted)
        # Newton's method finds a carrying capacity surely from above, but from below may fall to zero.
        attempts = [(0, False)] if self.block.linear else [(1, False), (30, False), (1, True)]
        for scale, by_flows in attempts:
            if not len(waiting):
                break
            equations, starts = self.rows(waiting), np.tile(scale * state, (len(waiting), 1))
            x = equations.solve(equations.flow(starts) if by_flows else starts, steps=_STEPS_NEARBY)
            kinds = equations.classify(x)
            good = kinds.steady & (kinds.stable == stable) & (self.block.linear | x[:, state > 0].all(axis=1))
            result[waiting[good]] = x[good]
            cycles[waiting] = kinds.oscillates & stable
            waiting = waiting[~(good | cycles[waiting] | (kinds.stable & (not insist)))]
        return result, cycles

    def has_rival(self, x: np.ndarray, starts: list[np.ndarray]) -> np.ndarray:
        """For each row, whether Newton's method leads from any of `starts` to a stable state other than `x`."""
        rivals, known = np.zeros(len(x), bool), np.flatnonzero(np.isfinite(x[:, 0]))
        if len(known):
            rows = np.tile(known, len(starts))
            equations = self.rows(rows)
            stacked = np.vstack([np.broadcast_to(start, x.shape)[known] for start in starts])
            found = equations.solve(stacked, steps=_STEPS_NEARBY)
            rivals[rows[equations.classify(found).stable & ~same_levels(found, x[rows])]] = True
        return rivals
