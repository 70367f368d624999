"""The next-generation matrix of van den Driessche and Watmough (2002), and the conditions under which it holds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.digraph import adjacency, reachable, strong_components
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import Shorthand
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution, disease_free
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.r0.perron import edges_of, irreducible_blocks, perron_root, perron_roots
from compartments.analysis.r0.sheet import Entries, Sheet
from compartments.analysis.r0.symbolic_matrices import (
    Row,
    SymbolicMatrices,
    contributions,
    infected_transfers,
    symbolic_matrices,
)
from compartments.display.document import Aligned, Display, Displayable, Document, Note, Paragraph
from compartments.display.formulas import text
from compartments.display.printing import Matrix
from compartments.equations.evaluation import Evaluator, Slopes, Values
from compartments.equations.numpy_backend import Numbers
from compartments.equations.stacks import solved
from compartments.errors import AnalysisError, listed
from compartments.structure.argument_types import State
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, System, Transfer

Levels = Mapping[Compartment, Numbers]
_ROUND_OFF = 1e-12  # relative to the largest entry of a column
SINGULAR = 1e13  # a condition number, or mean number of visits, beyond which V counts as singular
_TIE = 1e-9  # relative difference within which two blocks of K have the same spectral radius
_MOST_SHOWN = 12  # rows of a matrix that has numbers alone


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
        if not (self.F[0].any() or self.V[0].any()):
            raise AnalysisError(
                "At the time and values at which R0 is taken, nobody is infected and nobody recovers, so it has no "
                "value. If the flows are switched on later, take it at a time when they are on."
            )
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


def flux_slopes(
    structure: Structure, values: Values, state: Levels, **times: np.ndarray
) -> list[tuple[Transfer, Slopes]]:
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
    structure: Structure, values: Values, state: Levels, rows: int = 1, **times: np.ndarray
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


def meets_conditions(dfe_state: DiseaseFreeState) -> bool:
    """Whether R0 is defined at a disease-free state, as it should be where trial values stand in for missing ones."""
    if not any(transfer.is_infection for transfer in dfe_state.structure.transfers):
        return True
    return not np.isnan(linearise(dfe_state.structure, dfe_state.values, dfe_state.levels).reproduction_number()[0])


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The infected subsystem at the disease-free equilibrium: in numbers at once, and in symbols when first asked."""

    dfe: DiseaseFreeSolution
    numerical: NumericalMatrices

    @cached_property
    def _positions(self) -> list[int]:
        """A class that nobody leaves would make V singular. If it infects nobody, R0 does not depend on it."""
        V, dead_ends = self.numerical.V[0], self.numerical.dead_ends
        positions = [i for i in range(len(V)) if V[i, i] or i not in dead_ends]
        kept = V[np.ix_(positions, positions)]
        if dead_ends and np.linalg.cond(kept / np.diag(kept)) > SINGULAR:
            return [i for i in positions if i not in dead_ends]
        return positions

    @cached_property
    def infected(self) -> tuple[Compartment, ...]:
        """The compartments that have a row and a column in the matrices that are shown."""
        return tuple(self.numerical.infected[i] for i in self._positions)

    @cached_property
    def symbolic(self) -> SymbolicMatrices | None:
        """F and V in symbols, or None if the model is too large."""
        try:
            return symbolic_matrices(self.dfe, int(np.count_nonzero(self.numerical.F)))
        except TooLarge:
            return None

    @cached_property
    def rows(self) -> dict[str, dict[Compartment, Row] | None]:
        """F, V and K in the equilibrium's shorthands, or None for one that has no formula."""
        found = self.symbolic
        if found is None:
            return dict.fromkeys("FVK")
        try:
            return {"F": found.F, "V": found.V, "K": found.K}
        except TooLarge:
            return {"F": found.F, "V": found.V, "K": None}

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed of the equilibrium, and what was left out."""
        left_out = [c for c in self.numerical.infected if c not in self.infected]
        absorbing = f"{listed(left_out)}: marked infected, but never empties and infects nobody, so it is left out."
        return [*self.dfe.notes, absorbing] if left_out else self.dfe.notes

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """F and V at the model's values."""
        if self.dfe.missing:
            found = self.symbolic
            rows = [*found.F.values(), *found.V.values()] if found else []
            missing = {p for row in rows for entry in row.values() for p in self.dfe.missing_from(entry)}
            self.dfe.require("The next-generation matrix", missing if found else None)
        kept = np.ix_(self._positions, self._positions)
        return self.numerical.F[0][kept], self.numerical.V[0][kept]

    def entries(self, name: str) -> Entries:
        """The entries of F, V or K that are not zero: formulas, or else numbers."""
        rows = self.rows[name]
        if rows is None:
            F, V = self.arrays()
            return _nonzero(np.linalg.solve(V.T, F.T).T if name == "K" else {"F": F, "V": V}[name])
        return _by_position(rows, self.infected)

    def reduced_K(self) -> tuple[list[Compartment], Entries]:
        """The compartments that new infections enter, and K among them. The other rows of K are zero."""
        rows = self.rows["K"]
        if rows is None:
            self.dfe.require("The model is too large for formulas, so K")
            return self.numerical.entered, _nonzero(self.numerical.K[0])
        return list(rows), dict(sorted(_by_position(rows, rows).items()))

    def expand(self, entry: sympy.Expr) -> sympy.Expr:
        """An entry in the model's own symbols, with numbers for any part of the equilibrium that has no formula."""
        if entry.is_Float:
            return entry
        formulas = self.dfe.formulas
        entry = formulas.expand(entry)
        if entry.has(Shorthand):
            self.dfe.require("The disease-free equilibrium has no closed form, so the matrix")
        return entry.xreplace({part: sympy.Float(formulas.numbers[part]) for part in entry.atoms(Shorthand)})

    def can_show(self, name: str) -> bool:
        """Whether F, V or K has formulas, or is small enough to show in numbers."""
        return self.rows[name] is not None or len(self.infected) <= _MOST_SHOWN

    def show(self, sheet: Sheet, name: str) -> None:
        """Put F, V or K on a sheet, if it can be shown."""
        if self.can_show(name):
            sheet.matrix(name, self.infected, self.infected, self.entries(name))


