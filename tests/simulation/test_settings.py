import pytest

from compartments import CompartmentsError, load


@pytest.mark.parametrize(
    "call",
    [
        lambda sir: sir.simulate(range(10**12)),
        lambda sir: sir.simulate(range(10**30)),
        lambda sir: sir.simulate_stochastic(range(10**12)),
        lambda sir: sir.simulate_many({"beta": [0.3]}, range(10**12)),
        lambda sir: sir.simulate_many({"beta": range(10**12)}, 10),
        lambda sir: sir.stratify("p", range(10**9)),
    ],
)
def test_a_size_is_refused_before_memory_is_taken(call):
    with pytest.raises(CompartmentsError, match="would (take|have)|compartments"):
        call(load("sir"))
