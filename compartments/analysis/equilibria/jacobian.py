"""The Jacobian as a SymPy matrix."""

from collections.abc import Mapping

import sympy

from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.analysis.equilibria.jacobian_entries import Point, entries_at, general_entries, is_manageable
from compartments.display.printing import Matrix
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, ModelError, warn
from compartments.structure.argument_types import State
from compartments.structure.assembly import by_present_names
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment
from compartments.structure.system import System


def jacobian(system: System, at: State | Equilibrium | None = None) -> Matrix:
    """The derivative of each right-hand side by each compartment, in the declared order.

    `at` is an equilibrium or a mapping from compartments to numbers or expressions. Parameters stay symbols.
    At a kink it takes the piece that R0 and stability take.
    """
    system.require_support("The Jacobian", Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.FRACTIONAL_ORDER)
    structure = system.structure
    point = None if at is None else _point(system, at)
    if not is_manageable(structure):
        return _in_numbers(system, at.values if isinstance(at, Equilibrium) else point)
    entries = general_entries(structure) if point is None else entries_at(system, point)
    matrix = Matrix.zeros(len(structure.compartments))
    for position, entry in entries.items():
        matrix[position] = entry
    return matrix


def _in_numbers(system: System, levels: Mapping[str, float] | Point | None) -> Matrix:
    cause = f"The Jacobian of {system.name!r} is too large to write in symbols"
    field = RightHandSide(system, f"{cause}, and finding its numbers")
    given = {str(key): level for key, level in (levels or {}).items() if sympy.S(level).is_number}
    if not given.keys() >= set(field.names(field.active)):
        raise AnalysisError(f"{cause}. For its numbers, give at= an equilibrium or a number for every compartment.")
    warn(f"{cause}, so it is given in numbers, at the model's values.")
    return Matrix(field.jacobian(field.state(list(given.values()), given))[0])


def _point(system: System, at: State | Equilibrium) -> Point:
    structure = system.structure
    given = at.exprs if isinstance(at, Equilibrium) else at
    if not hasattr(given, "items"):
        raise ModelError(
            "at= must be one equilibrium, such as model.disease_free_equilibrium(), or a mapping such as "
            f'{{"S": 1000, "I": 0}}, not a {type(at).__name__}.'
        )
    return {
        structure.find(key, Compartment, "compartment"): structure.own(value, f"The value of {key} in at=")
        for key, value in by_present_names(system, given.items())
    }
