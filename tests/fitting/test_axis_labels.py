import pandas as pd
import pytest

from compartments import Binomial, Cumulative, Fitter, Incidence, LogNormal, Observation, Peak, load

CASES = Incidence("cases")


def drawn(quantity, times, prior=(0.29, 0.31), **options):
    observation = Observation(quantity, pd.Series(5, index=times), **options)
    model = load("sir").with_values(S=1e6)
    return Fitter(model, observation, {"beta": prior}, start="2024-01-01").prior_predictive(50, seed=1).plot()


@pytest.mark.parametrize(
    ("quantity", "times", "options", "label"),
    [
        (CASES, pd.period_range("2024-01", periods=3, freq="M"), {}, "New cases per month"),
        (CASES, [7, 14, 21], {"delay": 2}, "Reported cases per week"),
        (CASES, [3, 6, 9], {}, "New cases per 3 days"),
        (CASES, [3, 5, 9], {}, "New cases per interval"),
        (Cumulative("cases"), [9], {}, "Cumulative cases"),
        ("I", [9], {"reporting": 0.5}, "Infectious, $I$ (as reported)"),
        (Peak("I"), [9], {}, "Peak infectious, $I$"),
        ("R/N", [9], {"noise": Binomial(50)}, "Share positive, R/N"),
    ],
)
def test_an_axis_says_in_words_what_was_observed(quantity, times, options, label):
    assert drawn(quantity, times, **options).get_ylabel() == label


def test_a_band_that_dwarfs_the_data_gets_a_logarithmic_axis():
    assert drawn("I", [5, 10]).get_yscale() == "linear"
    assert drawn("I", [5, 20], LogNormal(-1.5, 0.6)).get_yscale() == "symlog"
