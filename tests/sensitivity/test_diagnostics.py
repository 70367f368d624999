"""Inputs that are refused or left out, failed runs and constant outputs."""

import numpy as np
import pandas as pd
import pytest

from compartments import CompartmentsWarning, Normal, Parameter, Sensitivity, Steps, load
from compartments.errors import AnalysisError, ModelError
from tests.support import REFERENCES, reference_model

SIR = load("sir")
RANGES = {"beta": (0.2, 0.5), "gamma": (0.05, 0.15)}
# Each of its values is within bounds, but beta is negative where cut > 1.
FRAGILE = SIR.with_values(beta=0.3 * (1 - Parameter("cut", 0.5)))


def test_a_percentage_varies_every_parameter_that_can_matter():
    beta = 0.3 * Parameter("p", 0.95, bounds=(0, 1)) * (1 + Parameter("zero", 0))
    model = SIR.with_values(beta=beta * (1 + Parameter("shift", -0.5, bounds=(-1, 1))), I=Parameter("seeds", 1))
    result = Sensitivity(model, "±20%").prcc(500, seed=1)
    assert result.samples.min().to_dict() == pytest.approx({"p": 0.76, "shift": -0.6, "gamma": 0.08}, abs=1e-3)
    assert result.samples.max().to_dict() == pytest.approx({"p": 1, "shift": -0.4, "gamma": 0.12}, abs=1e-3)
    for words in ("does not depend on them: seeds", "0 or fixed by their bounds: zero", "bounds: p (0.76 to 1)"):
        assert words in " ".join(result.notes)


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
@pytest.mark.parametrize("name", REFERENCES)
def test_a_percentage_serves_every_reference_model(name):
    model = reference_model(name)
    result = Sensitivity(model, "5%").prcc(400, seed=1)
    assert result.table.notna().all(axis=None)
    strong = model.r0().elasticities().loc[lambda e: e.abs() > 0.2]
    assert (np.sign(result.table.loc[strong.index, "prcc"]) == np.sign(strong)).all()


