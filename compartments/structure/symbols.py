"""The declared objects that stand in formulas. Each is a SymPy symbol that carries its declaration."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import sympy

from compartments.errors import ModelError
from compartments.structure.bounds import check_initial_number, check_within_bounds, checked_bounds
from compartments.structure.expressions import Formula, check_expression, is_number
from compartments.structure.names import checked_name, latex_name
from compartments.structure.parsing import parse

NO_COMMAS = "Write numbers without commas, as in 0.25 and 20000."


class NotANumberError(ModelError, TypeError):
    """A symbol was used where Python needs a number. SymPy's own code expects a TypeError there."""


class Named(sympy.Symbol):
    """A symbol of a model.

    SymPy caches expressions by equality. Two parameters called beta with different values must therefore
    differ, or one model would be handed the other's. `_identity` is whatever tells them apart.
    """

    kind_name: ClassVar[str] = "symbol"
    _identity = ""

    @classmethod
    def _make(cls, name: str, **fields: Any) -> Self:
        symbol = sympy.Symbol.__xnew__(cls, checked_name(name, cls.kind_name))
        symbol.__dict__.update(fields)
        return symbol

    def __new__(cls, name: str) -> Self:
        return cls._make(name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _restore, (type(self), self.name, self.__dict__)

    def __setattr__(self, field: str, value: object) -> None:
        if not field.startswith("_") and hasattr(self, field):
            raise ModelError(
                f"The {self.kind_name} {self.name} cannot be changed once it is declared. "
                f"Make a changed model with model.with_values({self.name}=...), or declare it again."
            )
        super().__setattr__(field, value)

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self._identity

    def _eval_subs(self, old: Any, new: Any) -> Any:
        """A name serves for its object, so subs("beta", 1) works."""
        if isinstance(old, sympy.Symbol) and not old.is_Dummy and old.name == self.name:
            only_one_is_time = isinstance(old, Time) != isinstance(self, Time) and isinstance(old, Named)
            return None if only_one_is_time else new
        return super()._eval_subs(old, new)

    def _latex(self, printer: Any) -> str:
        return latex_name(self.name)

    def _eval_evalf(self, prec: int) -> None:
        """Explain float(expression), which is what math.exp(-mu * tau) comes to.

        The expression is SymPy's own object, and this is the only hook of ours that it calls.
        """
        frame: Any = sys._getframe(1)
        entry = ""
        while frame is not None and frame.f_globals.get("__name__", "").startswith("sympy."):
            entry, frame = frame.f_code.co_name, frame.f_back
        if entry == "__float__":
            raise NotANumberError(
                f"The {self.kind_name} {self.name} is a symbol, not a number, so math.exp, math.sqrt, "
                "float and their like cannot take it. Use SymPy's functions: sympy.exp, sympy.sqrt, "
                "sympy.log, sympy.cos."
            )


def _restore(cls: type[Named], name: str, fields: dict[str, Any]) -> Named:
    return cls._make(name, **fields)


class Time(Named):
    """The class of `time`. It differs from a parameter that is also called t."""


class Total(Named):
    """The current sum of a population's compartments."""

    kind_name = "population total"


class Reference(Named):
    """A name written as text, which the model replaces by the object that has it."""


time = Time("t")


class TimeVarying(ABC):
    """What a parameter needs of a schedule. Schedules are written in `time`, so they are defined after this module."""

    @property
    @abstractmethod
    def terms(self) -> tuple[sympy.Expr, ...]:
        """Every expression that the schedule holds."""

    @property
    def extremes(self) -> tuple[sympy.Expr, ...]:
        """Expressions among which the schedule's least and greatest values lie."""
        return self.terms


Varying = TypeVar("Varying", bound=TimeVarying)


class Parameter(Named):
    """A named constant of a model, such as a rate. It is a SymPy symbol, so it can stand in formulas.

    It cannot be changed once it is declared: `model.with_values` makes a model with another value.

    Parameters
    ----------
    name
        Letters, digits and _, starting with a letter. "beta_1" prints as β₁.
    value
        A number, an expression in other parameters, or a schedule such as `Steps`. Symbolic work needs none.
    description
        What it means, for tables and reports.
    unit
        Such as "1/day". It is shown, and not checked or converted.
    bounds
        The least and the greatest value that it may take. None is no bound.

    Examples
    --------
    >>> from compartments import Parameter
    >>> gamma = Parameter("gamma", 0.1, "recovery rate", unit="1/day")
    >>> beta = Parameter("beta", 3 * gamma)
    >>> beta.value
    3*gamma
    """

    kind_name = "parameter"
    value: float | sympy.Expr | TimeVarying | None
    description: str
    unit: str | None
    bounds: tuple[float, float]
    _reused_as: object = None  # the value that it had in a changed model from which a formula took it

    def __new__(
        cls,
        name: str,
        value: Formula | TimeVarying | None = None,
        description: str = "",
        *,
        unit: str | None = None,
        bounds: tuple[float | None, float | None] = (0, math.inf),
    ) -> Self:
        self = cls._make(name)
        bounds = checked_bounds(name, bounds)
        self.__dict__.update(bounds=bounds, description=_checked_text(self, description))
        self.__dict__["unit"] = None if unit is None else _checked_text(self, unit)
        value = self.__dict__["value"] = parameter_value(self, value)
        self._identity = repr((_fingerprint(value), description, unit, bounds))
        return self

    def _declared(self) -> "Parameter":
        return self

    def _with_value(self, value: Any) -> "Parameter":
        """The same symbol, showing the value that one model gives it."""
        declared = self._declared()
        if value == declared.value:
            return declared
        return _Revalued._make(self.name, **declared.__dict__ | {"value": value, "_original": declared})


class _Revalued(Parameter):
    """What model["beta"] gives after with_values(beta=...).

    It equals the declared parameter, so that either works in subs and diff. A formula made from it holds
    the declared one, so it leaves a note there, and a new model that would lose the value can warn.
    """

    _original: Parameter
    _op_priority = Parameter._op_priority + 1

    def _declared(self) -> Parameter:
        return self._original

    def _in_formula(self) -> Parameter:
        self._original._reused_as = self.value
        return self._original

    def __eq__(self, other: object) -> bool:
        return self._original == (other._original if isinstance(other, _Revalued) else other)

    def __hash__(self) -> int:
        return hash(self._original)


def _forward(operator: str) -> Callable[..., Any]:
    def method(self: _Revalued, *others: Any) -> Any:
        others = tuple(other._in_formula() if isinstance(other, _Revalued) else other for other in others)
        return getattr(self._in_formula(), operator)(*others)

    return method


for _operator in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "pow", "rpow", "neg"):
    setattr(_Revalued, f"__{_operator}__", _forward(f"__{_operator}__"))


