"""How many an epidemic infects in all, in a model where it ends for good."""

from dataclasses import dataclass

import numpy as np

from compartments.analysis.dynamics.orbit import orbit
from compartments.analysis.equilibria.equilibrium import ByName
from compartments.analysis.equilibria.persistence import lasting, one_way
from compartments.analysis.wording import Captioned
from compartments.display.formulas import escape_latex, latex, latex_number, number, text
from compartments.display.printing import aligned, table
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_INSTEAD = "Count infections up to a chosen time with model.simulate(...)[Cumulative(flow)]"


@dataclass(frozen=True)
class _Relation:
    """ln(S(0)/S(∞)) = number·(1 - S(∞)/S(0)) + seed, where `number` is the reproduction number at the start."""

    susceptible: Compartment
    number: float
    seed: float


@dataclass(frozen=True, repr=False, eq=False)
class FinalSize(Captioned):
    """`.infections` and `.attack_rate` are by population, without those infected at the start.

    `.state` has each compartment when the epidemic is over.
    """

    infections: dict[str, float]
    attack_rate: dict[str, float]
    state: dict[str, float]
    _relation: _Relation | None
    _notes: list[str]

    def _heading(self) -> str:
        return "Final size of the epidemic"

    def _body(self) -> str:
        rows = [
            (
                f"{name}:",
                f"{number(count, 6)} new infections",
                f"{100 * self.attack_rate[name]:.4g}% of its initial size",
            )
            for name, count in self.infections.items()
        ]
        lines = [table(rows, indent=2)]
        if relation := self._relation:
            S = text(relation.susceptible)
            right = f"{number(relation.number)}·(1 - {S}(∞)/{S}(0)) + {number(relation.seed)}"
            lines += ["It solves the final-size relation", f"  ln({S}(0)/{S}(∞)) = {right}"]
        return "\n".join(lines)

    def _remarks(self) -> list[str]:
        return self._notes

    def latex(self) -> str:
        """The counts and the final-size relation, as an aligned block for mathematics mode."""
        rows = [
            (
                rf"\text{{infections in {escape_latex(name)}}}",
                [rf"{latex_number(count, 6)}\ ({latex_number(100 * self.attack_rate[name])}\%)"],
            )
            for name, count in self.infections.items()
        ]
        if relation := self._relation:
            first, last = (f"{latex(relation.susceptible)}({moment})" for moment in ("0", r"\infty"))
            right = [
                rf"{latex_number(relation.number)} \left(1 - \frac{{{last}}}{{{first}}}\right)",
                f"+ {latex_number(relation.seed)}",
            ]
            rows.append((rf"\ln\frac{{{first}}}{{{last}}}", right))
        return aligned(rows)


def final_size(system: System) -> FinalSize:
    """Follow the epidemic from the initial state to its end."""
    field, structure = RightHandSide(system, "The final size"), system.structure
    infecting = np.array([structure.transfers[i].is_infection for i in field.terms.transfer], bool)
    _require_an_end(field, infecting)
    homes = [structure.population_of[structure.compartments[i]].name for i in field.terms.target[infecting]]
    names = [p.name for p in structure.populations if p.name in homes]
    counting = np.zeros((len(names), len(infecting)))
    counting[[names.index(home) for home in homes], np.flatnonzero(infecting)] = 1
    state, counts = _ended(field, counting)

    sizes = {p.name: sum(field.initial[structure.index[c]] for c in p) for p in structure.populations}
    infections = dict(zip(names, map(float, counts), strict=True))
    attack_rate = {name: count / sizes[name] if sizes[name] else np.nan for name, count in infections.items()}
    relation, notes = _relation(field, infecting, state), []
    if relation and relation.number > 1:
        notes.append(
            f"Infection starts to decline once {100 * (1 - 1 / relation.number):.4g}% of those susceptible at the "
            "start have been infected: the herd-immunity threshold. The rest are the overshoot."
        )
    final: ByName[float] = ByName(zip((c.name for c in structure.compartments), map(float, state), strict=True))
    return FinalSize(infections, attack_rate, final, relation, notes)


