"""Export to a model file: the declarations that `load` reads, laid out as in models/."""

import keyword
import math
import textwrap
from collections.abc import Iterator, Sequence

import sympy
from sympy.printing.str import StrPrinter

from compartments.display.formulas import as_fraction, joined, signed_terms
from compartments.errors import ModelError
from compartments.io.exporting import Identifiers, checked_system, save_text
from compartments.model import Model
from compartments.structure.argument_types import FilePath
from compartments.structure.expressions import InForce, symbols_of
from compartments.structure.flows import Movement
from compartments.structure.model_record import FEATURES, MOVEMENTS, SCHEDULES, arguments_of, kind_of
from compartments.structure.population import Population
from compartments.structure.schedules import Schedule
from compartments.structure.symbols import Compartment, Derived, Named, Parameter, Time, Total
from compartments.structure.system import System
from compartments.structure.values import symbols_in

_WIDTH = 120
_MAX_TERMS_IN_CHAIN = 100  # Python's compiler runs out of stack on a chain of a thousand + signs
_CLASSES = (*MOVEMENTS, *SCHEDULES, Compartment, Derived, Model, Parameter, Population)
_RESERVED = (*keyword.kwlist, *(kind.__name__ for kind in _CLASSES), "sympy", "time", "flows", "model")


def to_python(model: Model, path: FilePath | None = None) -> str:
    """Write a model as a file of declarations, to edit and to open with `load`.

    A stratified or staged model is written out compartment by compartment, so the names from before it was split no
    longer work in the file's model.

    Parameters
    ----------
    model : Model
        The model, with its present values. A parameter may have none.
    path : str or path, optional
        Where to save it, such as "my_model.py". A file that is already there is replaced.

    Returns
    -------
    str
        The text of the file.

    Examples
    --------
    >>> from compartments import load, to_python
    >>> print(to_python(load("sir")).splitlines()[-1])
    model = Model("sir", [people], flows, description=__doc__)
    """
    system = checked_system(model, "to_python")
    system.require_support("A model file", *FEATURES)
    return save_text(_ModelFile(system).text(), path, "the model file")


class _FormulaPrinter(StrPrinter):
    """Writes a formula as the Python that builds it again. `imports` collects the names that it needs."""

    def __init__(self, names: dict[Named, str]) -> None:
        super().__init__()
        self.names = names
        self.imports: set[str] = set()

    def _print(self, node: sympy.Basic, **settings: object) -> str:
        if isinstance(node, Time):
            self.imports.add("time")
            return "time"
        if isinstance(node, InForce):
            raise ModelError(
                "A model file cannot hold a value that was built on a Triggered one with with_values. "
                "Declare the Triggered as a parameter of its own, and use that."
            )
        if node.is_Symbol:
            return self.names[node]
        if node.is_Float or node.is_Integer:
            return _number(float(node)) if node.is_Float else str(node)
        if node.is_Add and len(node.args) <= _MAX_TERMS_IN_CHAIN:
            terms = [(minus, self._print(term)) for minus, term in signed_terms(node)]
            return " ".join(joined(terms))
        if node.is_Mul or (node.is_Pow and node.exp.is_Number and node.exp.is_negative):
            return self._product(node)
        if node.is_Pow and node.exp != sympy.S.Half:
            return f"{self._operand(node.base)}**{self._operand(node.exp)}"
        if node is sympy.true or node is sympy.false:
            return str(node)
        if isinstance(node, sympy.Rel) and node.rel_op not in ("==", "!="):
            return f"{self._print(node.lhs)} {node.rel_op} {self._print(node.rhs)}"
        self.imports.add("sympy")
        if node.is_Rational:
            return f"sympy.Rational({node.p}, {node.q})"
        if node.is_Pow:
            return f"sympy.sqrt({self._print(node.base)})"
        if isinstance(node, sympy.Piecewise):
            pairs = (f"({self._print(value)}, {self._print(condition)})" for value, condition in node.args)
            return f"sympy.Piecewise({', '.join(pairs)})"
        if node.is_Atom:  # pi or E
            return f"sympy.{node}"
        arguments = node.pargs if isinstance(node, sympy.Heaviside) else node.args
        return f"sympy.{type(node).__name__}({', '.join(map(self._print, arguments))})"

    def _product(self, product: sympy.Expr) -> str:
        negative, above, below = as_fraction(product)
        top, bottom = (" * ".join(map(self._factor, side)) for side in (above, below))
        written = top or "1"
        if below:
            written += f" / ({bottom})" if len(below) > 1 else f" / {bottom}"
        return f"-{written}" if negative else written

    def _factor(self, factor: sympy.Expr) -> str:
        return f"({self._print(factor)})" if factor.is_Add or factor.is_Mul else self._print(factor)

    def _operand(self, part: sympy.Expr) -> str:
        """The base or the exponent of a power."""
        is_bare = (part.is_Atom or part.is_Function) and not part.could_extract_minus_sign()
        return self._print(part) if is_bare else f"({self._print(part)})"


