"""F, V and the spectral radius in numbers, with the conditions of van den Driessche and Watmough (2002)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compartments.algebra.digraph import adjacency, reachable, strong_components
from compartments.display.formulas import text
from compartments.equations.evaluation import Dual, Evaluator, Values, eigenvalues, solved
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

_ROUND_OFF = 1e-12


def infected_transfers(structure: Structure) -> list[Transfer]:
    """The transfers into or out of an infected compartment."""
    return [t for t in structure.transfers if any(end is not None and end.infected for end in (t.source, t.target))]


def contributions(transfer: Transfer) -> list[tuple[str, Compartment, int]]:
    """Where a transfer's derivatives go: the matrix ("F", "V", or "B" for infected births), the row, and the sign."""
    source, target, places = transfer.source, transfer.target, []
    if source is not None and source.infected:
        places.append(("V", source, 1))
    if target is not None and target.infected:
        places.append(("B" if source is None else "F", target, 1) if transfer.is_infection else ("V", target, -1))
    return places


class _Effective(Evaluator):
    """Linearises in the infected, but takes what multiplies them (S/N, a saturation) at its present value."""

    present: Evaluator

    def _factors(self, node: Any) -> list[Dual]:
        factors = super()._factors(node)
        vanishing = [bool(slopes) and not np.any(value) for value, slopes in factors]
        if not any(vanishing):
            return factors
        return [f if v else self.present.dual(part) for f, v, part in zip(factors, vanishing, node.args, strict=True)]


@dataclass(frozen=True)
class Linear:
    """F and V for each row of numbers. `births` is the part of F that is infected births."""

    infected: tuple[Compartment, ...]
    F: np.ndarray
    V: np.ndarray
    births: np.ndarray | None

    @cached_property
    def receiving(self) -> np.ndarray:
        """The positions of the compartments that new infections enter."""
        return np.flatnonzero((self.F != 0).any(axis=(0, 2)))

    @cached_property
    def _stays(self) -> tuple[np.ndarray, np.ndarray]:
        """The time spent in each compartment after entering each receiving one, and whether the conditions hold."""
        rows, size, _ = self.V.shape
        sides = np.concatenate([np.eye(size)[:, self.receiving], np.ones((size, 1))], axis=1)
        V, dead_ends = self.V.copy(), self.dead_ends
        V[:, dead_ends], V[:, :, dead_ends] = 0, 0
        V[:, dead_ends, dead_ends] = 1
        stays = solved(V, np.broadcast_to(sides, (rows, *sides.shape)))
        # A matrix with no positive entry off its diagonal has eigenvalues with positive real parts
        # exactly if it takes some positive vector to a positive one.
        visits = stays[:, :, -1] * np.einsum("rii->ri", V)
        good = (stays[:, :, -1] > 0).all(axis=1) & (abs(visits) < 1e13).all(axis=1)
        return stays[:, :, :-1], good & ~self._misplaced().any(axis=(1, 2))

    @cached_property
    def dead_ends(self) -> list[int]:
        """The positions of the compartments that neither infect nor lead to one that does."""
        before = adjacency(_places((self.V != 0).any(axis=0)))
        leading = set(reachable(np.flatnonzero((self.F != 0).any(axis=(0, 1))).tolist(), before))
        return [i for i in range(len(self.infected)) if i not in leading]

    def _misplaced(self) -> np.ndarray:
        between = self.V * (1 - np.eye(len(self.infected)))
        F_floor, V_floor = (_ROUND_OFF * abs(M).max(axis=1, keepdims=True) for M in (self.F, self.V))
        return ~((-F_floor <= self.F) & (between <= V_floor) & np.isfinite(self.F + self.V))

    @cached_property
    def K(self) -> np.ndarray:
        """F V⁻¹ among the receiving compartments. It is NaN where a condition fails."""
        stays, good = self._stays
        return np.where(good[:, None, None], self.F[:, self.receiving] @ stays, np.nan)

    def dominant(self) -> set[Compartment]:
        """In the first row, the receiving compartments of those components of K that set its spectral radius."""
        K, least = self.K[:1], self.radius()[0] * (1 - 1e-9)
        parts = [part for part in _components(K) if spectral_radius(K[:, part][:, :, part])[0] >= least]
        return {self.infected[self.receiving[i]] for part in parts for i in part}

    def among(self, targets: Collection[Compartment]) -> np.ndarray:
        """Which of the receiving compartments are among `targets`."""
        return np.array([self.infected[i] in targets for i in self.receiving], bool)

    @np.errstate(all="ignore")
    def radius(self, targets: Collection[Compartment] | None = None) -> np.ndarray:
        """R0, or the type reproduction number of `targets` (Roberts and Heesterbeek 2003), for each row."""
        K, good = self.K, self._stays[1]
        if targets is None:
            return np.where(good, spectral_radius(K), np.nan)
        aimed = self.among(targets)
        others = K[:, ~aimed][:, :, ~aimed]
        through = solved(np.eye(others.shape[1]) - others, K[:, ~aimed][:, :, aimed])
        radius = spectral_radius(K[:, aimed][:, :, aimed] + K[:, aimed][:, :, ~aimed] @ through)
        return np.where(good, np.where(spectral_radius(others) >= 1, np.inf, radius), np.nan)

    @np.errstate(all="ignore")
    def require_conditions(self, structure: Structure) -> None:
        """Refuse the first row, naming the condition that it fails."""
        if self._stays[1][0]:
            return
        F, V = self.F[0], self.V[0]
        for i, j in np.argwhere(self._misplaced()[0])[:1]:
            i, j = (i, j) if np.isfinite(F + V).all() else np.argwhere(~np.isfinite(F + V))[-1]
            row, column = self.infected[i], self.infected[j]
            fluxes = [t for t in structure.transfers if row in (t.source, t.target)]
            flows = listed(f"{t.flow.label}" for t in fluxes if structure.expand(t.flux).has(column))
            if not np.isfinite(F[i, j] + V[i, j]):
                raise AnalysisError(
                    f"The flows of {row} ({flows}) have no finite slope in {column} at {column} = 0, so R0 is not "
                    "defined. Look for a power below 1 or a division by zero."
                )
            condition, fault = ("(A1)", "is negative") if F[i, j] < 0 else ("(A1) or (A2)", "runs backwards")
            raise AnalysisError(
                f"The flow into {row} that {column} causes ({flows}) {fault} near the disease-free equilibrium, so "
                f"condition {condition} of van den Driessche and Watmough fails. Look for a share above 1."
            )
        leading = [i for i in range(len(V)) if i not in self.dead_ends]
        loops = strong_components(leading, _places(V != 0))
        loop = min(loops, key=lambda part: np.linalg.eigvals(V[np.ix_(part, part)]).real.min())
        raise AnalysisError(
            f"Even without new infections {listed(text(self.infected[i]) for i in loop)} would never empty, so "
            "condition (A5) of van den Driessche and Watmough fails and R0 is not finite. Give the infected a way "
            "out, such as recovery or death, and declare every flow of new infections as an Infection."
        )


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """The largest modulus of an eigenvalue, for each matrix of a stack."""
    if not matrices.shape[1]:
        return np.zeros(len(matrices))
    # Equal roots of separate components make an eigenvalue defective, and then it loses half its digits.
    return np.max([_perron_root(matrices[:, part][:, :, part]) for part in _components(matrices)], axis=0)