def _require_an_end(field: RightHandSide, infecting: np.ndarray) -> None:
    system = field.system
    if system.structure.pulses:
        raise AnalysisError(f"The final size takes no account of pulses, which {system.name!r} has. {_INSTEAD}.")
    if not infecting.any() or not field.initial[field.infected].any():
        raise AnalysisError(
            f"No epidemic starts in {system.name!r}: that needs an Infection flow and someone infected at the start. "
            f"Give an initial value to one of {listed(system.structure.infected) or 'the infected compartments'}."
        )
    face = lasting(field)
    flowing = field.fluxes(face * field.scales(field.initial) * 0.37) != 0
    if (face & field.infected).any() and (infecting & flowing & ~one_way(field, face)).any():
        raise AnalysisError(
            f"Model {system.name!r} has no final size: births or loss of immunity replace those who can be infected, "
            f"so an epidemic need not end. {_INSTEAD}, or see model.endemic_equilibria()."
        )


def _ended(field: RightHandSide, counting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state and the counts once the counts have stopped and the infected compartments have come to rest."""
    matrix = np.concatenate([field.terms.into - field.terms.out_of, counting])
    size, seeded = field.size, field.initial[field.infected].sum()
    start = np.append(field.initial, np.zeros(len(counting)))
    watched = np.append(field.infected, np.ones(len(counting), bool))
    atol = np.where(watched, 1e-14 * seeded, 1e-14 * np.append(field.scales(field.initial), np.ones(len(counting))))
    mark, before = 0.0, start
    for moment, state in orbit(lambda x: matrix @ field.fluxes(x[:size]), start, atol, 1e-10, 50_000):
        if moment > 1.5 * mark:
            reached = seeded + state[size:].sum()
            # Rest is judged over a time long enough for the first cases to have run their course.
            if (
                np.abs(state - before)[watched].max() < 1e-11 * reached
                and np.abs(state - start)[watched].max() > 1e-3 * seeded
            ):
                gone = np.append(field.infected, np.zeros(len(counting), bool)) & (state < 1e-9 * reached)
                state = np.where(gone, 0, np.maximum(state, 0))
                return state[:size], state[size:]
            mark, before = moment, state
    if np.abs(state - start)[watched].max() <= 1e-3 * seeded and moment > 0:
        return np.maximum(state[:size], 0), np.maximum(state[size:], 0)
    raise AnalysisError(f"The epidemic in {field.system.name!r} had not ended by time {moment:.4g}. {_INSTEAD}.")


def _relation(field: RightHandSide, infecting: np.ndarray, final: np.ndarray) -> _Relation | None:
    """The relation of Kermack and McKendrick, for one susceptible class, if the computed end satisfies it."""
    sources = set(field.terms.source[infecting])
    if len(sources) > 1 or (source := sources.pop()) == field.size or not 0 < final[source] < field.initial[source]:
        return None
    healthy = field.initial * ~field.infected
    # The first cases are counted as removed, so that the population keeps its size.
    structure = field.system.structure
    removed = [structure.index[c] for c in structure.population_of[structure.compartments[source]] if not c.infected]
    if not (removed := [i for i in removed if i != source]):
        return None
    healthy[removed[-1]] += field.initial[field.infected].sum()
    signed = (field.terms.into - field.terms.out_of)[field.infected]
    slopes = field.slopes(healthy)[:, field.infected]
    F, V = signed[:, infecting] @ slopes[infecting], -signed[:, ~infecting] @ slopes[~infecting]
    if not np.isfinite(slopes).all() or np.linalg.matrix_rank(V) < len(V):
        return None
    K = F @ np.linalg.inv(V)
    reproduction, seed = np.trace(K), K.sum(axis=0) @ field.initial[field.infected] / field.initial[source]
    left = final[source] / field.initial[source]
    if not np.isclose(-np.log(left), reproduction * (1 - left) + seed, rtol=1e-6, atol=0):
        return None
    return _Relation(structure.compartments[source], float(reproduction), float(seed))
