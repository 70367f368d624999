"""F, V and the reproduction number in numbers, with the conditions of van den Driessche and Watmough (2002)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compartments.algebra.digraph import adjacency, reachable, strong_components
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.r0.perron import edges_of, irreducible_blocks, perron_root, perron_roots
from compartments.display.formulas import text
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.stacks import solved
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

_ROUND_OFF = 1e-12  # relative to the largest entry of a column
SINGULAR = 1e13  # a condition number, or mean number of visits, beyond which V counts as singular
_TIE = 1e-9  # relative difference within which two blocks of K have the same spectral radius


def infected_transfers(structure: Structure) -> list[Transfer]:
    """The transfers into or out of an infected compartment."""
    return [t for t in structure.transfers if any(end is not None and end.infected for end in (t.source, t.target))]


def contributions(transfer: Transfer) -> list[tuple[str, Compartment, int]]:
    """Where a transfer's derivatives go: the matrix ("F", "V" or "births"), the row and the sign."""
    source, target, places = transfer.source, transfer.target, []
    if source is not None and source.infected:
        places.append(("V", source, 1))
    if target is not None and target.infected:
        places.append(("F", target, 1) if transfer.is_infection else ("V", target, -1))
        if transfer.is_infection and source is None:
            places.append(("births", target, 1))
    return places


