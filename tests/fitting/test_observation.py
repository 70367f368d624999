import numpy as np
import pandas as pd
import pytest
from scipy import stats

from compartments import (
    CompartmentsError,
    CompartmentsWarning,
    Cumulative,
    Fitter,
    Gaussian,
    Incidence,
    LogGaussian,
    NegativeBinomial,
    Observation,
    Parameter,
    Poisson,
    Steps,
    load,
)
from tests.fitting.studies import inflow

NEW = Incidence("cases")


def expected(quantity, index, start=None, unit="day", values=1.0, **options):
    """What X' = 10 gives for each row."""
    observation = Observation(quantity, pd.Series(values, index=index), **options)
    fitter = Fitter(inflow(time_unit=unit), [observation], {"a": (10, 10 + 1e-9)}, start=start)
    return fitter.prior_predictive(1, seed=0).summary()["fitted"].tolist()


def months(first, count):
    return pd.period_range(first, periods=count, freq="M")


@pytest.mark.parametrize(
    ("quantity", "index", "start", "unit", "lengths"),
    [
        (NEW, [1, 2, 4, 7], None, "day", [1, 1, 2, 3]),
        (Cumulative("cases"), [1, 2, 4, 7], None, "day", [1, 2, 4, 7]),
        ("X", [0, 0.5, 3], None, "day", [0, 0.5, 3]),
        (NEW, [2004, 2005, 2006], 2003, "year", [1, 1, 1]),
        ("X", pd.to_datetime(["2020-01-08", "2020-01-29"]), "2020-01-01", "weeks", [1, 4]),
        ("X", pd.date_range("2020-03-28", periods=3, tz="Europe/London"), "27 March 2020", "day", [1, 2, 3]),
        ("X", ["2020-01-03", "2020-01-02"], "2020-01-01", "hour", [24, 48]),
        (NEW, months("2020-01", 3), None, "day", [31, 29, 31]),
        (NEW, months("2020-01", 3), "2019-06-01", "month", [1, 1, 1]),
        (NEW, pd.PeriodIndex(["2020-01", "2020-04"], freq="M"), None, "day", [31, 30]),
        (Cumulative("cases"), pd.period_range("2003", "2005", freq="Y"), 2003, "year", [1, 2, 3]),
        (NEW, pd.period_range("2003", "2005", freq="Y"), None, "day", [365, 366, 365]),
        (NEW, pd.period_range("2020-01-06", periods=2, freq="W"), None, "day", [7, 7]),
        (NEW, months("2020-01", 3).to_timestamp(), "2020-01-01", "day", [31, 29, 31]),
        (NEW, months("2020-01", 3).to_timestamp(), "2019-12-01", "day", [31, 31, 29]),
    ],
)
def test_each_row_covers_its_own_stretch_of_time(quantity, index, start, unit, lengths):
    assert expected(quantity, index, start, unit) == pytest.approx(10 * np.array(lengths), rel=1e-6)


def test_a_blank_row_bounds_an_interval_and_adds_nothing():
    data = pd.Series([0, 9, np.nan, 12], index=[0, 1, 2, 3])
    fitter = Fitter(inflow(), [Observation(NEW, data)], {"a": (0, 50)})
    assert fitter.log_likelihood() == pytest.approx(stats.poisson(10).logpmf([9, 12]).sum())


def test_series_on_different_grids_keep_their_own_intervals():
    weekly, daily = pd.Series([30, 41], index=[7, 14]), pd.Series([8, 33, 95], index=[1, 3, 10])
    share = Parameter("share", 0.5)
    observations = [Observation(NEW, weekly, reporting=share), Observation("X", daily, noise=Gaussian(2 * share + 3))]
    fitter = Fitter(inflow(), observations, {"a": (0, 50), share: (0, 1)})
    total = stats.poisson(28).logpmf(weekly).sum() + stats.norm([10, 30, 100], 3.8).logpdf(daily).sum()
    assert fitter.log_likelihood({"share": 0.4}) == pytest.approx(total)


def test_a_late_first_count_and_a_skipped_row_are_pointed_out():
    with pytest.warns(CompartmentsWarning, match="cover one interval"):
        assert expected(NEW, [30, 31, 32]) == pytest.approx([10, 10, 10], rel=1e-6)
    assert expected(NEW, [29, 30, 31], values=[np.nan, 1, 1])[1:] == pytest.approx([10, 10], rel=1e-6)
    with pytest.warns(CompartmentsWarning, match="skip from 4 to 6"):
        assert expected(NEW, [1, 2, 3, 4, 6, 7, 8])[4] == pytest.approx(20, rel=1e-6)


