"""The differential equations of a model."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import sympy

from compartments.display.document import Aligned, Displayable, Document, Equation, Math, Notation, Note, Paragraph
from compartments.display.formulas import joined, latex, signed_terms, text
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.delay_terms import with_delayed_fluxes
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment
from compartments.structure.system import System
from compartments.structure.values import symbols_in

Terms = list[tuple[bool, sympy.Expr]]  # each with whether it is subtracted
Default = TypeVar("Default")
_THE_PAST = (
    "Nobody enters a fixed stay before the start, except those who start in it. They are taken to have entered at a "
    "steady rate during one stay."
)


def derivative_of(symbol: sympy.Symbol, order: sympy.Symbol | None) -> Notation:
    """How a model writes a derivative by time: the ordinary one, or the Caputo derivative of this order."""
    if order is None:
        return Notation(f"d{text(symbol)}/dt", rf"\frac{{d{latex(symbol)}}}{{dt}}")
    return Notation(f"D^{text(order)} {text(symbol)}", rf"{{}}^{{C}}D_t^{{{latex(order)}}} {latex(symbol)}")


class Equations(Displayable, Mapping[str, sympy.Expr]):
    """A model's differential equations, as `Model.equations` returns them.

    It is a read-only mapping from each compartment's name to its right-hand side, written in the declared totals and
    derived quantities. Printing it also shows what those names stand for, and any pulses. `latex` gives the equations
    and the names as one aligned block.

    Parameters
    ----------
    system : System
        The model's structure and values, which `Model.equations` supplies.

    Examples
    --------
    >>> from compartments import load
    >>> equations = load("sir").equations()
    >>> list(equations)
    ['S', 'I', 'R']
    >>> equations["R"].free_symbols == {load("sir")["gamma"], load("sir")["I"]}
    True
    """

    def __init__(self, system: System) -> None:
        system.require_support(
            "Writing the equations",
            Feature.TIME_VARYING_RATES,
            Feature.PULSES,
            Feature.TRIGGERS,
            Feature.FIXED_STAYS,
            Feature.FRACTIONAL_ORDER,
        )
        self._time_unit = system.time_unit
        self._has_stays = bool(system.structure.stays)
        self._structure = with_delayed_fluxes(system.structure)

    def __getitem__(self, key: SymbolOrName) -> sympy.Expr:
        """Look up one equation.

        Parameters
        ----------
        key : Compartment or str
            A compartment, or its name.

        Returns
        -------
        sympy.Expr
            Its rate of change.
        """
        return self._structure.rates_of_change[self._structure.find(key, Compartment, "compartment")]

    def __contains__(self, key: object) -> bool:
        return isinstance(self._structure.symbols.get(str(key)), Compartment)

    def get(self, key: SymbolOrName, default: Default | None = None) -> sympy.Expr | Default | None:
        """Look up one equation, if the model has that compartment.

        Parameters
        ----------
        key : Compartment or str
            A compartment, or its name.
        default : optional
            What to return if there is no such compartment.

        Returns
        -------
        sympy.Expr
            Its rate of change, or else `default`.
        """
        return self[key] if key in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return (compartment.name for compartment in self._structure.compartments)

    def __len__(self) -> int:
        return len(self._structure.compartments)

    def document(self) -> Document:
        rates = [_SumOfTerms(derivative_of(c, self._structure.order), terms) for c, terms in self._terms().items()]
        definitions = [_SumOfTerms(symbol, terms) for symbol, terms in self._definitions().items()]
        pulses = [Paragraph(repr(pulse), indent=2) for pulse in self._structure.pulses]
        return Document(
            Aligned(rates, pad=True),
            [Paragraph("where"), Aligned(definitions, indent=2)] if definitions else None,
            [Paragraph("and at set times"), *pulses] if pulses else None,
            Note(_THE_PAST) if self._has_stays else None,
            self._caputo_note(),
        )

    def _caputo_note(self) -> Note | None:
        structure, order = self._structure, self._structure.order
        if order is None:
            return None
        note = f"D is the Caputo derivative of order {text(order)}, whose memory begins with the run."
        if not any(structure.expand(transfer.flux).has(order) for transfer in structure.transfers):
            note += (
                f" The rates stand as declared, so their unit is now 1/{self._time_unit}^{text(order)}. To keep "
                f"them per {self._time_unit}, raise each to the order with fractional(..., raise_rates=True)."
            )
        return Note(note)

    def _terms(self) -> dict[Compartment, Terms]:
        """Inflows, then outflows, with the per-head rates of leaving gathered as (γ + μ)·I."""
        inflows: dict[Compartment | None, list[sympy.Expr]] = defaultdict(list)
        outflows: dict[Compartment | None, list[sympy.Expr]] = defaultdict(list)
        rates: dict[Compartment | None, list[sympy.Expr]] = defaultdict(list)
        for transfer in self._structure.transfers:
            inflows[transfer.target].append(transfer.flux)
            if transfer.flow.rate is None or transfer.is_infection:
                outflows[transfer.source].append(transfer.flux)
            else:
                rates[transfer.source].append(transfer.flow.rate)
        terms = {}
        for c in self._structure.compartments:
            rate = sympy.Add(*rates[c])
            rate = min(rate, sympy.expand_mul(rate), key=sympy.count_ops) if len(rates[c]) > 1 else rate
            signed = [(False, flux) for flux in inflows[c]] + [(True, flux) for flux in [*outflows[c], rate * c]]
            terms[c] = [(minus, flux) for minus, flux in signed if flux != 0]
        return terms

    def _definitions(self) -> dict[sympy.Symbol, Terms]:
        """The definition of each name that the equations use."""
        structure = self._structure
        meanings = {**structure.derived, **structure.definitions}
        meanings |= {parameter: schedule.formula() for parameter, schedule in structure.schedules.items()}
        used: dict[sympy.Symbol, None] = {}
        waiting = [transfer.flux for transfer in structure.transfers]
        for expression in waiting:
            for symbol in symbols_in(expression):
                if symbol not in used and symbol in meanings:
                    waiting.append(meanings[symbol])
                used[symbol] = None
        named = {symbol: signed_terms(meanings[symbol]) for symbol in used if symbol in meanings}
        return named | {p.total: [(False, c) for c in p] for p in structure.populations if p.total in used}


class _SumOfTerms(Equation):
    """An equation whose terms keep their order, and are written only in the form that is asked for."""

    def __init__(self, left: Math, terms: Terms) -> None:
        super().__init__(left)
        self._terms = terms

    def text(self, width: int = 0) -> str:
        return super().text(width) + " ".join(self._written(text, "(", ")"))

    def latex_terms(self) -> list[str]:
        return self._written(latex, r"\left(", r"\right)")

    def _written(self, write: Callable[[sympy.Expr], str], opening: str, closing: str) -> list[str]:
        terms = []
        for minus, flux in self._terms:
            term = write(flux)
            needs_brackets = (minus and flux.is_Add) or term.startswith("-")
            terms.append((minus, opening + term + closing if needs_brackets else term))
        return joined(terms)