@np.errstate(all="ignore")
def _perron_root(matrices: np.ndarray) -> np.ndarray:
    """For large matrices the power method is far quicker, and the Collatz-Wielandt bounds say when it is exact."""
    roots, x = np.full(len(matrices), np.nan), np.ones(matrices.shape[:2])
    for _ in range(200 if matrices.shape[1] > 24 else 0):
        image = np.einsum("rij,rj->ri", matrices, x)
        low, high = (image / x).min(axis=1), (image / x).max(axis=1)
        roots = np.where(high - low <= 1e-14 * high, high, np.nan)
        if not np.isnan(roots).any():
            return roots
        x = image / image.sum(axis=1, keepdims=True) + 0.2 * x / x.sum(axis=1, keepdims=True)
    open_ = np.isnan(roots)
    roots[open_] = abs(eigenvalues(matrices[open_])).max(axis=1)
    return roots


def _components(matrices: np.ndarray) -> list[list[int]]:
    return strong_components(range(matrices.shape[1]), _places((matrices != 0).any(axis=0)))


def _places(pattern: np.ndarray) -> list[tuple[int, int]]:
    return [(i, j) for i, j in np.argwhere(pattern).tolist()]


def linearise(
    structure: Structure, values: Values, state: Mapping[Compartment, Any], rows: int, **times: Any
) -> Linear:
    """F and V at a state. If any are infected in it, they are those of the effective reproduction number."""
    infected = structure.infected
    if not any(transfer.is_infection for transfer in structure.transfers):
        raise AnalysisError(
            "The model has no Infection, so it has no reproduction number. Declare the flow of new infections "
            "with Infection(...), and mark the compartments that carry it with infected=True."
        )
    cleared = {**state, **dict.fromkeys(infected, 0.0)}
    evaluate = Evaluator(structure, values, cleared, infected, **times)
    if any(np.any(state[c]) for c in infected):
        evaluate = _Effective(structure, values, cleared, infected, **times)
        evaluate.present = Evaluator(structure, values, state, **times)
    place = {c: i for i, c in enumerate(infected)}
    matrices = {name: np.zeros((len(place), len(place), rows)) for name in "FV"}
    with np.errstate(all="ignore"):
        for transfer in infected_transfers(structure):
            slopes = evaluate.dual(transfer.flux)[1]
            for name, row, sign in contributions(transfer):
                if name not in matrices:
                    matrices[name] = np.zeros_like(matrices["F"])
                for column, slope in slopes.items():
                    matrices[name][place[row], place[column]] += sign * slope
    F, V, births = (np.moveaxis(matrices[name], 2, 0) if name in matrices else None for name in "FVB")
    assert F is not None and V is not None
    return Linear(infected, F if births is None else F + births, V, births)
