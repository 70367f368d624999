"""Export to a Python script that needs only NumPy and SciPy, written to be read."""

import ast
import builtins
import inspect
import keyword
import textwrap
from collections.abc import Iterator
from functools import cache

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from compartments.display.formulas import joined, signed_terms
from compartments.errors import ModelError
from compartments.io.exporting import (
    Identifiers,
    checked_system,
    flow_label,
    moved_by,
    pulses_by_time,
    save_text,
    split_division,
    without_control_characters,
)
from compartments.io.switches import find_switches
from compartments.model import Model
from compartments.structure.argument_types import FilePath
from compartments.structure.features import Feature
from compartments.structure.flows import amount_of
from compartments.structure.rewriting import declared_formulas, reach, state_in
from compartments.structure.schedules import Interpolated, Moment, Schedule, Steps
from compartments.structure.symbols import Compartment, Derived, Parameter, Time, time
from compartments.structure.system import Structure, System
from compartments.structure.values import rewritten

_WIDTH = 100
_MAX_TERMS_IN_CHAIN = 100  # Python's compiler runs out of stack on a chain of a thousand + signs
_MIN_STEPS = 2_000  # in a run whose formulas hold the time
_RESERVED = (
    *keyword.kwlist,
    *("np", "plt", "sys", "t", "y", "times", "result", "end", "name", "values", "ratio", "steps"),
    *("derivatives", "pulse", "simulate", "initial_state", "NAMES", "INFECTED", "JUMPS", "switches", "main"),
    *("abs", "min", "max", "zip", "dict", "sorted", "print", "float", "len", "RuntimeError", "ImportError"),
)
_NUMPY = {name: name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign", "floor")}
_NUMPY |= {"atan": "arctan", "ceiling": "ceil", "Mod": "mod", "Heaviside": "heaviside", "Abs": "abs"}

_RATIO = '''
def ratio(top, bottom):
    """top / bottom, or 0 if the population below the line is empty."""
    return top / bottom if bottom != 0 else 0.0
'''
_STEPS = '''
def steps(t, changes, levels):
    """The level that holds at time t. There is one more level than there are changes."""
    return levels[np.searchsorted(changes, t, side="right")]
'''
_MAIN = """
def main(end):
    times = np.linspace(0, end, 501)
    result = simulate(times)
    print(f"At time {end:g}:")
    for name, values in result.items():
        print(f"  {name} = {values[-1]:.6g}")
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        return
    for name, values in result.items():
        plt.plot(times, values, label=name)
    plt.xlabel(LABEL, parse_math=False)
    plt.legend()
    plt.show()


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 100)
"""


def to_script(model: Model, path: FilePath | None = None) -> str:
    """Export a model to a Python script that needs only NumPy and SciPy.

    The script defines ``derivatives(t, y)`` and ``simulate(times)``. When run, it prints and plots a simulation.
    Where it cannot give the model's answer, as when a compartment would go below zero, it raises an error.

    Parameters
    ----------
    model : Model
        The model. Every parameter must have a value.
    path : str or path, optional
        Where to save it. A file that is already there is replaced.

    Returns
    -------
    str
        The text of the script.

    Raises
    ------
    ModelError
        If a parameter has no value, or if the file cannot be written.

    Examples
    --------
    >>> from compartments import load, to_script
    >>> "def derivatives(t, y):" in to_script(load("sir"), "sir_script.py")
    True
    """
    system = checked_system(model, "to_script")
    system.require_support("A script", Feature.TIME_VARYING_RATES, Feature.PULSES)
    system.require_values("A script")
    return save_text("\n".join(_Script(system).lines()), path, "the script")


@cache
def _solver_source() -> tuple[str, str, frozenset[str]]:
    """The solver's imports, the rest of its text, and the global names that a parameter must not take."""
    from compartments.io import script_solver

    source = inspect.getsource(script_solver)
    tree, lines = ast.parse(source), source.splitlines()
    imports = [node.lineno for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    names = {*vars(script_solver), *(used & vars(builtins).keys())}
    return "\n".join(lines[imports[0] - 1 : imports[-1]]), "\n".join(lines[imports[-1] :]), frozenset(names)


class _PythonPrinter(StrPrinter):
    """Writes a formula as Python. `divides` records whether any needed the script's `ratio`."""

    def __init__(self, structure: Structure, ids: Identifiers) -> None:
        super().__init__()
        self.structure, self.ids, self.divides = structure, ids, False

    def _print(self, node: sympy.Basic, **settings: object) -> str:
        if isinstance(node, sympy.Symbol):
            return "t" if isinstance(node, Time) else self.ids.of[node]
        if isinstance(node, sympy.Piecewise):
            cases = "".join(f"{self._print(value)} if {self._print(when)} else " for value, when in node.args[:-1])
            return f"({cases}{self._print(node.args[-1].expr)})"
        if isinstance(node, sympy.Min | sympy.Max):
            return f"{type(node).__name__.lower()}({self.stringify(node.args, ', ')})"
        if isinstance(node, sympy.Rel):
            return f"{self._print(node.lhs)} {node.rel_op} {self._print(node.rhs)}"
        if isinstance(node, sympy.And | sympy.Or):
            return f"({f' {type(node).__name__.lower()} '.join(map(self._print, node.args))})"
        if isinstance(node, sympy.Not):
            return f"(not {self._print(node.args[0])})"
        if isinstance(node, sympy.Function):
            if type(node).__name__ not in _NUMPY:
                raise ModelError(
                    f"The model uses {type(node).__name__}, which a script cannot hold. Write it otherwise."
                )
            return f"np.{_NUMPY[type(node).__name__]}({self.stringify(node.args, ', ')})"
        if isinstance(node, sympy.Float | sympy.NumberSymbol):
            return "np.pi" if node is sympy.pi else _number(float(node))
        if isinstance(node, sympy.Mul | sympy.Pow):
            rest, divisor = split_division(self.structure, node)
            if divisor != 1:
                self.divides = True
                return f"ratio({self._print(rest)}, {self._print(divisor)})"
        return super()._print(node, **settings)

    def _print_Add(self, total: sympy.Expr, order: str | None = None) -> str:
        terms = signed_terms(total)
        return " ".join(joined([(minus, self.parenthesize(term, PRECEDENCE["Add"])) for minus, term in terms]))

    def _print_Pow(self, power: sympy.Expr, rational: bool = False) -> str:
        if power.exp == sympy.S.Half:
            return f"np.sqrt({self._print(power.base)})"
        return super()._print_Pow(power, rational=True)


class _Script:
    """Writes the parts of the script, line by line."""

    def __init__(self, system: System) -> None:
        self.system, self.structure = system, system.structure
        self.ids = Identifiers(system.structure, [*_RESERVED, *_solver_source()[2]])
        self.switches = find_switches(system.structure)
        self.printer = _PythonPrinter(system.structure, self.ids)
        self.code = self.printer.doprint
        self.state = [self.ids.of[member] for member in system.structure.compartments]
        self.has_steps = False

    def varies(self, parameter: Parameter) -> bool:
        return self.structure.expand(parameter, schedules=True).has(time)

    def lines(self) -> Iterator[str]:
        system, structure = self.system, self.structure
        jumps = [*self.switches.times, *map(sympy.S, pulses_by_time(structure))]
        body = [*self.constants(), "", "", *self.initial_state(), "", "", *self.derivatives()]
        body += ["", "", *self.pulse()] if structure.pulses else []
        body += ["", "", *self.branches()] if self.switches.gaps or self.switches.counters else []
        imports, solver, _ = _solver_source()
        about = [f"The model {system.name}. Its time unit is {system.time_unit}.", *system.description.split("\n\n")]
        for paragraph in filter(str.strip, [*about, "Run this file with the end time as its argument."]):
            yield from (f"# {line}" for line in textwrap.wrap(without_control_characters(paragraph), _WIDTH - 2))
            yield "#"
        yield from ("", "import sys", imports, "")
        yield from body
        yield ""
        if self.printer.divides:
            yield _RATIO
        if self.has_steps:
            yield _STEPS
        if jumps:
            yield ""
            yield "# The times at which a pulse acts or a rate changes suddenly"
            yield from _listing("JUMPS = ", list(dict.fromkeys(map(self.code, jumps))), "")
            yield ""
        yield from ("", *self.simulate(bool(jumps)), "", "", "# The rest is the same for every model.", solver, "")
        yield _MAIN.replace("LABEL", repr(f"time ({system.time_unit})"))

    def simulate(self, has_jumps: bool) -> Iterator[str]:
        yield "def simulate(times):"
        yield '    """Each compartment\'s values at these times, by name. The initial values hold at time 0."""'
        yield from ("    return Solver(", "        derivatives,", "        NAMES,", "        INFECTED,")
        if has_jumps:
            yield "        jumps=JUMPS,"
        if self.structure.pulses:
            yield "        pulse=pulse,"
        if self.switches.gaps or self.switches.counters:
            yield "        switches=switches,"
        if any(formula.has(time) for formula in declared_formulas(self.structure)):
            yield f"        min_steps={_MIN_STEPS:_},  # or a brief rise in a rate could be missed"
        yield "    ).run(initial_state(), times)"

    def branches(self) -> Iterator[str]:
        yield "def switches(t, y):"
        yield '    """Wherever one of these changes, a rate may jump or bend, so the solver starts afresh."""'
        yield from self.variables([*self.switches.gaps, *self.switches.counters])
        yield "    return ["
        yield from (f"        {self.code(gap)} > 0," for gap in self.switches.gaps)
        yield from (f"        np.floor({self.code(counter)})," for counter in self.switches.counters)
        yield "    ]"

    def variables(self, formulas: list[sympy.Expr]) -> Iterator[str]:
        """The lines that name the compartments, and whatever else these formulas need that changes."""
        structure = self.structure
        powers = [power for formula in declared_formulas(structure) for power in formula.atoms(sympy.Pow)]
        if any(not power.exp.is_integer and state_in(structure, power.base) for power in powers):
            yield "    y = np.maximum(y, 0)  # round-off below zero has no root"
        yield from _listing("", self.state, "    ", " = y")
        yield from (self.assignment(p, self.value(p), "    ") for p in structure.parameters if self.varies(p))
        used = {symbol for formula in formulas for symbol in reach(structure, formula)}
        for symbol, meaning in (*structure.totals.items(), *structure.derived.items()):
            if symbol in used:
                yield self.assignment(symbol, self.sum(meaning), "    ")

    def assignment(self, symbol: sympy.Symbol, code: str, indent: str = "") -> str:
        unit = getattr(symbol, "unit", None)
        comment = _comment(getattr(symbol, "description", ""), f"[{unit}]" if unit else "")
        return f"{indent}{self.ids.of[symbol]} = {code}{comment}"

    def constants(self) -> Iterator[str]:
        yield "# Parameters"
        for parameter in self.structure.parameters:
            if not self.varies(parameter):
                yield self.assignment(parameter, self.value(parameter))
        yield ""
        yield from _listing("NAMES = ", [f'"{member}"' for member in self.structure.compartments], "")
        yield from _listing("INFECTED = ", [f'"{member}"' for member in self.structure.infected], "")

    def value(self, symbol: Parameter | Compartment) -> str:
        setting = rewritten(self.system.setting(symbol), self.without_derived)
        if isinstance(setting, Steps | Interpolated) and len(setting.times) > 1:
            is_steps = isinstance(setting, Steps)
            self.has_steps |= is_steps
            moments, levels = (
                ", ".join(map(self.moment, setting.breakpoints)),
                ", ".join(map(self.code, setting.values)),
            )
            return f"{'steps' if is_steps else 'np.interp'}(t, [{moments}], [{levels}])"
        if isinstance(setting, float):
            return _number(setting)
        return self.code(setting.formula() if isinstance(setting, Schedule) else setting)

    def moment(self, moment: Moment) -> str:
        return _number(moment) if isinstance(moment, float) else self.code(self.without_derived(moment))

    def without_derived(self, term: sympy.Expr) -> sympy.Expr:
        """Derived quantities are worked out inside `derivatives`, too late for a parameter or an initial value."""
        return term.xreplace({quantity: self.structure.expand(quantity) for quantity in term.atoms(Derived)})

    def initial_state(self) -> Iterator[str]:
        yield "def initial_state():"
        yield from (self.assignment(member, self.value(member), "    ") for member in self.structure.compartments)
        yield from _listing("return ", self.state, "    ")

    def derivatives(self) -> Iterator[str]:
        structure = self.structure
        yield "def derivatives(t, y):"
        yield '    """How fast each compartment changes at time t, in state y."""'
        yield from self.variables([transfer.flux for transfer in structure.transfers])
        yield from ("", "    # The flows, in individuals per unit of time")
        changes: dict[Compartment | None, list[tuple[bool, str]]] = {end: [] for end in (None, *structure.compartments)}
        for transfer in structure.transfers:
            name = self.ids.new(flow_label(transfer))
            comment = _comment(transfer.flow.name or ("new infections" if transfer.is_infection else ""))
            yield f"    {name} = {self.code(transfer.flux)}{comment}"
            changes[transfer.source].append((True, name))
            changes[transfer.target].append((False, name))
        yield from ("", "    return [")
        for member, name in zip(structure.compartments, self.state, strict=True):
            yield f"        {' '.join(joined(sorted(changes[member], key=lambda term: term[0])))},  # d{name}/dt"
        yield "    ]"

    def sum(self, meaning: sympy.Expr) -> str:
        if meaning.is_Add and len(meaning.args) > _MAX_TERMS_IN_CHAIN:
            return f"np.sum([{', '.join(map(self.code, meaning.args))}])"
        return self.code(meaning)

    def pulse(self) -> Iterator[str]:
        yield "def pulse(t, y):"
        yield '    """The state just after any pulses at time t."""'
        yield from _listing("", self.state, "    ", " = y")
        yield from (self.assignment(p, self.value(p), "    ") for p in self.structure.parameters if self.varies(p))
        moved = self.ids.new("moved")
        for pulse in self.structure.pulses:
            yield f"    if is_among(t, [{', '.join(map(self.moment, pulse.times))}]):"
            amount = self.structure.expand(amount_of(pulse))
            yield f"        {moved} = {self.code(moved_by(pulse, amount, pulse.source))}"
            if pulse.source is not None:
                yield f"        {self.ids.of[pulse.source]} -= {moved}"
            if pulse.target is not None:
                yield f"        {self.ids.of[pulse.target]} += {moved}"
        yield from _listing("return ", self.state, "    ")


def _comment(*parts: str) -> str:
    """A comment for the end of a line, or nothing if there are no words."""
    words = without_control_characters(" ".join(parts)).split()
    return f"  # {' '.join(words)}" if words else ""


def _listing(before: str, items: list[str], indent: str, after: str = "") -> list[str]:
    """A Python list, on several lines if it is long."""
    line = f"{indent}{before}[{', '.join(items)}]{after}"
    if len(line) <= _WIDTH:
        return [line]
    rows = textwrap.wrap(", ".join(items) + ",", _WIDTH - 8, break_long_words=False, break_on_hyphens=False)
    return [f"{indent}{before}[", *(f"{indent}    {row}" for row in rows), f"{indent}]{after}"]


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")
