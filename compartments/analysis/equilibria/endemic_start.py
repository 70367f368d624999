"""Starting from the stable endemic state, and finding it again for many rows of values at once.

The wide search finds the state for the model's own values. From there Newton's method solves log(gains) = log(losses)
for each row, and the implicit function theorem gives the state's derivatives.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy

from compartments.analysis.equilibria.endemic_search import find_endemic_states
from compartments.analysis.equilibria.newton import least_squares_steps, newton
from compartments.analysis.equilibria.stability import linear_stability, spectral_abscissa
from compartments.equations.evaluation import Dual, Evaluator, Values, rows_of
from compartments.equations.right_hand_side import FluxTerms, RightHandSide
from compartments.errors import AnalysisError, CompartmentsError
from compartments.structure.argument_types import Setting, SymbolOrName
from compartments.structure.assembly import with_values
from compartments.structure.clock import frozen_at_time_zero
from compartments.structure.features import Feature
from compartments.structure.system import System

_PURPOSE = "Starting at equilibrium"
_MOST_STEPS, _LONGEST_STEP = 80, 2.0  # of Newton's method, in logarithms
_FARTHEST = 30  # in logarithms from the model's own state. A level that strays further is dying out.
_MOST_ENTRIES = 2_000_000  # of the derivatives that are held at one time
_MOST_SEARCHES = 8  # wide ones, for one table of values
_BALANCED = 1e-9  # the largest log(gains / losses) of a steady state


def at_equilibrium(system: System) -> System:
    """`system` with its stable endemic state for initial values."""
    declared = system.as_declared
    declared.require_support(_PURPOSE, Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.RANDOM_WALKS)
    declared.require_values(_PURPOSE)
    start = _found(declared, frozen_at_time_zero(declared))
    levels = dict(zip(start.names, start.state[start.active].tolist(), strict=True))
    structure = declared.structure
    if not levels.keys().isdisjoint(c.name for c in structure.initial_formulas):  # whose parameters must stay
        formulas = {c: formula for c, formula in structure.initial_formulas.items() if c.name not in levels}
        structure = structure.cached("at equilibrium", lambda: replace(declared.structure, initial_formulas=formulas))
    return replace(declared, structure=structure, values={**declared.values, **levels}, equilibrium=start)


def _found(declared: System, frozen: System) -> "EndemicStart":
    """The one stable endemic state, by the wide search."""
    rhs, name = RightHandSide(frozen, _PURPOSE), declared.name
    roots = find_endemic_states(rhs)[0] if rhs.infected.any() else []
    stable = [root for root in roots if linear_stability(rhs, root.state).stable]
    if not stable:
        cause = (
            "Its endemic states are unstable, so start a run early enough for its cycles to settle"
            if roots
            else "Check that R0 is above 1, and that births or loss of immunity replace the susceptible"
        )
        raise AnalysisError(f"Model {name!r} has no stable endemic state to start from at these values. {cause}.")
    laws = rhs.conservation_laws(rhs.initial)
    if len(stable) > 1 or not stable[0].isolated or not np.isin(laws.round(9), (0, 1)).all():
        raise AnalysisError(
            f"Model {name!r} has several stable endemic states, and its initial values decide which is reached. "
            "Give one of model.endemic_equilibria() to with_values, or start a run early enough to settle."
        )
    return EndemicStart(declared, frozen, stable[0].state, rhs.active, laws.round())


@dataclass(frozen=True, eq=False)
class EndemicStart:
    """The `state` of a model whose rates are `frozen` as they are at time 0. Its totals are those `declared`."""

    declared: System
    frozen: System
    state: np.ndarray
    active: np.ndarray  # the other compartments only accumulate, and keep their initial values
    laws: np.ndarray  # the sums that are conserved
    others: list["EndemicStart"] = field(default_factory=list)  # met at other values, with other compartments empty

    @property
    def names(self) -> list[str]:
        return [c.name for c, is_set in zip(self.frozen.structure.compartments, self.active, strict=True) if is_set]

    def with_values(self, changes: Iterable[tuple[SymbolOrName, Setting]]) -> System:
        return at_equilibrium(with_values(self.declared, changes))

    @np.errstate(all="ignore")
    def levels(self, changes: Mapping[str, np.ndarray], rows: int, by: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The state as rows by `names`, and its derivatives. A row is NaN where no stable state was reached."""
        values = {**self.frozen.values, **changes}
        states, slopes = np.full((rows, len(self.state)), np.nan), np.zeros((rows, len(self.state), len(by)))
        step = max(1, _MOST_ENTRIES // (len(self._terms.formulas) * (len(self.state) + len(by))))

        def fill(start: EndemicStart, chosen: np.ndarray) -> np.ndarray:
            """Solve from one known state, and give the rows that may have a state with other compartments empty."""
            is_open = np.zeros(rows, bool)
            for chunk in (chosen[first : first + step] for first in range(0, len(chosen), step)):
                states[chunk], slopes[chunk], is_open[chunk] = start._solve(rows_of(values, chunk), len(chunk), by)
            return np.flatnonzero(is_open)

        remaining = np.arange(rows)
        for start in (self, *self.others):
            remaining = fill(start, remaining)
        for _ in range(_MOST_SEARCHES):
            if not len(remaining):
                break
            try:
                start = _found(self.declared, replace(self.frozen, values=rows_of(values, remaining[0])))
            except CompartmentsError:
                remaining = remaining[1:]
                continue
            if len(self.others) < _MOST_SEARCHES:
                self.others.append(start)
            remaining = fill(start, remaining)
        return states[:, self.active], slopes[:, self.active]

    @cached_property
    def _occupied(self) -> np.ndarray:
        return np.flatnonzero(self.state > 0)

    @property
    def _terms(self) -> FluxTerms:
        return RightHandSide(self.frozen, _PURPOSE).terms

    def _symbols(self, names: Sequence[str]) -> list[sympy.Symbol]:
        """A parameter that acts only after time 0 is not among the frozen model's."""
        return [self.frozen.structure.symbols.get(name, sympy.Symbol(name)) for name in names]

    def _states(self, logs: np.ndarray) -> np.ndarray:
        states = np.zeros((len(logs), len(self.state)))
        states[:, self._occupied] = np.exp(logs)
        return states

    def _fluxes(self, values: Values, states: np.ndarray, by: Sequence[str]) -> np.ndarray:
        """Rows by terms by: the flux, its derivative by each compartment, and then by each of `by`."""
        structure = self.frozen.structure
        symbols = [*structure.compartments, *self._symbols(by)]
        evaluate = Evaluator(structure, values, dict(zip(structure.compartments, states.T, strict=True)), symbols)
        return _stacked([evaluate.dual(term) for term in self._terms.formulas], symbols, len(states))

    def _totals(self, values: Values, rows: int, by: Sequence[str]) -> np.ndarray:
        """The conserved sums of the declared initial values, laid out as `_fluxes` are."""
        structure = self.frozen.structure
        symbols = self._symbols(by)
        evaluate = Evaluator(structure, values, {}, symbols)
        initial = [evaluate.dual(c) for c in structure.compartments]
        totals = self.laws @ _stacked(initial, [*structure.compartments, *symbols], rows)
        return totals[:, self._filled_laws]

    @cached_property
    def _filled_laws(self) -> np.ndarray:
        return self.laws @ self.state > 0

    def _balance(self, fluxes: np.ndarray, totals: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log(gains / losses) for each occupied compartment, and the like for each law, with the derivatives."""
        signs = self._terms.stoichiometry[self._occupied] * np.where(fluxes[:, None, :, 0] < 0, -1, 1)
        laws, sums = self.laws[self._filled_laws], np.zeros(totals.shape)
        sums[..., 0], sums[..., 1 : 1 + len(self.state)] = states @ laws.T, laws
        forward = fluxes * np.where(fluxes[..., :1] < 0, -1, 1)
        left = np.concatenate([(signs > 0) @ forward, sums], axis=1)
        right = np.concatenate([(signs < 0) @ forward, totals], axis=1)
        is_idle = (left[..., :1] == 0) & (right[..., :1] == 0)
        residuals = np.where(is_idle[..., 0], 0, np.log(left[..., 0] / right[..., 0]))
        return residuals, np.where(is_idle, 0, left[..., 1:] / left[..., :1] - right[..., 1:] / right[..., :1])

    def _solve(self, values: Values, rows: int, by: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states, their derivatives, and whether each row may have a state with other compartments empty."""
        occupied, size = self._occupied, len(self.state)
        centre, totals = np.log(self.state[occupied]), self._totals(values, rows, by)

        def linearise(logs: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = self._states(logs)
            fluxes = self._fluxes(rows_of(values, chosen), states, ())
            residuals, slopes = self._balance(fluxes, totals[chosen, :, : 1 + size], states)
            return residuals, slopes[..., occupied] * states[:, None, occupied]

        def safeguard(old: np.ndarray, new: np.ndarray, _: np.ndarray) -> np.ndarray:
            shrink = _LONGEST_STEP / np.maximum(abs(new - old).max(axis=1, keepdims=True), _LONGEST_STEP)
            return np.where(
                abs(old - centre).max(axis=1, keepdims=True) < _FARTHEST, old + (new - old) * shrink, np.nan
            )

        found = newton(
            linearise,
            np.tile(centre, (rows, 1)),
            max_steps=_MOST_STEPS,
            converged=lambda old, new, _: abs(new - old).max(axis=1) < 1e-7,
            solve=least_squares_steps,
            safeguard=safeguard,
        )
        states = self._states(np.where(found.converged[:, None], found.points, centre))
        fluxes = self._fluxes(values, states, by)
        residuals, slopes = self._balance(fluxes, totals, states)
        is_steady = found.converged & (abs(residuals).max(axis=1) < _BALANCED) & np.isfinite(slopes).all(axis=(1, 2))
        is_stable, is_invaded = self._stability(fluxes)
        good = np.flatnonzero(is_steady & is_stable & ~is_invaded)
        levels, derivatives = np.full((rows, size), np.nan), np.zeros((rows, size, len(by)))
        levels[good] = states[good]
        if by:
            in_logs = np.linalg.pinv(slopes[good][..., occupied] * states[good][:, None, occupied])
            changes = -in_logs @ slopes[good][..., size:]
            derivatives[np.ix_(good, occupied)] = states[good][:, occupied, None] * changes
        is_cut_off = np.isinf(residuals).any(axis=1)  # a flow that filled a compartment has stopped
        return levels, derivatives, is_cut_off | is_invaded

    def _stability(self, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each eigenvalue but those of the laws is negative, and whether the empty compartments would fill."""
        rates = np.nan_to_num(self._terms.stoichiometry @ fluxes[..., : 1 + len(self.state)], posinf=0, neginf=0)
        empty = self.active & (self.state == 0)
        of_all, of_empty = (np.linalg.eigvals(rates[:, part, 1:][..., part]) for part in (self.active, empty))
        is_invaded = (rates[:, empty, 0] > 0).any(axis=1) | (of_empty.real > 0).any(axis=1)
        return spectral_abscissa(of_all, len(self.laws)) < 0, is_invaded


def _stacked(duals: Sequence[Dual], symbols: Sequence[object], rows: int) -> np.ndarray:
    """Rows by expressions by: the value, and then its derivative by each symbol."""
    stack = np.zeros((rows, len(duals), 1 + len(symbols)))
    columns = {symbol: column for column, symbol in enumerate(symbols, 1)}
    for position, (value, slopes) in enumerate(duals):
        stack[:, position, 0] = value
        for symbol, slope in slopes.items():
            stack[:, position, columns[symbol]] = slope
    return stack
