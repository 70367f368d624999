"""Totals among the rows that repeated="sum" would add."""

import numpy as np
import pytest

from compartments import CompartmentsWarning
from compartments.errors import DataError


def table(places):
    rows = (f"{day},{place},{count}" for place, counts in places.items() for day, count in enumerate(counts))
    return " / ".join(["day,place,cases", *rows])


def countries(seed, number=12, days=20):
    rng = np.random.default_rng(seed)
    wave = 1 + np.sin(np.linspace(0, 3, days))
    return {f"Land {chr(65 + i)}": rng.poisson(rng.lognormal(3, 1.5) * wave) for i in range(number)}


@pytest.mark.parametrize("seed", range(5))
def test_nested_levels(read, seed):
    places = countries(seed)
    parts = np.array(list(places.values()))
    places |= {"East": parts[:5].sum(0), "West": parts[5:].sum(0), "Union": parts[3:7].sum(0), "World": parts.sum(0)}
    with pytest.raises(DataError, match='would add "(World|East|West|Union)" to its own parts'):
        read(table(places), repeated="sum")


def test_a_total_with_cases_of_unknown_place(read):
    places = countries(1)
    places["Österreich"] = sum(places.values()) + np.arange(20) % 4
    with pytest.warns(CompartmentsWarning, match='"Österreich" has about the sum'):
        read(table(places), repeated="sum")


def test_nested_levels_that_disagree_on_a_few_days(read):
    rng = np.random.default_rng(1)
    parts = rng.poisson(rng.lognormal(5, 1, (30, 1)) * rng.lognormal(0, 0.5, (30, 60)))
    places = {f"Land {i}": counts for i, counts in enumerate(parts)}
    places |= {f"Zone {i}": parts[i::4].sum(0) + (np.arange(60) == i) * 500 for i in range(4)}
    places |= {"Union": parts[:9].sum(0) + 1, "World": parts.sum(0) + 2}
    with pytest.warns(CompartmentsWarning, match='"World" has about the sum'):
        read(table(places), repeated="sum")


def test_two_levels_in_a_column_of_their_own(read):
    places = countries(2, 4)
    places |= {"East": places["Land A"] + places["Land B"], "West": places["Land C"] + places["Land D"]}
    rows = (
        f"{day},{'city' if 'Land' in place else 'state'},{count}"
        for place, counts in places.items()
        for day, count in enumerate(counts)
    )
    with pytest.raises(DataError, match='would add "state"'):
        read(" / ".join(["day,kind,cases", *rows]), repeated="sum")


@pytest.mark.parametrize("seed", range(30))
def test_true_parts_are_added_without_a_word(read, seed):
    places = countries(seed, number=2 + seed % 20, days=5 + seed)
    assert read(table(places), repeated="sum").tolist() == sum(places.values()).tolist()


def test_listed_parts_are_added_with_a_warning(read):
    places = {"A": [10, 20, 30], "B": [5, 9, 40], "C": [15, 29, 70]}
    with pytest.warns(CompartmentsWarning, match='"C" has about the sum'):
        assert read(table(places), repeated="sum", where={"place": list(places)}).tolist() == [30, 58, 140]


def test_a_sum_is_not_advised_where_there_is_a_total(read):
    with pytest.raises(DataError, match='where={"place": "C"}') as caught:
        read(table({"A": [10, 20, 30], "B": [5, 9, 40], "C": [15, 29, 70]}))
    assert "repeated=" not in str(caught.value)
