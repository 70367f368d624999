"""The one table of the functions that a formula may use. Every solver and export takes each, or refuses it by name."""

from dataclasses import dataclass
from enum import Enum

import sympy


class Smoothness(Enum):
    """The worst that a function does within its domain."""

    SMOOTH = "smooth"
    KINKED = "kinked"  # it is continuous, but its slope jumps
    JUMPING = "jumping"


@dataclass(frozen=True)
class Function:
    """A row of the table. Roots are not in it, since SymPy holds them as powers."""

    sympy_class: type[sympy.Function]
    smoothness: Smoothness
    arguments: tuple[int, int | None] = (1, 1)  # the fewest and the most, where None is no limit
    other_spellings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """Its name in SymPy and in the manual."""
        return self.sympy_class.__name__

    @property
    def spellings(self) -> tuple[str, ...]:
        """Its names in text, where case does not matter."""
        return self.name.lower(), *self.other_spellings


FUNCTIONS = (
    Function(sympy.exp, Smoothness.SMOOTH),
    Function(sympy.log, Smoothness.SMOOTH, other_spellings=("ln",)),
    Function(sympy.sin, Smoothness.SMOOTH),
    Function(sympy.cos, Smoothness.SMOOTH),
    Function(sympy.tan, Smoothness.SMOOTH),
    Function(sympy.sinh, Smoothness.SMOOTH),
    Function(sympy.cosh, Smoothness.SMOOTH),
    Function(sympy.tanh, Smoothness.SMOOTH),
    Function(sympy.atan, Smoothness.SMOOTH, other_spellings=("arctan",)),
    Function(sympy.Abs, Smoothness.KINKED),
    Function(sympy.sign, Smoothness.JUMPING),
    Function(sympy.Min, Smoothness.KINKED, (1, None)),
    Function(sympy.Max, Smoothness.KINKED, (1, None)),
    Function(sympy.Piecewise, Smoothness.JUMPING, (1, None)),  # each argument is a pair: (value, condition)
    Function(sympy.Heaviside, Smoothness.JUMPING, (1, 2)),  # the second is its value at 0, by default 1/2
    Function(sympy.floor, Smoothness.JUMPING),
    Function(sympy.ceiling, Smoothness.JUMPING, other_spellings=("ceil",)),
    Function(sympy.Mod, Smoothness.JUMPING, (2, 2)),
)


def function_classes(*smoothness: Smoothness) -> tuple[type[sympy.Function], ...]:
    """The SymPy classes of the functions with any of these degrees of smoothness, or by default of all."""
    return tuple(row.sympy_class for row in FUNCTIONS if not smoothness or row.smoothness in smoothness)
