"""Part of an expression graph as a JavaScript function.

The source is made of numbered nodes and numbers alone: no name or text of a user's reaches it.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from compartments.equations.expression_graph import HUGE, TINY, ExpressionGraph
from compartments.equations.sparse_jacobian import sparse_jacobian
from compartments.errors import AnalysisError

_MOST_TERMS = 100_000  # of a Jacobian, past which no page is under its limit of size
_FORMS = {
    "mul": "{}*{}",
    "div": "{}/{}",
    "recip": f"1/({{}}+{TINY})",
    "log": f"Math.max(Math.log({{}}),-{HUGE})",
    "lt": "+({}<{})",
    "le": "+({}<={})",
    "eq": "+({}==={})",
    "select": "{}!==0?{}:{}",
}


def too_large(cause: str) -> AnalysisError:
    """The refusal of a model that a page cannot hold."""
    return AnalysisError(f"The model is too large for a page: {cause}. Use fewer levels or stages, or use explore.")


@dataclass(frozen=True)
class JavaScript:
    """Writes functions of one graph, whose "value" inputs are `names`. Those with no slider are written as numbers."""

    graph: ExpressionGraph
    names: Sequence[str]
    values: Mapping[str, float]
    sliders: Sequence[str]

    def function(self, outputs: Sequence[int]) -> str:
        """A function of the sliders' values and the clocks, which gives a function of time and the state."""
        words: dict[int, str] = {}
        still: list[str] = []
        moving: list[str] = []
        for node in self.graph.needed(outputs):
            op, args, data = self.graph.nodes[node]
            if op == "const":
                words[node] = _number(data)
            elif op == "input":
                words[node] = self._input(*data)
            else:
                words[node] = f"v{node}"
                if op in ("search", "table"):
                    still.append(f"const d{node}={json.dumps(list(data))};")
                lines = moving if self.graph.varies(node) else still
                lines.append(f"const v{node}={self._formula(node, [words[arg] for arg in args])};")
        result = f"return [{','.join(words[output] for output in outputs)}];"
        return "\n".join(["(value, clock, before) => {", *still, "return (time, state) => {", *moving, result, "};}"])

    def matrix(self, outputs: Sequence[int], inputs: Sequence[int]) -> str:
        """The derivatives of `outputs` by `inputs` that are not always zero: their places, and a function for them."""
        columns = {node: column for column, node in enumerate(inputs)}
        rows = sparse_jacobian(self.graph, outputs, columns, _MOST_TERMS)
        if rows is None:
            raise too_large(f"its derivatives have over {_MOST_TERMS:,} terms")
        entries = {(row, column): node for row, found in enumerate(rows) for column, node in found.items()}
        return record(
            shape=json.dumps([len(outputs), len(inputs)]),
            places=json.dumps(list(entries), separators=(",", ":")),
            entries=self.function(list(entries.values())),
        )

    def _input(self, bank: str, position: int) -> str:
        if bank != "value":
            return f"state[{position}]" if bank == "state" else bank
        name = self.names[position]
        return f"value[{self.sliders.index(name)}]" if name in self.sliders else _number(self.values[name])

    def _formula(self, node: int, words: list[str]) -> str:
        op, _, data = self.graph.nodes[node]
        if op == "linear":
            signs = [{1: "+", -1: "-"}.get(weight, f"+{_number(weight)}*") for weight in data]
            return "".join(sign + word for sign, word in zip(signs, words, strict=True)).removeprefix("+")
        if op == "search":
            return f"countUpTo(d{node},{words[0]})"
        if op == "table":
            return f"d{node}[{words[0]}]"
        if op == "choose":
            return f"[{','.join(words[1:])}][{words[0]}]"
        return _FORMS[op].format(*words) if op in _FORMS else f"Math.{op}({','.join(words)})"


def record(**fields: str) -> str:
    """An object whose fields have these sources."""
    return "{\n" + "".join(f"{name}: {source},\n" for name, source in fields.items()) + "}"


def _number(number: float) -> str:
    written = json.dumps(float(number))  # which spells Infinity and NaN as JavaScript does
    return f"({written})" if written.startswith("-") else written
