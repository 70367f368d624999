"""What the results here share in print: sentences around a block of mathematics."""

from abc import abstractmethod
from collections.abc import Sequence

from compartments.display.formulas import latex_terms as latex_terms  # TRANSITION
from compartments.display.formulas import unused_symbol as unused_symbol  # TRANSITION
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