def test_an_input_with_a_formula_or_no_value_can_be_varied():
    result = Sensitivity(SIR.with_values(beta="3 * gamma"), RANGES).prcc(100, seed=1)
    np.testing.assert_allclose(result.outputs["R0"], result.samples["beta"] / result.samples["gamma"])
    assert "in place of its formula" in result.notes[0]
    unvalued = SIR.with_values(beta=Parameter("b"))
    assert Sensitivity(unvalued, {"b": (0.2, 0.4)}).prcc(100).table.loc["b", "prcc"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        (0.2, {}, 'could be a share or a percentage.*"20%"'),
        ("twenty", {}, "not a percentage"),
        ("150%", {}, "not a percentage"),
        ({}, {}, "needs a mapping"),
        ({"betta": (0, 1)}, {}, "Did you mean 'beta'"),
        ({"N": (0, 1)}, {}, "N is a population total"),
        ({"beta": 0.3}, {}, "beta needs a range"),
        ({"beta": Normal(0.3, 0.1)}, {}, r"outside the bounds of beta.*Normal\(0.3, 0.1, low=0\)"),
        ({"I": (-1, 5)}, {}, r"Uniform\(0, 5\)"),
        ({"R": "10%"}, {}, "R is 0, so a percentage"),
        ({"beta": (0, 1), SIR["beta"]: (0, 1)}, {}, "two ranges for beta"),
        (RANGES, {"output": "I"}, "I comes from a run, so it needs times="),
        (RANGES, {"times": 10}, "R0, which has no time"),
        (RANGES, {"output": ["I", "I"], "times": 10}, "none twice"),
        (pd.DataFrame({"x": [1.0]}), {}, "has none of these"),
        (pd.DataFrame({"beta": [0.1, -1, np.nan]}), {}, "2 of the draws of beta are not numbers within"),
    ],
)
def test_bad_studies_are_refused(ranges, options, message):
    with pytest.raises(ModelError, match=message):
        Sensitivity(SIR, ranges, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sensitivity("sir", "5%"), "takes a Model first"),
        (lambda: Sensitivity(SIR).prcc(), "needs ranges"),
        (lambda: Sensitivity(SIR, RANGES).prcc(5), "12 or more for 2 inputs"),
        (lambda: Sensitivity(SIR, RANGES).sobol(10.5), "whole number"),
        (lambda: Sensitivity(SIR, RANGES).fast(64), "65 or more"),
        (lambda: Sensitivity(SIR, RANGES).prcc(seed="one"), "seed must be"),
        (lambda: Sensitivity(SIR, RANGES).prcc(10**10), "GB. Use fewer"),
        (lambda: Sensitivity(FRAGILE, {"beta": (0, 1), "cut": (0, 1)}), "cut acts only through the formula of beta"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_a_schedule_is_refused_with_a_mend_that_works():
    model = SIR.with_values(beta=Steps({20: 0.1}))
    with pytest.raises(ModelError, match="beta changes with time.*Give it a factor"):
        Sensitivity(model, RANGES, output="R", times=50)
    model = model.with_values(beta=Parameter("factor", 1) * model["beta"])
    assert Sensitivity(model, {"factor": "20%"}, output="R", times=50).prcc(100).table["prcc"].item() > 0.999


@pytest.mark.parametrize("options", [{}, {"output": "R", "times": 30}])
def test_failed_runs_are_counted_and_listed(options):
    study = Sensitivity(FRAGILE, {"cut": (0, 1.25), "gamma": (0.09, 0.11)}, **options)
    with pytest.warns(CompartmentsWarning, match="40 of 200 runs failed.*beta is -.*left out"):
        result = study.prcc(200, seed=1)
    assert len(result.failed) == 40 and (result.failed["cut"] > 1).all()
    assert result.outputs.iloc[:, 0].isna().sum() == 40
    assert result.table.notna().all(axis=None)


def test_structured_designs_bear_few_failures():
    few = Sensitivity(FRAGILE, {"cut": (0, 1.01), "gamma": (0.05, 0.15)})
    with pytest.warns(CompartmentsWarning, match="runs failed.*with the rest of their groups"):
        assert few.sobol(1024, seed=1).table.notna().all(axis=None)
    with pytest.raises(AnalysisError, match="eFAST needs every run"):
        few.fast(seed=1)
    for method in ("prcc", "sobol", "morris"):
        with pytest.raises(AnalysisError, match=r"runs failed.*would lose \d+%.*Narrow the ranges"):
            getattr(Sensitivity(FRAGILE, {"cut": (0, 3)}), method)(seed=1)


@pytest.mark.parametrize("method", ["prcc", "sobol", "morris", "fast"])
@pytest.mark.parametrize(("ranges", "options"), [({"I": (1, 5)}, {}), (RANGES, {"output": "N", "times": 100})])
def test_a_constant_output_gets_a_sentence(method, ranges, options):
    with pytest.raises(AnalysisError, match="is constant, the same in every run"):
        getattr(Sensitivity(SIR, ranges, **options), method)(seed=1)


def test_a_constant_output_among_others_is_left_out():
    with pytest.warns(CompartmentsWarning, match="N at day 30: the output is constant"):
        table = Sensitivity(SIR, RANGES, output=["N", "R"], times=30).prcc(100, seed=1).table
    assert table.index.unique("output").tolist() == ["R"]


def test_shares_of_a_variance_that_a_few_runs_make_are_refused():
    with pytest.raises(AnalysisError, match="a few runs make up nearly all of the variance"):
        Sensitivity(SIR, "20%", output="I", times=3000).sobol(256, seed=1)
    table = Sensitivity(SIR, "20%", output="log(I)", times=3000).sobol(1024, seed=1).table
    assert table["S1"].sum() == pytest.approx(1, abs=0.1)


def test_the_solvers_error_is_not_analysed():
    # S·exp(R0·R/N) is a constant of the motion, which a solver keeps only to its tolerance.
    with pytest.raises(AnalysisError, match="constant to within the solver's error"):
        Sensitivity(SIR, RANGES, output="S * exp(beta / gamma * R / N)", times=50).prcc(100, seed=1)
