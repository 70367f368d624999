"""How many an epidemic infects in all, in a model where it ends for good."""

from dataclasses import dataclass

import numpy as np

from compartments.analysis.equilibria.equilibrium import ByName
from compartments.analysis.equilibria.persistence import irreversible, persistent
from compartments.analysis.r0.next_generation import linearise
from compartments.display.document import Aligned, Displayable, Document, Equation, Heading, Notation, Note, Paragraph
from compartments.display.formulas import escape_latex, latex, latex_number, number, text
from compartments.display.printing import table
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, listed
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_AT_REST = 1e-11  # a change below this share of all who were infected is none
_STARTED = 1e-3  # a change above this share of the first cases shows that they have begun to run their course
_RTOL, _ATOL, _MAX_STEPS = 1e-10, 1e-14, 50_000
_INSTEAD = "Count infections up to a chosen time with model.simulate(...)[Cumulative(flow)]"


@dataclass(frozen=True)
class _FinalSizeRelation:
    """ln(S(0)/S(∞)) = R·(1 - S(∞)/S(0)) + seed, where R is the reproduction number at the start."""

    susceptible: Compartment
    reproduction_number: float
    seed: float

    def equation(self) -> Equation:
        S = text(self.susceptible)
        first, last = (f"{latex(self.susceptible)}({moment})" for moment in ("0", r"\infty"))
        spread = rf"{latex_number(self.reproduction_number)} \left(1 - \frac{{{last}}}{{{first}}}\right)"
        return Equation(
            Notation(f"ln({S}(0)/{S}(∞))", rf"\ln\frac{{{first}}}{{{last}}}"),
            Notation(
                f"{number(self.reproduction_number)}·(1 - {S}(∞)/{S}(0)) + {number(self.seed)}",
                [spread, f"+ {latex_number(self.seed)}"],
            ),
        )


@dataclass(frozen=True, repr=False, eq=False)
class FinalSize(Displayable):
    """How many an epidemic infects in all: the result of `Model.final_size`.

    Attributes
    ----------
    infections : dict of str to float
        The new infections in each population, without those infected at the start.
    attack_rate : dict of str to float
        The same as a share of the population's initial size.
    state : dict of str to float
        Each compartment when the epidemic is over.

    Examples
    --------
    >>> from compartments import load
    >>> final = load("sir").final_size()
    >>> final.state["I"]
    0.0
    """

    infections: dict[str, float]
    attack_rate: dict[str, float]
    state: dict[str, float]
    _relation: _FinalSizeRelation | None
    _notes: list[str]

    def document(self) -> Document:
        percent = {name: 100 * share for name, share in self.attack_rate.items()}
        rows = [
            (f"{name}:", f"{number(count, 6)} new infections", f"{percent[name]:.4g}% of its initial size")
            for name, count in self.infections.items()
        ]
        counts = [
            Equation(
                Notation("", rf"\text{{infections in {escape_latex(name)}}}"),
                Notation("", rf"{latex_number(count, 6)}\ ({latex_number(percent[name])}\%)"),
                text=line,
            )
            for (name, count), line in zip(self.infections.items(), table(rows).split("\n"), strict=True)
        ]
        blocks = [Heading("Final size of the epidemic"), Aligned(counts, indent=2)]
        if self._relation:
            blocks += [Paragraph("It solves the final-size relation"), Aligned([self._relation.equation()], indent=2)]
        return Document(blocks, map(Note, self._notes))


def final_size(system: System) -> FinalSize:
    """Follow the epidemic from the initial state to its end."""
    system.require_support("The final size", fixes={Feature.PULSES: _INSTEAD})
    rhs, structure = RightHandSide(system, "The final size"), system.structure
    is_infection = np.array([structure.transfers[i].is_infection for i in rhs.terms.transfer], bool)
    _require_an_end(rhs, is_infection)
    homes = [structure.population_of[structure.compartments[i]].name for i in rhs.terms.target[is_infection]]
    names = [p.name for p in structure.populations if p.name in homes]
    counters = np.zeros((len(names), len(is_infection)))
    counters[[names.index(home) for home in homes], np.flatnonzero(is_infection)] = 1
    state, counts = _run_to_end(rhs, counters)

    sizes = {p.name: sum(rhs.initial[structure.index[c]] for c in p) for p in structure.populations}
    infections = dict(zip(names, map(float, counts), strict=True))
    attack_rate = {name: count / sizes[name] if sizes[name] else np.nan for name, count in infections.items()}
    relation, notes = _relation(rhs, is_infection, state), []
    if relation and relation.reproduction_number > 1:
        threshold = 1 - 1 / relation.reproduction_number
        notes.append(
            f"Infection starts to decline once {100 * threshold:.4g}% of those susceptible at the start "
            "have been infected: the herd-immunity threshold. The rest are the overshoot."
        )
    final: ByName[float] = ByName(zip((c.name for c in structure.compartments), map(float, state), strict=True))
    return FinalSize(infections, attack_rate, final, relation, notes)