@dataclass(frozen=True)
class NumericalMatrices:
    """F and V as stacks of arrays, one for each set of values. `births` is the part of F that is infected births."""

    infected: tuple[Compartment, ...]
    F: np.ndarray
    V: np.ndarray
    births: np.ndarray | None

    @cached_property
    def receiving(self) -> np.ndarray:
        """The positions of the compartments that new infections enter."""
        return np.flatnonzero((self.F != 0).any(axis=(0, 2)))

    @cached_property
    def entered(self) -> list[Compartment]:
        """The compartments that new infections enter: the rows and columns of K."""
        return [self.infected[i] for i in self.receiving]

    @cached_property
    def _sojourn_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The time spent in each compartment after entering each receiving one, and whether the conditions hold."""
        rows, size, _ = self.V.shape
        sides = np.concatenate([np.eye(size)[:, self.receiving], np.ones((size, 1))], axis=1)
        V, dead_ends = self.V.copy(), self.dead_ends
        V[:, dead_ends], V[:, :, dead_ends] = 0, 0
        V[:, dead_ends, dead_ends] = 1
        times = solved(V, np.broadcast_to(sides, (rows, *sides.shape)))
        # A matrix with no positive entry off its diagonal has eigenvalues with positive real parts
        # exactly if it takes some positive vector to a positive one.
        visits = times[:, :, -1] * np.einsum("rii->ri", V)
        valid = (times[:, :, -1] > 0).all(axis=1) & (abs(visits) < SINGULAR).all(axis=1)
        return times[:, :, :-1], valid & ~self.sign_faults().any(axis=(1, 2))

    @cached_property
    def dead_ends(self) -> list[int]:
        """The positions of the compartments that neither infect nor lead to one that does."""
        before = adjacency(edges_of((self.V != 0).any(axis=0)))
        leading = set(reachable(np.flatnonzero((self.F != 0).any(axis=(0, 1))).tolist(), before))
        return [i for i in range(len(self.infected)) if i not in leading]

    def sign_faults(self) -> np.ndarray:
        """The entries that are not finite, or negative in F, or positive off the diagonal of V."""
        off_diagonal = self.V * (1 - np.eye(len(self.infected)))
        F_floor, V_floor = (_ROUND_OFF * abs(M).max(axis=1, keepdims=True) for M in (self.F, self.V))
        return ~((-F_floor <= self.F) & (off_diagonal <= V_floor) & np.isfinite(self.F + self.V))

    @cached_property
    def K(self) -> np.ndarray:
        """F V⁻¹ among the receiving compartments. It is NaN where a condition fails."""
        times, valid = self._sojourn_times
        return np.where(valid[:, None, None], self.F[:, self.receiving] @ times, np.nan)

    def dominant(self) -> set[Compartment]:
        """In the first row, the receiving compartments of those components of K that set its spectral radius."""
        K, least = self.K[0], self.reproduction_number()[0] * (1 - _TIE)
        blocks = [block for block in irreducible_blocks(self.K[:1]) if perron_root(K[np.ix_(block, block)]) >= least]
        return {self.entered[i] for block in blocks for i in block}

    @np.errstate(all="ignore")
    def reproduction_number(self, targets: Collection[Compartment] | None = None) -> np.ndarray:
        """R0, or the type reproduction number of `targets` (Roberts and Heesterbeek 2003), for each row."""
        K, valid = self.K, self._sojourn_times[1]
        if targets is None:
            return np.where(valid, perron_roots(K), np.nan)
        targeted = np.array([c in targets for c in self.entered], bool)
        others = K[:, ~targeted][:, :, ~targeted]
        via_others = solved(np.eye(others.shape[1]) - others, K[:, ~targeted][:, :, targeted])
        radius = perron_roots(K[:, targeted][:, :, targeted] + K[:, targeted][:, :, ~targeted] @ via_others)
        return np.where(valid, np.where(perron_roots(others) >= 1, np.inf, radius), np.nan)

    @np.errstate(all="ignore")
    def require_conditions(self, structure: Structure) -> None:
        """Refuse the first row, naming the condition that it fails."""
        if self._sojourn_times[1][0]:
            return
        F, V = self.F[0], self.V[0]
        if (faults := self.sign_faults()[0]).any():
            i, j = np.argwhere(faults)[0] if np.isfinite(F + V).all() else np.argwhere(~np.isfinite(F + V))[-1]
            row, column = self.infected[i], self.infected[j]
            fluxes = [t for t in structure.transfers if row in (t.source, t.target)]
            flows = listed(t.flow.label for t in fluxes if structure.expand(t.flux).has(column))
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
        loops = strong_components(leading, edges_of(V != 0))
        loop = min(loops, key=lambda part: np.linalg.eigvals(V[np.ix_(part, part)]).real.min())
        raise AnalysisError(
            f"Even without new infections {listed(text(self.infected[i]) for i in loop)} would never empty, so "
            "condition (A5) of van den Driessche and Watmough fails and R0 is not finite. Give the infected a way "
            "out, such as recovery or death, and declare every flow of new infections as an Infection."
        )

    radius = reproduction_number  # TRANSITION


def flux_slopes(
    structure: Structure, values: Values, state: Mapping[Compartment, Any], **times: np.ndarray
) -> list[tuple[Transfer, dict[Compartment, Any]]]:
    """Each transfer of the infected, with the derivatives of its flux by the infected compartments at zero.

    `times` are the `clock` and `season` of the Evaluator.
    """
    infected = structure.infected
    cleared = {**state, **dict.fromkeys(infected, 0.0)}
    evaluate = Evaluator(structure, values, cleared, infected, **times)
    if any(np.any(state[c]) for c in infected):
        evaluate = evaluate.with_coefficients_at(state)
    return [(transfer, evaluate.dual(transfer.flux)[1]) for transfer in infected_transfers(structure)]


@np.errstate(all="ignore")
def linearise(
    structure: Structure, values: Values, state: Mapping[Compartment, Any], rows: int = 1, **times: np.ndarray
) -> NumericalMatrices:
    """F and V at a state. If any are infected in it, they are those of the effective reproduction number."""
    infections = [transfer for transfer in structure.transfers if transfer.is_infection]
    if not infections:
        raise AnalysisError(
            "The model has no Infection, so it has no reproduction number. Declare the flow of new infections "
            "with Infection(...), and mark the compartments that carry it with infected=True."
        )
    position = {c: i for i, c in enumerate(structure.infected)}
    names = ["F", "V", "births"] if any(transfer.source is None for transfer in infections) else ["F", "V"]
    matrices = {name: np.zeros((len(position), len(position), rows)) for name in names}
    for transfer, slopes in flux_slopes(structure, values, state, **times):
        for name, row, sign in contributions(transfer):
            for column, slope in slopes.items():
                matrices[name][position[row], position[column]] += sign * slope
    stacks = {name: np.moveaxis(matrix, 2, 0) for name, matrix in matrices.items()}
    return NumericalMatrices(structure.infected, stacks["F"], stacks["V"], stacks.get("births"))


def meets_conditions(rest: DiseaseFreeState) -> bool:
    """Whether R0 is defined at a disease-free state, as it should be where trial values stand in for missing ones."""
    if not any(transfer.is_infection for transfer in rest.structure.transfers):
        return True
    return not np.isnan(linearise(rest.structure, rest.values, rest.levels).reproduction_number()[0])
