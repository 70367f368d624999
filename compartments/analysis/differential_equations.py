"""The differential equations of a model."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy

from compartments.display.formulas import joined, latex, signed_terms, text
from compartments.display.printing import Symbolic, aligned
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure
from compartments.structure.values import symbols_in

Terms = list[tuple[bool, sympy.Expr]]


class Equations(Symbolic, Mapping[str, sympy.Expr]):
    """The right-hand side for each compartment, by name, in the declared totals and derived names."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    def __getitem__(self, key: Any) -> sympy.Expr:
        return self._structure.rates_of_change[self._structure.find(key, Compartment, "compartment")]

    def __contains__(self, key: object) -> bool:
        return isinstance(self._structure.symbols.get(str(key)), Compartment)

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return (compartment.name for compartment in self._structure.compartments)

    def __len__(self) -> int:
        return len(self._structure.compartments)

    def _text(self) -> str:
        rows = [(f"d{text(c)}/dt", _written(terms, text, "({})")) for c, terms in self._terms().items()]
        width = max(len(left) for left, _ in rows)
        lines = [f"{left.ljust(width)} = {' '.join(terms)}" for left, terms in rows]
        named = [f"  {text(s)} = {' '.join(_written(terms, text, '({})'))}" for s, terms in self._named().items()]
        pulses = [f"  {pulse!r}" for pulse in self._structure.pulses]
        return "\n".join([*lines, *["where"] * bool(named), *named, *["and at set times"] * bool(pulses), *pulses])

    def latex(self) -> str:
        """The equations and the names that they use, as an aligned block for mathematics mode."""
        rows = [(rf"\frac{{d{latex(c)}}}{{dt}}", terms) for c, terms in self._terms().items()]
        rows += [(latex(symbol), terms) for symbol, terms in self._named().items()]
        return aligned((left, _written(terms, latex, r"\left({}\right)")) for left, terms in rows)

    def _terms(self) -> dict[Compartment, Terms]:
        """Inflows, then outflows, with the per-head rates of leaving gathered as (γ + μ)·I."""
        ends = (None, *self._structure.compartments)
        inflows, outflows, rates = ({end: [] for end in ends} for _ in range(3))  # type: ignore[var-annotated]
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

    def _named(self) -> dict[Any, Terms]:
        """The definition of each name that the equations use."""
        structure = self._structure
        meanings = {**structure.derived, **structure.definitions}
        meanings |= {parameter: schedule.formula() for parameter, schedule in structure.schedules.items()}
        used: dict[Any, None] = {}
        waiting = [transfer.flux for transfer in structure.transfers]
        for expression in waiting:
            for symbol in symbols_in(expression):
                if symbol not in used and symbol in meanings:
                    waiting.append(meanings[symbol])
                used[symbol] = None
        named = {symbol: signed_terms(meanings[symbol]) for symbol in used if symbol in meanings}
        return named | {p.total: [(False, c) for c in p] for p in structure.populations if p.total in used}


def _written(terms: Terms, write: Callable[[Any], str], brackets: str) -> list[str]:
    def term(minus: bool, flux: sympy.Expr) -> str:
        written = write(flux)
        return brackets.replace("{}", written) if (minus and flux.is_Add) or written.startswith("-") else written

    return joined([(minus, term(minus, flux)) for minus, flux in terms])