class Compartment(Named):
    """A class of individuals, such as the susceptible. It is a SymPy symbol for their current number.

    Parameters
    ----------
    name
        Letters, digits and _, starting with a letter.
    initial
        The number at the start: 0 or more, or an expression in parameters.
    description
        Who is in it, for tables and reports.
    infected
        Whether it carries the infection onwards, as the exposed, the infectious and a pathogen in the environment do.
        R0 is derived from these compartments.

    Examples
    --------
    >>> from compartments import Compartment
    >>> I = Compartment("I", 10, "infectious", infected=True)
    >>> I.initial
    10.0
    """

    kind_name = "compartment"
    initial: float | sympy.Expr
    description: str
    infected: bool

    # A model reads its compartments from its populations, so in a formula the name is identity enough.
    def __new__(cls, name: str, initial: Formula = 0, description: str = "", *, infected: bool = False) -> Self:
        self = cls._make(name)
        if infected not in (True, False):
            raise ModelError(f"Compartment {name}: infected= must be True or False, not {infected!r}.")
        self.__dict__.update(
            initial=initial_value(name, initial), description=_checked_text(self, description), infected=bool(infected)
        )
        return self

    def _with_value(self, initial: Any) -> "Compartment":
        return self if initial == self.initial else self._make(self.name, **self.__dict__ | {"initial": initial})


