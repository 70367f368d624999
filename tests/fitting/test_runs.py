import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from compartments import Cumulative, Fitter, Incidence, Observation, Peak, RandomWalk, load
from compartments.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")

SIR = load("sir").with_values(S=99_000, I=1000)
DAYS = pd.date_range("2020-03-02", periods=20)
CASES = Observation.synthetic(SIR, Incidence("cases"), DAYS, reporting=0.002, start="2020-03-01", seed=1)


@pytest.fixture(scope="module")
def posterior():
    fitter = Fitter(SIR, CASES, {"beta": (0.1, 0.6)}, start="2020-03-01")
    return fitter.sample("metropolis", draws=100, warmup=100, chains=4, seed=1)


def test_the_effective_number_by_date(posterior):
    axis = posterior.plot(quantities=SIR.r0(), until="2020-04-10", ax=Figure().subplots())
    dates, median = axis.lines[0].get_data()
    assert [str(date)[:10] for date in dates[[0, -1]]] == ["2020-03-01", "2020-04-10"]
    runs = SIR.simulate_many(posterior.draws, np.linspace(0, 40, len(dates)))
    assert_allclose(median, np.median(runs["S"] / 1e5 * posterior.draws[["beta"]].to_numpy() / 0.1, axis=0), rtol=1e-3)
    assert axis.get_ylabel() == "Effective reproduction number" and len(axis.collections) == 2


def test_an_incidence_is_drawn_without_reporting_and_axes_may_come_first(posterior):
    axis = posterior.plot(quantities=Incidence("cases"), ax=Figure().subplots())
    expected = SIR.simulate_many(posterior.draws, range(1, 21))[Incidence("cases")]
    assert_allclose(axis.lines[0].get_ydata(), np.median(expected, axis=0), rtol=1e-3)
    assert posterior.plot(given := Figure().subplots()) is given
    with pytest.raises(ModelError, match="no curve"):
        posterior.plot(quantities=Peak("I"))


def test_a_walk_goes_on_past_the_data():
    model = SIR.with_values(beta=RandomWalk("0.3", 0.2, 10))
    best = Fitter(model, CASES, {"gamma": (0.05, 0.2)}, start="2020-03-01").optimize(search=False)
    band = (
        best.plot(quantities="beta", until="2020-04-30", ax=Figure().subplots()).collections[1].get_paths()[0].vertices
    )
    at_end = np.log(band[band[:, 0] == band[:, 0].max(), 1])
    assert np.ptp(at_end) == pytest.approx(2 * 1.96 * 0.2 * np.sqrt(4), rel=0.15)


def test_each_stochastic_run_follows_its_own_draw(posterior):
    runs = posterior.simulate_stochastic(runs=30, seed=1, outputs=[Cumulative("cases")])
    assert set(runs.values["beta"]) <= set(posterior.draws["beta"]) and list(runs.times) == list(range(21))
    found = runs[Cumulative("cases")][:, -1]
    expected = SIR.simulate_many(runs.values, [20])[Cumulative("cases")][:, 0]
    assert (found % 1 == 0).all() and np.std(np.log(found / expected)) < np.std(np.log(expected)) / 2
    again = posterior.simulate_stochastic(runs=30, seed=1, outputs=[Cumulative("cases")])
    assert (again[Cumulative("cases")][:, -1] == found).all()