class _ModelFile:
    """Collects the declarations in paragraphs, each after those that it uses."""

    def __init__(self, system: System) -> None:
        self.system, self.structure = system, system.structure
        ids = Identifiers(self.structure, _RESERVED)
        self.population_names = {population.name: ids.new(population.name) for population in self.structure.populations}
        self.population_of = {population.total: population for population in self.structure.populations}
        totals = {total: f"{self.population_names[p.name]}.total" for total, p in self.population_of.items()}
        self.names: dict[Named, str] = ids.of | totals
        self.printer = _FormulaPrinter(self.names)
        self.declared: set[Named] = set()
        self.lines: list[str] = []

    def text(self) -> str:
        system, structure = self.system, self.structure
        for paragraph in (structure.parameters, *([total] for total in structure.totals), structure.derived):
            for symbol in paragraph:
                self.declare(symbol)
            if self.lines and self.lines[-1]:
                self.lines.append("")
        flows = [line for flow in structure.flows for line in self.movement(flow)]
        arguments = [_string(system.name), self.code(list(structure.populations)), "flows"]
        if system.time_unit != "day":
            arguments.append(f"time_unit={_string(system.time_unit)}")
        if system.description:
            arguments.append("description=__doc__")
        body = [*self.lines, "flows = [", *flows, "]", "", *self.call("model = ", Model, arguments)]
        if structure.order is not None:
            body.append(f"model = model.fractional({self.code(structure.order)})")
        return "\n".join([*self.header(), *body, ""])

    def header(self) -> Iterator[str]:
        if self.system.description:
            yield from (_docstring(self.system.description), "")
        if "sympy" in self.printer.imports:
            yield from ("import sympy", "")
        names = sorted(self.printer.imports - {"sympy"})
        line = f"from compartments import {', '.join(names)}"
        yield from [line] if len(line) <= _WIDTH else _wrapped("from compartments import ", names)
        yield ""

    def declare(self, symbol: Named) -> None:
        if symbol in self.declared or isinstance(symbol, Time):
            return
        self.declared.add(symbol)
        if isinstance(symbol, Total):
            self.declare_population(self.population_of[symbol])
            return
        kind: type[Named]
        if isinstance(symbol, Derived):
            kind, value, options = Derived, self.structure.derived[symbol], []
        else:
            symbol = self.structure.symbols[symbol.name]
            kind = Parameter if isinstance(symbol, Parameter) else Compartment
            value, options = self.system.setting(symbol), self.options(symbol)
        for used in symbols_in(value):
            self.declare(used)
        arguments = [_string(symbol.name)]
        if value is not None or symbol.description:
            arguments.append(self.code(value))
        if symbol.description:
            arguments.append(_string(symbol.description))
        self.lines += self.call(f"{self.names[symbol]} = ", kind, [*arguments, *options])

    def options(self, symbol: Parameter | Compartment) -> list[str]:
        if isinstance(symbol, Compartment):
            return ["infected=True"] if symbol.infected else []
        options = [] if symbol.unit is None else [f"unit={_string(symbol.unit)}"]
        if symbol.bounds != (0, math.inf):
            low, high = (self.code(None if math.isinf(bound) else bound) for bound in symbol.bounds)
            options.append(f"bounds=({low}, {high})")
        return options

    def declare_population(self, population: Population) -> None:
        for compartment in population:
            self.declare(compartment)
        arguments = [_string(population.name), self.code(list(population)), f"total={_string(population.total.name)}"]
        self.lines += self.call(f"{self.population_names[population.name]} = ", Population, arguments)

    def movement(self, flow: Movement) -> list[str]:
        return self.call("", kind_of(flow), self.arguments(flow), indent="    ", end=",")

    def arguments(self, declaration: Movement | Schedule) -> list[str]:
        by_position, by_name = arguments_of(declaration)
        return [*map(self.code, by_position), *(f"{name}={self.code(value)}" for name, value in by_name.items())]

    def code(self, value: object) -> str:
        """Python for an argument of a declaration."""
        if isinstance(value, sympy.Basic):
            for symbol in symbols_of(value):
                self.declare(symbol)
            return self.printer.doprint(value)
        if isinstance(value, Population):
            return self.population_names[value.name]
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.code, value))}]"
        if isinstance(value, Schedule):
            self.printer.imports.add(kind_of(value).__name__)
            return f"{kind_of(value).__name__}({', '.join(self.arguments(value))})"
        if isinstance(value, dict):
            return "{" + ", ".join(f"{self.code(key)}: {self.code(entry)}" for key, entry in value.items()) + "}"
        if isinstance(value, str):
            return _string(value)
        return _number(value) if isinstance(value, float) else repr(value)

    def call(self, start: str, kind: type, arguments: Sequence[str], indent: str = "", end: str = "") -> list[str]:
        self.printer.imports.add(kind.__name__)
        line = f"{indent}{start}{kind.__name__}({', '.join(arguments)}){end}"
        return [line] if len(line) <= _WIDTH else _wrapped(f"{start}{kind.__name__}", arguments, indent, end)


def _wrapped(start: str, arguments: Sequence[str], indent: str = "", end: str = "") -> list[str]:
    """A call with a line for each argument. A long formula or list takes several, but text is never broken."""
    inner, lines = f"{indent}    ", [f"{indent}{start}("]
    for argument in arguments:
        rows = [f"{argument},"]
        if '"' not in argument:
            rows = textwrap.wrap(rows[0], _WIDTH - len(inner), break_long_words=False, break_on_hyphens=False)
        lines += [inner + row for row in rows]
    return [*lines, f"{indent}){end}"]


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _escaped(text: str, kept: str = "") -> str:
    """A user's text for the inside of a Python string. The characters in `kept` need no escape there."""
    return "".join(c if c in kept else '\\"' if c == '"' else repr(c)[1:-1] for c in text)


def _string(text: str) -> str:
    return f'"{_escaped(text)}"'


def _docstring(text: str) -> str:
    could_end_it = '"""' in text or text.endswith('"')
    kept = "\n" if could_end_it else '\n"'
    return f'"""{_escaped(text, kept)}"""'