class Derived(Named):
    """A named expression, such as a force of infection. It prints by name and works in every analysis.

    Parameters
    ----------
    name
        Letters, digits and _, starting with a letter.
    expression
        A formula in parameters, compartments, totals, other derived quantities and `time`.
    description
        What it means, for tables and reports.

    Examples
    --------
    >>> from compartments import Derived, load
    >>> sir = load("sir")
    >>> Derived("lambda", sir["beta"] * sir["I"] / sir["N"], "force of infection").expression
    I*beta/N
    """

    kind_name = "derived quantity"
    expression: sympy.Expr
    description: str

    def __new__(cls, name: str, expression: Formula, description: str = "") -> Self:
        self = cls._make(name)
        expression = as_expression(expression, f"The expression of {name}")
        self.__dict__.update(expression=expression, description=_checked_text(self, description))
        self._identity = repr((_fingerprint(expression), description))
        return self


def as_expression(value: object, what: str) -> sympy.Expr:
    """`value` as a checked expression. `what` names it in messages: "The rate of Flow(S, I)"."""
    if isinstance(value, str):
        expression = parse(value, Reference)
    elif isinstance(value, sympy.Expr) and not value.is_Matrix:
        revalued = value.atoms(_Revalued)
        expression = value.xreplace({p: p._in_formula() for p in revalued}) if revalued else value
    elif is_number(value):
        expression = sympy.sympify(value, strict=True)
    else:
        raise ModelError(f"{what} must be a number or an expression, not {value!r}. {_hint(value)}".strip())
    check_expression(expression, what, Named)
    return expression


def parameter_value(parameter: Parameter, value: Formula | Varying | None) -> float | sympy.Expr | Varying | None:
    """`value` in its stored form, if the parameter may have it."""
    if value is None:
        return None
    if isinstance(value, TimeVarying):
        for level in value.extremes:
            if level.is_number:
                check_within_bounds(parameter.name, parameter.bounds, float(level))
        return value
    stored = _number_or_expression(value, f"The value of {parameter.name}")
    if isinstance(stored, float):
        check_within_bounds(parameter.name, parameter.bounds, stored)
    return stored


def initial_value(name: str, value: object) -> float | sympy.Expr:
    """`value` in its stored form, if a compartment may start with it."""
    what = f"The initial value of {name}"
    if isinstance(value, TimeVarying):
        raise ModelError(f"{what} cannot be a schedule. To move individuals at set times, use a Pulse.")
    stored = _number_or_expression(value, what)
    if isinstance(stored, float):
        check_initial_number(name, stored)
    return stored


def _number_or_expression(value: Any, what: str) -> float | sympy.Expr:
    if is_number(value):
        return float(value)
    if isinstance(value, str):
        try:
            value = as_expression(value, what)
        except ModelError as error:
            raise ModelError(f"{what} is not a number. {error} A description comes after the value.") from None
    expression = as_expression(value, what)
    return float(expression) if is_number(expression) else expression


def _hint(value: object) -> str:
    if hasattr(value, "total"):
        return "For the size of a population, use its .total."
    if isinstance(value, TimeVarying):
        return 'A schedule is the value of a parameter: Parameter("beta", Steps({...})).'
    if callable(value):
        return "Write the formula itself with the declared objects, such as beta * I / N, not a function."
    return "Look for a stray comma." if isinstance(value, tuple) else ""


def _checked_text(owner: Named, text: object) -> str:
    if not isinstance(text, str):
        raise ModelError(
            f"The description and unit of {owner.name} must be text, not {text!r}. "
            "The arguments are the name, then the value, then the description."
            + (f" {NO_COMMAS}" if isinstance(text, int | float) else "")
        )
    return text


def _fingerprint(value: Any) -> str:
    """Text that differs whenever two values do, down to the declarations of the symbols in them."""
    if value is None or isinstance(value, float | int):
        return repr(value if value is None else float(value))
    import hashlib

    def parts(node: sympy.Basic) -> Any:
        if isinstance(node, Named):
            return type(node).__name__, node.name, node._identity
        return (type(node).__name__, *map(parts, node.args)) if node.args else sympy.srepr(node)

    content = parts(value) if isinstance(value, sympy.Basic) else (repr(value), *map(parts, value.terms))
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24]
