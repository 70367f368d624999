"""Derivatives by the time of a step or a pulse.

If a jump comes later by δ, the rates from before it act for that much longer, in place of those after it. Adding this
change to the state, with a δ that is zero but has the time's derivative, gives forward and reverse differentiation the
saltation terms (Galán, Feehery and Barton 1999, Applied Numerical Mathematics 31(1)).
"""

from collections.abc import Mapping, Sequence

from compartments.equations.differentiation import tangents
from compartments.equations.expression_graph import ExpressionGraph

_WHOLE = 2.0**600  # any difference between two times is a whole number once it is multiplied by this


def delay(graph: ExpressionGraph, happens: int, moment: int) -> int:
    """Zero, with the derivative of `moment` at a stop at which `happens` holds."""
    lateness = graph.select(happens, graph.sub(moment, graph.input("time")), graph.zero)
    without_derivative = graph.scale(1 / _WHOLE, graph.op("floor", graph.scale(_WHOLE, lateness)))
    return graph.sub(lateness, without_derivative)


def advanced(graph: ExpressionGraph, state: Mapping[int, int], rates: Mapping[int, int], by: int) -> dict[int, int]:
    """`state` after its rates have acted for the time `by`. Both are keyed by the inputs for its rows."""
    if by == graph.zero:
        return dict(state)
    slopes = graph.substituted(list(rates.values()), state)
    return {row: graph.add(state[row], graph.mul(slope, by)) for row, slope in zip(rates, slopes, strict=True)}


def after_steps(graph: ExpressionGraph, rates: Mapping[int, int], comparisons: Sequence[int]) -> dict[int, int]:
    """The state after these comparisons of the clock with a parameter have flipped, one after another."""
    clock, time = graph.input("clock"), graph.input("time")
    earlier = dict(zip(comparisons, graph.substituted(comparisons, {clock: graph.input("before")}), strict=True))
    state = {row: row for row in rates}
    slopes = graph.substituted(list(rates.values()), earlier)
    for comparison in comparisons:
        gap = graph.sub(*graph.nodes[comparison].args)
        [speed] = tangents(graph, [gap], {clock: graph.one})
        root = graph.sub(time, graph.mul(graph.replaced(gap, clock, time), graph.op("recip", speed)))
        later = delay(graph, graph.sub(comparison, earlier.pop(comparison)), root)
        old_slopes, slopes = slopes, graph.substituted(list(rates.values()), earlier)
        for row, old, new in zip(rates, old_slopes, slopes, strict=True):
            state[row] = graph.add(state[row], graph.mul(graph.sub(old, new), later))
    return state
