import random

import pytest
import sympy

from compartments.algebra.polynomials import TooLarge, lowest_terms

SYMBOLS = a, b, c, d, e = sympy.symbols("a:e")


@pytest.mark.parametrize("seed", range(6))
def test_it_keeps_the_value_and_cancels_what_is_shared(seed):
    rng = random.Random(seed)

    def polynomial():
        return sum(
            rng.choice([-2, -1, 1, 3]) * x * rng.choice([1, y])
            for x, y in zip(*[iter(rng.sample(SYMBOLS, 4))] * 2, strict=True)
        )

    shared, above, below = polynomial(), polynomial(), polynomial()
    found = lowest_terms(sympy.expand(shared * above) / (shared * below))
    assert sympy.cancel(found - above / below) == 0
    assert sympy.count_ops(found) <= sympy.count_ops(above / below) + 3


def test_what_is_not_rational_counts_as_a_symbol():
    root = sympy.sqrt(a + b)
    assert lowest_terms((0.3 * root * c - 0.3 * root * d) / (c - d)) == 0.3 * root


def test_it_stops_at_its_budget():
    with pytest.raises(TooLarge):
        lowest_terms((a + b + c + d + e) ** 8 + 1)
