"""The flux of each fixed stay as a reader would write it: an earlier inflow, times the chance of surviving since."""

from dataclasses import replace

import sympy
from sympy.printing.printer import Printer

from compartments.structure.symbols import time
from compartments.structure.system import Structure


class Earlier(sympy.Function):
    """A quantity at an earlier time, as in I(t - τ). Its arguments are the quantity's symbol and that time."""

    nargs = 2

    def _sympystr(self, printer: Printer) -> str:
        return "{}({})".format(*map(printer._print, self.args))

    def _latex(self, printer: Printer) -> str:
        return "{}({})".format(*map(printer._print, self.args))


class After(sympy.Function):
    """The label of a fixed stay, where another flow has its rate."""

    nargs = 1

    def _sympystr(self, printer: Printer) -> str:
        return f"after {printer._print(self.args[0])}"

    def _latex(self, printer: Printer) -> str:
        return rf"\mathrm{{after}}\ {printer._print(self.args[0])}"


def with_delayed_fluxes(structure: Structure) -> Structure:
    """The structure for printing as delay equations. The flux from one stay into another gets a name."""
    if not structure.stays:
        return structure
    sources = {stay.source for stay in structure.stays}
    names = {
        stay.position: _unused_symbol(structure, f"out_{stay.source}")
        for stay in structure.stays
        if stay.target in sources
    }
    transfers, derived = list(structure.transfers), dict(structure.derived)
    moment = _unused_symbol(structure, "s")

    def at(expression: sympy.Expr, when: sympy.Expr) -> sympy.Expr:
        changing = (s for s in expression.free_symbols if s in names.values() or not structure.is_constant(s))
        return expression.xreplace({s: when if s == time else Earlier(s, when) for s in changing})

    for stay in structure.stays:
        inflows = (names.get(k, t.flux) for k, t in enumerate(structure.transfers) if t.target == stay.source)
        if structure.is_constant(stay.hazard):
            exposure = stay.hazard * stay.length
        else:
            exposure = sympy.Integral(at(stay.hazard, moment), (moment, time - stay.length, time))
        flux = sympy.exp(-exposure) * at(sympy.Add(*inflows), time - stay.length)
        if stay.position in names:
            derived[names[stay.position]] = flux
        transfers[stay.position] = replace(transfers[stay.position], flux=names.get(stay.position, flux))
    return replace(structure, transfers=tuple(transfers), derived=derived)


def _unused_symbol(structure: Structure, name: str) -> sympy.Symbol:
    while name in structure.symbols:
        name += "_0"
    return sympy.Symbol(name)
