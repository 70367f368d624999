"""Which transfers carry anyone, and which way, judged by their fluxes at arbitrary states."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.generic_values import generator
from compartments.analysis.equilibria.certificate import of_infected
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.numpy_backend import Numbers
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

# Flows are tried at a few states of ordinary size, and at others of every size, for those that wait for a threshold.
ORDINARY = 3
_SIZES = np.logspace(-9, 18, 28)
_TRIALS = ORDINARY + len(_SIZES)


@dataclass(frozen=True)
class FluxTrials:
    """A model's trials. If `general`, a parameter that is 0 or 1 is also tried at a value between the two."""

    structure: Structure
    values: Values
    initial: dict[Compartment, float]
    general: bool
    restored_transfers: tuple[Transfer, ...]  # these count as running, whatever the trials show

    @cached_property
    def _values(self) -> Values:
        if not self.general:
            return self.values
        rng = generator()
        trial = {p.name: self.values[p.name] for p in self.structure.inputs}
        ends = {name: np.resize([v, v, rng.uniform(0.1, 0.4)], _TRIALS) for name, v in trial.items() if v in (0, 1)}
        return {**self.values, **ends}

    @cached_property
    def _levels(self) -> dict[Compartment, np.ndarray]:
        rng, levels = generator(1), {}
        for c in self.structure.compartments:
            ordinary = rng.uniform(0.5, 1, ORDINARY) * (1e-3, abs(self.initial[c]) + 1, 1e-3)
            levels[c] = np.concatenate([ordinary, _SIZES * 10 ** rng.uniform(-2, 2, len(_SIZES))])
        return levels

    def evaluator(self, present: Iterable[Compartment], by: Iterable[Compartment] = ()) -> Evaluator:
        """An evaluator at arbitrary states in which only `present` hold anyone."""
        state: dict[sympy.Symbol, Numbers] = dict.fromkeys(self.structure.compartments, 0.0)
        state |= {c: self._levels[c] for c in present}
        season = generator(2).uniform(0, 1e5, _TRIALS) if self.structure.schedules else None
        return Evaluator(self.structure, self._values, state, by, season=season)

    def _fluxes(
        self, transfers: Iterable[Transfer], present: Iterable[Compartment]
    ) -> list[tuple[Transfer, np.ndarray]]:
        """Those of `transfers` that run while only `present` hold anyone, with their fluxes in the trials."""
        evaluate, found = self.evaluator(present), []
        for transfer in transfers:
            flux = np.broadcast_to(evaluate(transfer.flux), _TRIALS)
            ordinary, extreme = flux[:ORDINARY], flux[ORDINARY:]
            # An extreme state may overflow, or make round-off look like imported cases.
            flux = ordinary if of_infected(transfer) else np.concatenate([ordinary, extreme[np.isfinite(extreme)]])
            if flux.any() or any(transfer is restored for restored in self.restored_transfers):
                found.append((transfer, flux))
        return found

    def running(self, transfers: Iterable[Transfer], present: Iterable[Compartment]) -> list[Transfer]:
        """Those of `transfers` that run while only `present` hold anyone."""
        return [transfer for transfer, _ in self._fluxes(transfers, present)]

    def movements(
        self, transfers: Iterable[Transfer], present: Iterable[Compartment]
    ) -> list[tuple[Compartment | None, Compartment | None]]:
        """Where from and where to those transfers carry anyone. A negative flux runs backwards."""
        fluxes = self._fluxes(transfers, present)
        forwards = [(t.source, t.target) for t, flux in fluxes if not (flux <= 0).all()]
        return forwards + [(t.target, t.source) for t, flux in fluxes if (flux < 0).any()]
