"""Export to a Python script that needs only NumPy and SciPy, written to be read."""

import keyword
import re
import textwrap
from collections.abc import Iterator

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from compartments.display.formulas import joined, signed_terms
from compartments.errors import ModelError
from compartments.io.exporting import (
    Identifiers,
    checked_system,
    declared_formulas,
    flow_label,
    pulses_by_time,
    save_text,
    split_division,
    switch_times,
    without_control_characters,
)
from compartments.model import Model
from compartments.structure.argument_types import FilePath
from compartments.structure.features import Feature
from compartments.structure.rewriting import reach
from compartments.structure.schedules import Interpolated, Schedule, Steps
from compartments.structure.symbols import Compartment, Derived, Parameter, Time, time
from compartments.structure.system import Structure, System
from compartments.structure.values import rewritten

_WIDTH = 100
_MAX_TERMS_IN_CHAIN = 100  # Python's compiler runs out of stack on a chain of a thousand + signs
_RESERVED = (
    *keyword.kwlist,
    *("np", "plt", "sys", "solve_ivp", "t", "y", "times", "result", "end", "name", "values", "ratio", "steps"),
    *("derivatives", "pulse", "simulate", "initial_state", "NAMES", "JUMPS", "main"),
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
_SOLVE = '''
def simulate(times):
    """Each compartment's values at these times, by name. The initial values hold at time 0."""
    times = np.asarray(times, dtype=float)
    solution = solve_ivp(
        derivatives, (0, times[-1]), initial_state(), t_eval=times, method="LSODA", rtol=1e-10, atol=1e-12
    )
    if not solution.success:
        raise RuntimeError(solution.message)
    return dict(zip(NAMES, solution.y))
'''
_SOLVE_IN_PIECES = '''
def simulate(times):
    """Each compartment's values at these times, by name. The initial values hold at time 0."""
    times = np.asarray(times, dtype=float)
    result = np.full((len(times), len(NAMES)), np.nan)
    # A solver could stride over a sudden change, so it stops at each and starts again.
    stops = sorted({0, times[-1], *(t for t in JUMPS if 0 < t < times[-1])})
    y = result[times == 0] = FIRST
    for start, stop in zip(stops, stops[1:]):
        solution = solve_ivp(
            derivatives, (start, stop), y, dense_output=True, method="LSODA", rtol=1e-10, atol=1e-12
        )
        if not solution.success:
            raise RuntimeError(solution.message)
        for row in np.flatnonzero((start < times) & (times < stop)):
            result[row] = solution.sol(times[row])
        y = result[times == stop] = NEXT
    return dict(zip(NAMES, result.T))
'''
_TOLERANCES = re.compile(r"^( +)derivatives, .*atol=1e-12$", re.MULTILINE)
_SHORT_STEPS = r"\g<0>,\n\1max_step=times[-1] / 10_000,  # or a brief rise in a rate could be missed"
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
        self.ids = Identifiers(system.structure, _RESERVED)
        self.printer = _PythonPrinter(system.structure, self.ids)
        self.code = self.printer.doprint
        self.state = [self.ids.of[member] for member in system.structure.compartments]
        self.has_steps = False

    def varies(self, parameter: Parameter) -> bool:
        return self.structure.expand(parameter, schedules=True).has(time)

    def lines(self) -> Iterator[str]:
        system, structure = self.system, self.structure
        jumps = [*switch_times(structure), *map(sympy.Float, pulses_by_time(structure))]
        body = [*self.constants(), "", "", *self.initial_state(), "", "", *self.derivatives()]
        body += ["", "", *self.pulse()] if structure.pulses else []
        about = [f"The model {system.name}. Its time unit is {system.time_unit}.", *system.description.split("\n\n")]
        for paragraph in filter(str.strip, [*about, "Run this file with the end time as its argument."]):
            yield from (f"# {line}" for line in textwrap.wrap(without_control_characters(paragraph), _WIDTH - 2))
            yield "#"
        yield from ("", "import sys", "", "import numpy as np", "from scipy.integrate import solve_ivp", "")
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
            first, following = "initial_state()", "solution.y[:, -1]"
            if structure.pulses:
                first, following = f"pulse(0, {first})", f"pulse(stop, {following})"
            solve = "\n" + _SOLVE_IN_PIECES.replace("FIRST", first).replace("NEXT", following)
        else:
            solve = _SOLVE
        if any(formula.has(time) for formula in declared_formulas(structure)):
            solve = _TOLERANCES.sub(_SHORT_STEPS, solve)
        yield solve
        yield _MAIN.replace("LABEL", repr(f"time ({system.time_unit})"))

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

    def value(self, symbol: Parameter | Compartment) -> str:
        setting = rewritten(self.system.setting(symbol), self.without_derived)
        if isinstance(setting, Steps | Interpolated) and len(setting.times) > 1:
            is_steps = isinstance(setting, Steps)
            self.has_steps |= is_steps
            moments, levels = ", ".join(map(_number, setting.breakpoints)), ", ".join(map(self.code, setting.values))
            return f"{'steps' if is_steps else 'np.interp'}(t, [{moments}], [{levels}])"
        if isinstance(setting, float):
            return _number(setting)
        return self.code(setting.formula() if isinstance(setting, Schedule) else setting)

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
        yield from _listing("", self.state, "    ", " = y")
        yield from (self.assignment(p, self.value(p), "    ") for p in structure.parameters if self.varies(p))
        used = {symbol for transfer in structure.transfers for symbol in reach(structure, transfer.flux)}
        for symbol, meaning in (*structure.totals.items(), *structure.derived.items()):
            if symbol in used:
                yield self.assignment(symbol, self.sum(meaning), "    ")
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
            yield f"    if t in [{', '.join(map(_number, pulse.times))}]:"
            yield f"        {moved} = {self.code(self.structure.expand(pulse.fraction) * pulse.source)}"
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
