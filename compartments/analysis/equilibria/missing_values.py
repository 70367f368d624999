"""Numbers that stand in where a model has none, so that formulas can be found and checked all the same."""

import math
from collections.abc import Callable

import numpy as np

from compartments.algebra.generic_values import generator, lowest_trial_value
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState, FixedLevels, solve_disease_free
from compartments.equations.evaluation import Evaluator, Values, combined
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import System

Admissible = Callable[[DiseaseFreeState], bool]
_TRIALS = 24


def disease_free_state(system: System, fixed: FixedLevels, admissible: Admissible | None = None) -> DiseaseFreeState:
    """The disease-free state of a model. Where values are missing, it is one in which every population lives.

    Among the states that trial values give, those that are `admissible` are preferred.
    """
    structure = system.structure
    missing = [p for p in structure.inputs if p.name not in system.values]
    rng = generator()
    values = dict(system.values) | {c.name: rng.uniform(50, 100) for c in unsized(system) if c not in fixed}
    if not missing:
        return solve_disease_free(structure, values, fixed, everyone_lives=bool(unsized(system)))
    leaning = _leaning(system, values | {p.name: _trial_value(p, rng, 0) for p in missing}, missing)
    found: list[DiseaseFreeState] = []
    inadmissible: list[DiseaseFreeState] = []
    errors = []
    for attempt in range(_TRIALS):
        # Leaning can go too far, as where the infected multiply too, so later trials are at random.
        lean = {p: leaning[p] * (1 + attempt % 3) if attempt < 6 else rng.uniform(-2, 4) for p in missing}
        trial = {p.name: _trial_value(p, rng, lean[p]) for p in missing}
        try:
            state = solve_disease_free(structure, values | trial, fixed, everyone_lives=True)
            (found if admissible is None or admissible(state) else inadmissible).append(state)
        except AnalysisError as error:
            errors.append(error)
        if found and _defects(found[-1]) == (0, 0) and (attempt < 6 or not errors):
            return found[-1]
    if errors:
        raise AnalysisError(f"{errors[0]} (Trial numbers stood in for {listed(missing)}, which have no values.)")
    return min(found or inadmissible, key=_defects)


def unsized(system: System) -> list[Compartment]:
    """The susceptible classes of populations that were declared with no initial values, for symbolic work.

    In a model that has all its other numbers, an empty population is taken to be meant.
    """
    structure = system.structure
    empty = [p for p in structure.populations if all(system.values.get(c.name) == 0 for c in p)]
    if len(empty) < len(structure.populations) and all(p.name in system.values for p in structure.inputs):
        return []
    exposed = {transfer.source for transfer in structure.transfers if transfer.is_infection}
    return [c for population in empty for c in population if c in exposed and not c.infected]


def _defects(state: DiseaseFreeState) -> tuple[int, int]:
    """How many warnings a state has, and how many of its compartments have died out."""
    return len(state.doubts), sum(not state.levels[c] for b in state.blocks if b.transfers for c in b.members)


def _leaning(system: System, values: Values, missing: list[Parameter]) -> dict[Parameter, float]:
    """1 for a parameter that makes the uninfected multiply, or else clears the infected; -1 for the opposite."""
    structure = system.structure
    evaluate = Evaluator(structure, values, dict.fromkeys(structure.compartments, 1e-3), missing)
    ends = [(t, t.target if t.source is None else t.source) for t in structure.transfers if not t.is_infection]
    edge = [(1 if t.source is None else -1, t, end) for t, end in ends if None in (t.source, t.target)]
    healthy, infected = (
        combined((sign, evaluate.dual(t.flux)[1]) for sign, t, end in edge if getattr(end, "infected", None) == kind)
        for kind in (False, True)
    )
    return {p: float(np.sign(np.nan_to_num(healthy.get(p, -infected.get(p, 0))))) for p in missing}


def _trial_value(parameter: Parameter, rng: np.random.Generator, leaning: float) -> float:
    """A number within the bounds. It is below 1/2 at first, in case it is a share that has no bounds."""
    start, high = lowest_trial_value(parameter), parameter.bounds[1]
    size = rng.uniform(0.2, 0.45) * (3.0 ** (leaning - 1) if leaning > 0 else 4.0**leaning)
    return start + (size if math.isinf(high) else (high - start) * size / (1 + size))
