"""The entries of a Jacobian that are not always zero, as nodes of the expression graph."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from compartments.equations.differentiation import FLAT, tangent
from compartments.equations.expression_graph import ExpressionGraph


def sparse_jacobian(
    graph: ExpressionGraph, outputs: Sequence[int], inputs: Mapping[int, int], most_terms: int
) -> list[dict[int, int]] | None:
    """For each output, its derivatives by column. `inputs` gives the column of each node that they are taken by.

    On a kink, each is that which is met as its own input rises. Gives None if it takes more than `most_terms` terms.
    """
    found = {node: {column: graph.one} for node, column in inputs.items()}
    for node in graph.needed(outputs):
        op, args, data = graph.nodes[node]
        of_args = [found.get(arg, {}) for arg in args]
        if not any(of_args):
            continue
        most_terms -= sum(map(len, of_args))
        if most_terms < 0:
            return None
        if op == "linear":  # a long sum has few terms for each column
            terms = defaultdict(list)
            for weight, derivatives in zip(data, of_args, strict=True):
                for column, derivative in derivatives.items():
                    terms[column].append((weight, derivative))
            row = {column: graph.linear(parts) for column, parts in terms.items()}
        else:
            columns = sorted(set().union(*of_args))
            row = {c: tangent(graph, node, [by_column.get(c, graph.zero) for by_column in of_args]) for c in columns}
        found[node] = {column: derivative for column, derivative in row.items() if derivative != graph.zero}
    return [found.get(output, {}) for output in outputs]


def jacobian_pattern(graph: ExpressionGraph, outputs: Sequence[int], inputs: Mapping[int, int]) -> list[set[int]]:
    """For each output, the columns in which it may have a derivative."""
    found = {node: {column} for node, column in inputs.items()}
    for node in graph.needed(outputs):
        op, args, _ = graph.nodes[node]
        if args and op not in FLAT:
            found[node] = set().union(*(found.get(arg, ()) for arg in args))
    return [found.get(output, set()) for output in outputs]
