import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from compartments import CompartmentsError, Cumulative, Pulse, Scenarios, load
from compartments.analysis.cost_effectiveness import dominance

SIR = load("sir")
MEASURES = {"masks": {"beta": "0.6 * beta"}, "campaign": Pulse("S", "R", fraction=0.3, times=5, name="doses")}


@pytest.mark.parametrize("seed", range(10))
def test_an_option_is_efficient_if_no_mix_of_the_others_does_as_well(seed):
    spending, averted = np.random.default_rng(seed).normal(1, 1, (2, 8))
    for option, status in enumerate(dominance(spending, averted)[0]):
        others = np.delete([spending, averted], option, axis=1)
        mix = linprog(others[0], [-others[1]], [-averted[option]], [np.ones(7)], [1])
        assert (status == "efficient") == (not mix.success or mix.fun > spending[option])
        assert (status == "dominated") == any((others[0] <= spending[option]) & (others[1] >= averted[option]))


def test_each_kind_of_spending():
    comparison = Scenarios(SIR, MEASURES).simulate(200)
    spending = {"baseline": "c*I", "masks": [900, "c*I"], "campaign": [200, {Cumulative("doses"): 4}]}
    table = comparison.cost_effectiveness(spending, values={"c": 0.01}).table
    care = {name: 0.01 * comparison[name]["R"].iloc[-1] / 0.1 for name in ("baseline", "masks")}
    expected = {"masks": 900 + care["masks"], "campaign": 200 + 4 * 0.3 * SIR.simulate(5)["S"].iloc[-1]}
    assert table["spending"].to_dict() == pytest.approx(expected)
    acer = (pd.Series(expected) - care["baseline"]) / comparison.table["averted"][list(expected)]
    assert table["acer"].to_dict() == pytest.approx(acer.to_dict())


def test_intervals_come_from_paired_draws():
    betas = np.linspace(0.25, 0.35, 41)
    comparison = Scenarios(SIR, MEASURES, posterior=pd.DataFrame({"beta": betas})).simulate(200)
    result = comparison.cost_effectiveness({"masks": 500, "campaign": 5000})
    recovered = [SIR.simulate_many({"beta": k * betas}, [200], outputs=["S"])["S"][:, 0] for k in (1, 0.6)]
    averted, row = recovered[1] - recovered[0], result.table.loc["masks"]
    assert [row["acer"], row["acer_low"], row["acer_high"]] == pytest.approx(
        [500 / averted.mean(), *np.quantile(500 / averted, [0.025, 0.975])], rel=1e-5
    )
    assert " to " in repr(result) and "tabular" in result.latex()
    assert len(result.plot().collections) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("spending", "words"),
    [
        ({"masks": 1}, "No spending is given for 'campaign'"),
        ({"mask": 1}, "Did you mean 'masks'"),
        ("c*I", "called 'c'"),
        ({"masks": {"doses": 4}, "campaign": 1}, "Prices must be numbers for counts"),
    ],
)
def test_bad_spending(spending, words):
    with pytest.raises(CompartmentsError, match=words):
        Scenarios(SIR, MEASURES).simulate(10).cost_effectiveness(spending)