def _require_an_end(rhs: RightHandSide, is_infection: np.ndarray) -> None:
    """Refuse a model in which no epidemic starts, or in which one need not end."""
    system = rhs.system
    if not is_infection.any() or not rhs.initial[rhs.infected].any():
        raise AnalysisError(
            f"No epidemic starts in {system.name!r}: that needs an Infection flow and someone infected at the start. "
            f"Give an initial value to one of {listed(system.structure.infected) or 'the infected compartments'}."
        )
    face = persistent(rhs)
    flowing = rhs.fluxes(face * rhs.scales(rhs.initial) * 0.37) != 0  # an arbitrary state, at which nothing cancels
    if (face & rhs.infected).any() and (is_infection & flowing & ~irreversible(rhs, face)).any():
        raise AnalysisError(
            f"Model {system.name!r} has no final size: births or loss of immunity replace those who can be infected, "
            f"so an epidemic need not end. {_INSTEAD}, or see model.endemic_equilibria()."
        )


def _run_to_end(rhs: RightHandSide, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state and the counts once the counts have stopped and the infected compartments have come to rest."""
    from compartments.simulation.solvers.lsoda import lsoda_steps

    matrix = np.concatenate([rhs.terms.stoichiometry, counters])
    size, seeded = rhs.size, rhs.initial[rhs.infected].sum()
    start = np.append(rhs.initial, np.zeros(len(counters)))
    monitored = np.append(rhs.infected, np.ones(len(counters), bool))
    atol = _ATOL * np.where(monitored, seeded, np.append(rhs.scales(rhs.initial), np.ones(len(counters))))

    def rates(state: np.ndarray) -> np.ndarray:
        return matrix @ rhs.fluxes(state[:size])

    def jacobian(state: np.ndarray) -> np.ndarray:
        return np.pad(matrix @ rhs.flux_jacobian(state[:size]), ((0, 0), (0, len(counters))))

    last_check, before = 0.0, start
    for moment, state in lsoda_steps(rates, jacobian, start, rtol=_RTOL, atol=atol, max_steps=_MAX_STEPS):
        if moment > 1.5 * last_check:
            ever_infected = seeded + state[size:].sum()
            # Rest is judged over a time long enough for the first cases to have run their course.
            if (
                np.abs(state - before)[monitored].max() < _AT_REST * ever_infected
                and np.abs(state - start)[monitored].max() > _STARTED * seeded
            ):
                extinct = np.append(rhs.infected, np.zeros(len(counters), bool)) & (state < 1e-9 * ever_infected)
                state = np.where(extinct, 0, np.maximum(state, 0))
                return state[:size], state[size:]
            last_check, before = moment, state
    if np.abs(state - start)[monitored].max() <= _STARTED * seeded and moment > 0:
        return np.maximum(state[:size], 0), np.maximum(state[size:], 0)
    raise AnalysisError(f"The epidemic in {rhs.system.name!r} had not ended by time {moment:.4g}. {_INSTEAD}.")


def _relation(rhs: RightHandSide, is_infection: np.ndarray, final: np.ndarray) -> _FinalSizeRelation | None:
    """The relation of Kermack and McKendrick, for one susceptible class, if the computed end satisfies it."""
    sources = set(rhs.terms.source[is_infection])
    if len(sources) > 1 or (source := sources.pop()) == rhs.size or not 0 < final[source] < rhs.initial[source]:
        return None
    healthy = rhs.initial * ~rhs.infected
    # The first cases are counted as removed, so that the population keeps its size.
    structure = rhs.system.structure
    removed = [structure.index[c] for c in structure.population_of[structure.compartments[source]] if not c.infected]
    if not (removed := [i for i in removed if i != source]):
        return None
    healthy[removed[-1]] += rhs.initial[rhs.infected].sum()
    matrices = linearise(structure, rhs.system.values, dict(zip(structure.compartments, healthy, strict=True)))
    F, V = matrices.F[0], matrices.V[0]
    if not np.isfinite(F + V).all() or np.linalg.matrix_rank(V) < len(V):
        return None
    K = F @ np.linalg.inv(V)
    reproduction, seed = np.trace(K), K.sum(axis=0) @ rhs.initial[rhs.infected] / rhs.initial[source]
    left = final[source] / rhs.initial[source]
    if not np.isclose(-np.log(left), reproduction * (1 - left) + seed, rtol=1e-6, atol=0):
        return None
    return _FinalSizeRelation(structure.compartments[source], float(reproduction), float(seed))
