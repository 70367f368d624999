"""The declared objects that stand in formulas. Each is a SymPy symbol that carries its declaration."""

import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, Self

import sympy

from compartments.errors import ModelError
from compartments.structure.names import checked_name, latex_name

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
            clock = isinstance(old, Time) != isinstance(self, Time) and isinstance(old, Named)
            return None if clock else new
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
    """The class of `time`. It is no other symbol, whatever that is called."""


class Total(Named):
    """The current sum of a population's compartments."""

    kind_name = "population total"


class Reference(Named):
    """A name written as text, which the model replaces by the object that has it."""


time = Time("t")


class Parameter(Named):
    """A symbol with a value: a number, an expression in other parameters, a schedule, or None for now."""

    kind_name = "parameter"
    value: Any
    description: str
    unit: str | None
    bounds: tuple[float, float]
    _reused_as: Any = None

    def __new__(
        cls,
        name: str,
        value: Any = None,
        description: str = "",
        *,
        unit: str | None = None,
        bounds: tuple[float, float] = (0, math.inf),
    ) -> Self:
        from compartments.structure.values import checked_bounds, parameter_value

        self = cls._make(name)
        bounds = checked_bounds(name, bounds)
        self.__dict__.update(bounds=bounds, description=_text(self, description))
        self.__dict__["unit"] = None if unit is None else _text(self, unit)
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


for _operator in "add radd sub rsub mul rmul truediv rtruediv pow rpow neg".split():  # noqa: SIM905
    setattr(_Revalued, f"__{_operator}__", _forward(f"__{_operator}__"))


class Compartment(Named):
    """A class of individuals. `initial` is a number or an expression in parameters."""

    kind_name = "compartment"
    initial: Any
    description: str
    infected: bool

    # A model reads its compartments from its populations, so in a formula the name is identity enough.
    def __new__(cls, name: str, initial: Any = 0, description: str = "", *, infected: bool = False) -> Self:
        from compartments.structure.values import initial_value

        self = cls._make(name)
        if infected not in (True, False):
            raise ModelError(f"Compartment {name}: infected= must be True or False, not {infected!r}.")
        self.__dict__.update(
            initial=initial_value(name, initial), description=_text(self, description), infected=bool(infected)
        )
        return self

    def _with_value(self, initial: Any) -> "Compartment":
        return self if initial == self.initial else self._make(self.name, **self.__dict__ | {"initial": initial})


class Derived(Named):
    """A named expression, such as a force of infection. It prints by name and works in every analysis."""

    kind_name = "derived quantity"
    expression: sympy.Expr
    description: str

    def __new__(cls, name: str, expression: Any, description: str = "") -> Self:
        from compartments.structure.expressions import as_expression

        self = cls._make(name)
        expression = as_expression(expression, f"The expression of {name}")
        self.__dict__.update(expression=expression, description=_text(self, description))
        self._identity = repr((_fingerprint(expression), description))
        return self


def as_declared(expression: sympy.Expr) -> sympy.Expr:
    """`expression`, with each parameter taken from a changed model put back to the declared one."""
    changed = expression.atoms(_Revalued)
    return expression.xreplace({p: p._in_formula() for p in changed}) if changed else expression


def _text(owner: Named, text: object) -> str:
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
