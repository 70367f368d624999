import random

import numpy as np
import pytest
import sympy

from compartments import load, time
from compartments.equations.intervals import enclosures
from compartments.equations.lowering import POINTWISE, Lowering
from compartments.equations.numpy_backend import NumpyFunction
from compartments.structure.functions import function_classes

WAVE, LINE = 2 * sympy.sin(3 * time), time - 1.5
SPECIAL = {sympy.Min, sympy.Max, sympy.Mod, sympy.Piecewise, sympy.log}
FORMS = [lambda a, b, f=f: f(a) for f in function_classes() if f not in SPECIAL] + [
    lambda a, b: sympy.Min(a, b, evaluate=False),
    lambda a, b: sympy.Max(a, b, evaluate=False),
    lambda a, b: sympy.Mod(a, 3 + sympy.cos(b), evaluate=False),
    lambda a, b: sympy.Piecewise((a, (a < b) | (time >= 2)), (b, sympy.Ne(sympy.floor(time), 1)), (1, True)),
    lambda a, b: sympy.log(a**2 + 0.1) - sympy.sqrt(sympy.Abs(b)),
    lambda a, b: (0.5 + a**2) ** b,
    lambda a, b: a / b,
    lambda a, b: a * b - a**3,
    lambda a, b: a**10 - b**9,
]


@pytest.mark.parametrize("position", range(len(FORMS)))
def test_bounds_hold_and_close_in(position):
    lower, rng = Lowering(load("sir")._system.structure), np.random.default_rng(position)
    pairs = [(WAVE, LINE), (LINE, WAVE), (random.Random(position).choice(FORMS[:5])(LINE, WAVE) - 1, LINE)]
    graph = lower.graph
    for a, b in pairs:
        node = lower(FORMS[position](a, b), POINTWISE)
        [ends] = enclosures(graph, [node], {lower.time: (lower.state[0], lower.state[1])})
        first = rng.uniform(-1, 4, 600)
        last = first + np.repeat([3, 0.2, 1e-9], 200) * rng.random(600)
        low, high = NumpyFunction(graph, ends)([], 0, 0, [first, last])
        [values] = NumpyFunction(graph, [node])([], 0, np.linspace(first, last, 30))
        slack = 1e-9 * (1 + np.abs(values).clip(max=1e300))
        assert ((low <= values + slack) & (values - slack <= high)).all()
        assert np.isclose(low[400:], high[400:], rtol=1e-6, atol=1e-6).mean() > 0.9