def test_likely_slips_are_pointed_out():
    with pytest.warns(CompartmentsWarning, match="look like years"):
        expected("X", [2004, 2005], 2003)
    with pytest.warns(CompartmentsWarning, match="observe Incidence instead"):
        expected(Cumulative("cases"), [1, 2, 3, 4], values=[3, 9, 5, 2])


DAYS = pd.date_range("2020-03-02", periods=3)


@pytest.mark.parametrize(
    ("quantity", "index", "start", "unit", "words"),
    [
        ("X", DAYS, None, "day", 'start="2020-03-01"'),
        ("X", months("2020-01", 3), None, "day", "unclear when"),
        (NEW, [2004, 2005, 2006], None, "year", "start=2003"),
        ("X", DAYS, 0, "day", "Give a date"),
        ("X", DAYS, "01/03/2020", "day", "not a clear date"),
        ("X", DAYS, "2020-03-03", "day", "before the start"),
        (NEW, months("2020-01", 3), "2020-01-15", "day", "before the start"),
        (NEW, DAYS, "2020-03-02", "day", "no time to count"),
        (NEW, months("2020-01", 3).to_timestamp(), "2019-10-07", "day", "begins or ends on its date"),
        ("X", DAYS, "2020-03-01", "generation", "time unit, 'generation'"),
        ("X", [1, 1, 2], None, "day", "more than one row at 1"),
        ("X", ["1/2/2020", "2/2/2020"], "2020-01-01", "day", "read_cases"),
        ("X", [1, np.nan], None, "day", "without a valid time"),
        ("cases", [1, 2], None, "day", "counted in two ways"),
    ],
)
def test_unclear_times_are_refused(quantity, index, start, unit, words):
    with pytest.raises(CompartmentsError, match=words):
        expected(quantity, index, start, unit)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (pd.Series([1, -2]), {}, "-2 at 1.*cannot be negative"),
        (pd.Series([1, 2.5]), {}, "whole numbers"),
        (pd.Series([1, 0]), {"noise": LogGaussian(1)}, "only positive"),
        (pd.Series([1, np.inf]), {"noise": Gaussian()}, "infinite at 1"),
        (pd.Series(["a"]), {}, "not all numbers"),
        ([1, 2], {}, "must be a Series"),
        (pd.Series([1]), {"noise": Poisson}, "with the brackets"),
        (pd.Series([1]), {"reporting": 0}, "reporting fraction"),
    ],
)
def test_bad_data_are_refused(data, options, words):
    with pytest.raises(CompartmentsError, match=words):
        Observation("X", data, **options)


def test_an_observation_keeps_its_own_copy():
    data = pd.Series([1.0, 2.0])
    observation = Observation("X", data)
    data[0] = 99
    assert observation.data.tolist() == [1, 2]


def test_synthetic_data_are_seeded_labelled_and_scattered_as_asked():
    def draw(quantity, seed):
        noise = NegativeBinomial(Parameter("k", 0.5))
        return Observation.synthetic(inflow(), quantity, range(1, 4001), noise=noise, reporting=0.4, seed=seed)

    new = draw(NEW, 1)
    assert new.data.equals(draw(NEW, 1).data) and not new.data.equals(draw(NEW, 2).data)
    assert (new.data.mean(), new.data.var()) == pytest.approx((4, 12), rel=0.1)
    assert "synthetic" in repr(new) and "synthetic" in new.data.name
    assert "synthetic" in repr(Observation(Cumulative("cases"), new.data.cumsum()))
    with pytest.raises(CompartmentsError, match="Give an sd"):
        Observation.synthetic(load("sir"), "I", [1, 2], noise=Gaussian())


@pytest.mark.parametrize("data", ["cases.xlsx", pd.DataFrame({"week": [1, 2], "cases": [3, 4]})])
def test_a_file_or_a_whole_sheet_is_sent_to_read_cases(data):
    with pytest.raises(CompartmentsError, match="read_cases"):
        Observation("I", data)


def test_reporting_may_be_a_parameter_with_a_schedule():
    sir, data = load("sir"), pd.Series([1, 3, 9], index=[5, 10, 15])
    changing = Parameter("rho", Steps({0: 0.2, 5: 0.6}))
    for quantity, shares in {"I": [0.6, 0.6, 0.6], Incidence("cases"): [0.2, 0.6, 0.6]}.items():
        means = np.array(shares) * sir.simulate([0, 5, 10, 15])[quantity].to_numpy()[-3:]
        fitter = Fitter(sir, [Observation(quantity, data, reporting=changing)], {"beta": (0, 1)})
        assert fitter.log_likelihood({"beta": 0.3}) == pytest.approx(stats.poisson.logpmf(data, means).sum(), rel=1e-5)
