import json
import pickle
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import compartments as cm
from compartments import Fitter, Incidence, Observation, Parameter, load
from compartments.apps.cli import main
from compartments.errors import DataError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")

SIR = load("sir")
VERSION_1 = Path(__file__).parents[1] / "reference" / "results" / "version_1.zip"
DAYS = pd.date_range("2020-03-02", periods=28, name="day")


def surveyed():
    """Dated counts with a delay and reporting by weekday, and a survey with blanks."""
    weekend, mean = Parameter("weekend", 0.4, bounds=(0, 1)), Parameter("mean_delay", 3)
    week = dict.fromkeys(["Mon", "Tue", "Wed", "Thu", "Fri"], 0.8) | {"Sat": weekend, "Sun": weekend / 2}
    how = {"noise": cm.NegativeBinomial(1 / Parameter("phi", 50)), "reporting": week, "delay": cm.Gamma(4, 4 / mean)}
    cases = Observation.synthetic(SIR, Incidence(SIR["cases"]), DAYS, start="2020-03-01", seed=1, **how)
    trials = cm.Binomial(pd.Series([400, 450, 500], DAYS[13::7]))
    survey = Observation(SIR["R"] / SIR["N"], pd.Series([3, np.nan, 58], DAYS[13::7]), noise=trials)
    priors = {SIR["beta"]: cm.Normal(0.3, 0.1, low=0), weekend: stats.beta(2, b=2), mean: (1, 6)}
    return Fitter(SIR, [cases, survey], priors, start="2020-03-01").optimize(prior=True, search=False)


def walking():
    weeks = pd.period_range("2020-03-02", periods=5, freq="W")
    reporting = cm.Steps({0: 0.5, 14: Parameter("later", 0.8)})
    cases = Observation.synthetic(SIR, Incidence("cases"), weeks, reporting=reporting, seed=1)
    model = SIR.with_values(beta=cm.RandomWalk(Parameter("first", 0.3), 0.1, 14))
    return Fitter(model, cases, {"first": (0.1, 1)}).optimize(search=False)


def pooled():
    model = SIR.stratify("region", ["north", "south"], mixing="within", values={"beta": [0.3, 0.35]})
    series = [Observation.synthetic(model, name, range(5, 50, 5), seed=1) for name in ("I_north", "I_south")]
    priors = {"beta": cm.LogNormal("mu", 0.2), "mu": cm.Normal(-1, 1), "I": {"north": (0.1, 5), "south": (0.1, 5)}}
    return Fitter(model, series, priors).sample("metropolis", draws=20, warmup=20, chains=2, seed=1)


@pytest.mark.parametrize(("make", "until"), [(surveyed, "2020-04-20"), (walking, "2020-05-01"), (pooled, 70)])
def test_a_loaded_result_is_the_one_that_was_saved(make, until, tmp_path):
    result = make()
    loaded = load(result.save(tmp_path / "first.zip"))
    loaded = load(str(loaded.save(tmp_path / "again.zip")))
    assert type(loaded) is type(result) and str(loaded) == str(result) and loaded.values == result.values
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    pd.testing.assert_frame_equal(loaded.forecast(until).summary(), result.forecast(until).summary())
    if make is surveyed:
        assert tuple(loaded.profile("beta")) == pytest.approx(tuple(result.profile("beta")))
    if make is pooled:
        pd.testing.assert_frame_equal(loaded.draws, result.draws)


def test_a_file_of_version_1_opens():
    posterior = load(VERSION_1)
    assert posterior.draws.shape == (400, 4)
    assert posterior.draws["R0"].to_numpy() == pytest.approx(posterior.draws["beta"] / posterior.draws["gamma"])
    forecast = posterior.forecast("1978-02-10").summary()
    assert list(forecast["observed"].dropna()) == list(cm.load_cases("boarding_school")) and len(forecast) == 20
    assert posterior.r_squared > 0.9


def edited(tmp_path, members=(), **changes):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(tmp_path / "edited.zip", "w") as new:
        record = json.dumps(json.loads(old.read("result.json")) | changes)
        for name, content in (
            {n: old.read(n) for n in old.namelist()} | {"result.json": record} | dict(members)
        ).items():
            new.writestr(name, content)
    return tmp_path / "edited.zip"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 2}, "version 2 .*upgrade"),
        ({"format": "other"}, "not one that result.save wrote"),
        ({"names": ["gamma", "beta", "k"]}, "damaged"),
        ({"draws": ["beta"]}, "damaged"),
        ({"model": {}}, "damaged"),
        ({"estimate": [["beta", {"scipy": "describe", "arguments": [], "options": {}}]]}, "no distribution"),
    ],
)
def test_an_edited_or_newer_file_is_refused(changes, words, tmp_path):
    with pytest.raises(DataError, match=words):
        load(edited(tmp_path, **changes))


def test_pickled_arrays_are_refused(tmp_path):
    np.save(content := BytesIO(), np.array([{}, {}, {}]), allow_pickle=True)
    with pytest.raises(DataError, match="allow_pickle"):
        load(edited(tmp_path, {"estimates.npy": content.getvalue()}))


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path, draws = VERSION_1.read_bytes(), tmp_path / "damaged.zip", load(VERSION_1).draws
    for place in range(0, len(whole), len(whole) // 60):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :]):
            path.write_bytes(content)
            try:
                assert load(path).draws.equals(draws)
            except DataError as error:
                assert "damaged.zip" in str(error)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    class Laplace(cm.Gaussian):
        pass

    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    posterior = pickle.loads(pickle.dumps(load(VERSION_1)))
    before = posterior.save(tmp_path / "fit.zip").read_bytes()
    own = Fitter(SIR, Observation("I", {5: 3, 10: 7}, noise=Laplace(1)), {"beta": (0, 1)}).optimize(search=False)
    with pytest.raises(ModelError, match="its noise, Laplace"):
        own.save(tmp_path / "fit.zip")
    with pytest.raises(ModelError, match="Give a .zip file"):
        posterior.save(tmp_path / "model.py")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(ModelError, match="No space"):
        posterior.save(tmp_path / "fit.zip")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_the_command_line_saves_a_fit_and_reports_on_it(tmp_path):
    fit = "fit sir boarding_school --set S=762 --start 1978-01-21 --observe I --estimate beta=0:5 --estimate gamma=0:2"
    report = ["report", str(tmp_path / "result.zip"), "-o", str(tmp_path / "page.html")]
    for command in ([*fit.split(), "--noise", "gaussian", "-o", str(tmp_path)], report):
        assert CliRunner().invoke(main, command).exit_code == 0
    assert load(tmp_path / "result.zip").values["beta"] == pytest.approx(1.67, abs=0.005)
    assert "Least squares" in (tmp_path / "page.html").read_text(encoding="utf-8")
