"""Caputo derivatives as ordinary equations, by writing their kernel as a sum of exponentials.

The kernel t^(-α)/Γ(1 - α) is sin(πα)/π times the integral of λ^(α - 1)·exp(-λt) over the rates λ. The trapezoidal rule
in log λ makes that a sum, whose error falls as exp(-π²/spacing) (Beylkin and Monzón 2010, Applied and Computational
Harmonic Analysis 28(2)). Then D^α y = f is

    mass · dy/dt = f - Σ weight · (y - v),    dv/dt = rate · (y - v),

where each v is an average of the past of y, and starts where y does. So no average turns negative, closed totals and
steady states are exact, and at order 1 every weight is 0 and the mass is 1.
"""

import math
from dataclasses import dataclass, replace

from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.program import Program

_LEAST_ERROR, _MOST_ERROR = 1e-8, 1e-5  # of the kernel. Less would make a model slow to compile
_SERIES_BELOW = 1e-4  # in 1 - α


@dataclass(frozen=True)
class KernelGrid:
    """The rates of the exponentials, evenly spaced in their logarithm."""

    log_slowest: float
    spacing: float
    size: int


def kernel_grid(shortest: float, longest: float, rtol: float) -> KernelGrid:
    """A grid that follows the kernel between two lengths of time.

    They are rounded outwards to powers of ten, so that runs of about the same length share their machine code.
    """
    error = min(max(rtol, _LEAST_ERROR), _MOST_ERROR)
    spacing = math.pi**2 / -math.log(error)
    # The terms that stand for the two tails are right to second and to third order.
    slowest = 10 * error ** (1 / 2) / 10 ** math.ceil(math.log10(longest))
    fastest = error ** (-1 / 3) / 10 ** math.floor(math.log10(shortest))
    return KernelGrid(math.log(slowest), spacing, math.ceil(math.log(fastest / slowest) / spacing) + 1)


def kernel_terms(graph: ExpressionGraph, order: int, grid: KernelGrid) -> tuple[int, list[int], list[int]]:
    """The nodes for the mass, the weights and the rates, which are smooth in the order up to 1.

    Beyond each end of the grid the sums are geometric. One more term has the same first moments as each tail.
    """
    spacing, shortfall = grid.spacing, graph.sub(graph.one, order)
    logs = [grid.log_slowest + k * spacing for k in range(grid.size)]
    factor = graph.scale(spacing / math.pi, graph.op("sin", graph.scale(math.pi, shortfall)))

    def power(log: float, exponent: int) -> int:
        return graph.op("exp", graph.scale(log, exponent))

    def tail(log_first: float, exponent: int, more: int) -> int:
        raised = graph.add(exponent, graph.const(more))
        return graph.op("div", power(log_first, raised), graph.sub(power(spacing, raised), graph.one))

    slow = [tail(logs[0], order, more) for more in (0, 1)]
    fast = [tail(-logs[-1], shortfall, more) for more in (1, 2)]
    slow_rate, fast_rate = graph.op("div", slow[1], slow[0]), graph.op("div", *fast)
    fast_mass = graph.mul(factor, fast[0], fast_rate)

    # The whole mass of the fast tail is 0/0 at order 1, so near there it is a series.
    is_near_one = graph.op("lt", shortfall, graph.const(_SERIES_BELOW))
    coefficients = (1, -spacing / 2, spacing**2 / 12 - math.pi**2 / 6)
    series = graph.linear(zip(coefficients, (graph.one, shortfall, graph.mul(shortfall, shortfall)), strict=True))
    exact = graph.mul(factor, tail(-logs[-1], graph.select(is_near_one, graph.one, shortfall), 0))
    tail_mass = graph.select(is_near_one, graph.mul(series, power(-logs[-1], shortfall)), exact)

    weights = [graph.mul(factor, term) for term in (slow[0], *(power(log, order) for log in logs))]
    rates = [slow_rate, *(graph.const(math.exp(log)) for log in logs), fast_rate]
    return graph.sub(tail_mass, fast_mass), [*weights, graph.mul(fast_mass, fast_rate)], rates


def with_caputo_derivatives(program: Program, grid: KernelGrid) -> Program:
    """The program with the averages of each compartment and counter as further rows of its state."""
    assert program.order is not None
    graph, rates, initial = program.graph, list(program.rates), list(program.initial)
    mass, weights, decays = kernel_terms(graph, program.order, grid)
    inverse_mass = graph.op("div", graph.one, mass)

    def new_row(start: int) -> tuple[int, int]:
        initial.append(start)
        rates.append(graph.zero)
        return len(rates) - 1, graph.input("state", len(rates) - 1)

    first_counter = program.compartments + program.modes
    for row in (*range(program.compartments), *range(first_counter, len(program.rates))):
        # A counter that goes back to zero at each time needs a running total to remember.
        remembered, level = new_row(graph.zero) if row in program.resets else (row, graph.input("state", row))
        terms = [(1.0, program.rates[row])]
        for weight, decay in zip(weights, decays, strict=True):
            position, average = new_row(initial[row])
            change = graph.sub(level, average)
            rates[position] = graph.mul(decay, change)
            terms.append((-1.0, graph.mul(weight, change)))
        rates[row] = rates[remembered] = graph.mul(inverse_mass, graph.linear(terms))
    added = [graph.input("state", row) for row in range(len(program.rates), len(rates))]
    is_in_range = graph.mul(graph.op("lt", graph.zero, program.order), graph.op("le", program.order, graph.one))
    return replace(
        program,
        initial=tuple(initial),
        rates=tuple(rates),
        jumped=(*program.jumped, *added),
        valid=graph.mul(program.valid, is_in_range),
        # The saltation terms are those of ordinary derivatives, so a step whose time moves is left to differences.
        jumps=(*program.jumps, *program.steps),
        steps=frozenset(),
    )
