from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from compartments import CompartmentsError, CompartmentsWarning, Fitter, Gamma, Gaussian, Incidence, Observation
from tests.fitting.studies import inflow, quietly

CASES = Incidence("cases")
COUNTS = (7, 12, 9, 11, 6, 10, 14, 8)


@cache
def posterior(counts=COUNTS, shape=3, rate=0.5):
    observation = Observation(CASES, pd.Series(counts, index=range(1, len(counts) + 1)))
    with quietly():
        return Fitter(inflow(), observation, {"a": Gamma(shape, rate)}).sample(seed=1)


def refitted(shape, rate):
    """Each count's log probability under the conjugate posterior of the others."""
    y = np.array(COUNTS)
    return stats.nbinom(shape + y.sum() - y, (rate + len(y) - 1) / (rate + len(y))).logpmf(y)


def test_it_agrees_with_refitting_and_ranks_fits():
    good, poor = refitted(3, 0.5), refitted(100, 20)
    result = posterior(COUNTS, 100, 20).loo(posterior(), names=["poor", "good"])
    assert result.pointwise["elpd"].to_numpy() == pytest.approx(poor, abs=0.04)
    assert result.elpd == pytest.approx(poor.sum(), abs=0.15)
    table = result.summary()
    assert table.index.tolist() == ["good", "poor"]
    assert table.loc["good", "elpd"] == pytest.approx(good.sum(), abs=0.1)
    assert table.loc["poor", "difference_se"] == pytest.approx(np.sqrt(8) * (poor - good).std(), rel=0.05)
    assert "difference_se" in str(result)


def test_least_squares_agrees_with_students_t():
    y = np.array([*COUNTS, 9, 10, 12, 7], dtype=float)
    observation = Observation(CASES, pd.Series([0, *y], index=range(13)), noise=Gaussian(1))
    known = Fitter(inflow(), observation, {"a": (0, 30)})
    with quietly():
        assert known.sample(seed=1).loo().pointwise["elpd"][0] == pytest.approx(stats.norm.logpdf(0))
    observation = Observation(CASES, pd.Series(y, index=range(1, 13)), noise=Gaussian())
    rest = np.array([np.delete(y, row) for row in range(12)])
    exact = stats.t(10, rest.mean(axis=1), rest.std(axis=1, ddof=1) * np.sqrt(1 + 1 / 11)).logpdf(y)
    result = Fitter(inflow(), observation, {"a": (0, 30)}).sample(seed=1).loo()
    assert result.pointwise["elpd"].to_numpy() == pytest.approx(exact, abs=0.06)


def test_arviz_gets_each_rows_log_likelihood():
    arviz = pytest.importorskip("arviz")
    data = posterior().to_arviz()
    expected = stats.poisson(data.posterior["a"].to_numpy()[:, :, None]).logpmf(COUNTS)
    np.testing.assert_allclose(data.log_likelihood["series_1"], expected, rtol=1e-6)
    assert arviz.loo(data, pointwise=True).pareto_k.max() < 0.7


def test_a_row_that_sways_the_fit_is_named():
    with pytest.warns(CompartmentsWarning, match="Pareto k is above 0.7 for 1 of 8 rows, at 3"):
        posterior((7, 12, 90, 11, 16, 10, 14, 18)).loo()


@pytest.mark.parametrize(
    ("compare", "message"),
    [
        (lambda fit: fit.loo(posterior((7, 12, 90, 11, 16, 10, 14, 18))), "different data"),
        (lambda fit: fit.loo([fit]), "compares posteriors"),
        (lambda fit: fit.loo(fit, names=["one"]), "a different name for each"),
    ],
)
def test_what_cannot_be_compared_is_refused(compare, message):
    with pytest.raises(CompartmentsError, match=message):
        compare(posterior())
