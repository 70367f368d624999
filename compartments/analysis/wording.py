"""What the results here share in print: sentences around a block of mathematics."""

from abc import abstractmethod
from collections.abc import Container, Sequence

import sympy

from compartments.display.formulas import joined, latex, signed_terms
from compartments.display.printing import Symbolic, as_markdown


class Captioned(Symbolic):
    """Formulas with a heading above and remarks below, in a terminal and in a notebook."""

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _body(self) -> str: ...

    @abstractmethod
    def _remarks(self) -> Sequence[str]: ...

    def _text(self) -> str:
        return "\n".join(filter(None, [self._heading(), self._body(), *self._remarks()]))

    def _repr_markdown_(self) -> str:
        return "\n\n".join([as_markdown(self._heading()), self._repr_latex_(), *map(as_markdown, self._remarks())])


def latex_terms(expression: sympy.Expr) -> list[str]:
    """The terms of a sum with their signs, between which `aligned` may break a line."""
    return joined([(minus, latex(term)) for minus, term in signed_terms(expression)])


def unused_symbol(name: str, taken: Container[str]) -> sympy.Symbol:
    """A plain symbol called `name`, or by a variant of it if the model has that name already."""
    while name in taken:
        name = f"{name[0]}{name}" if len(name.partition("_")[0]) < 3 else f"{name}_0"
    return sympy.Symbol(name)