def _nonzero(matrix: np.ndarray) -> Entries:
    return {(i, j): sympy.Float(matrix[i, j]) for i, j in edges_of(matrix != 0)}


def _by_position(rows: Mapping[Compartment, Row], kept: Collection[Compartment]) -> Entries:
    place = {c: i for i, c in enumerate(kept)}
    cells = ((i, j, entry) for i, row in rows.items() for j, entry in row.items())
    return {(place[i], place[j]): entry for i, j, entry in cells if entry != 0 and i in place and j in place}


def linearisation_at(dfe: DiseaseFreeSolution) -> Linearisation:
    """The linearisation at an equilibrium. It is refused if a condition of van den Driessche and Watmough fails."""
    numerical = linearise(dfe.system.structure, dfe.state.values, dfe.state.levels)
    try:
        numerical.require_conditions(dfe.system.structure)
    except AnalysisError as error:
        if not dfe.missing:
            raise
        names = listed(sorted(map(str, dfe.missing)))
        raise AnalysisError(f"{error} (Trial numbers stood in for {names}, which have no values.)") from None
    return Linearisation(dfe, numerical)


def linearisation_of(system: System, at: State | None) -> Linearisation:
    """The linearisation of a model. Its notes say how pulses and rates that change with time were taken."""
    system.require_support(
        "The next-generation matrix",
        Feature.TIME_VARYING_RATES,
        Feature.PULSES,
        Feature.TRIGGERS,
        Feature.FIXED_STAYS,
        Feature.FRACTIONAL_ORDER,
    )
    return linearisation_at(disease_free(system, at, admissible=meets_conditions))


class NextGeneration(Displayable):
    """F (new infections), V (transitions) and K = F V⁻¹ at the disease-free equilibrium, from `Model.next_generation`.

    The matrices hold formulas, or numbers where the model is too large for formulas.

    Attributes
    ----------
    infected : tuple of Compartment
        The compartment of each row and column.

    Examples
    --------
    >>> from compartments import load
    >>> load("sir").next_generation().K[0, 0]
    beta/gamma
    """

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation = linearisation
        self.infected: tuple[Compartment, ...] = linearisation.infected

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate F and V at the model's values.

        Returns
        -------
        F, V : numpy.ndarray
            Square arrays, in the order of `infected`.
        """
        return self._linearisation.arrays()

    def _matrix(self, name: str) -> Matrix:
        matrix = Matrix.zeros(len(self.infected))
        for position, entry in self._linearisation.entries(name).items():
            matrix[position] = self._linearisation.expand(entry)
        return matrix

    @cached_property
    def F(self) -> Matrix:
        """The rate at which one individual in the column's compartment makes new infections in the row's."""
        return self._matrix("F")

    @cached_property
    def V(self) -> Matrix:
        """The rates of leaving each infected compartment, less those of moving between them."""
        return self._matrix("V")

    @cached_property
    def K(self) -> Matrix:
        """F V⁻¹: the new infections in the row's compartment from one who enters the column's."""
        return self._matrix("K")

    def document(self) -> Document:
        linearisation = self._linearisation
        sheet = Sheet(linearisation.dfe)
        for name in "FVK":
            linearisation.show(sheet, name)
        sheet.define_shorthands()
        too_large = "The model is too large for formulas of any use, so numbers are given. See .F, .V and .K."
        return Document(
            Paragraph(f"Infected compartments: {listed(self.infected, 30)}"),
            Aligned(sheet.equations) if sheet.equations else Display("", "K = F V^{-1}"),
            map(Note, linearisation.notes),
            Note(too_large) if linearisation.rows["K"] is None else None,
        )


def next_generation(system: System, at: State | None = None) -> NextGeneration:
    """F, V and K at the disease-free equilibrium."""
    return NextGeneration(linearisation_of(system, at))
