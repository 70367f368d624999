"""R0 is taken at the start of the run, the fit or the study that reports it, and a note says so."""

import numpy as np
import pytest
import sympy

from compartments import (
    Derived,
    Fitter,
    Infection,
    Interpolated,
    Observation,
    Parameter,
    Pulse,
    Scenarios,
    Seasonal,
    Sensitivity,
    Steps,
    load,
    time,
)
from compartments.model import model_of, system_of
from compartments.structure.clock import counted_from

SIR, B = load("sir"), Parameter("b", 0.2)
FADING = sympy.exp(-0.01 * (time - 30))


def infecting_at(rate):
    return SIR.without("cases").extend(flows=[Infection("S", "I", rate=rate * SIR["I"] / SIR["N"], name="cases")])


# In each, the transmission rate on day 30 is b.
MODELS = {
    "steps": SIR.with_values(beta=Steps({0: 0.9, 20: B})),
    "step at the start": SIR.with_values(beta=Steps({0: 0.9, 30: B})),
    "interpolated": SIR.with_values(beta=Interpolated({0: 0, 60: 2 * B})),
    "formula": SIR.with_values(beta=B * FADING),
    "in a flow": infecting_at(B * FADING),
    "in a derived quantity": infecting_at(Derived("contact", B * FADING)),
}


@pytest.mark.parametrize("name", MODELS)
def test_r0_is_taken_at_the_start(name):
    model = MODELS[name]
    table = Scenarios(model, {"half": {"b": 0.1}}).simulate([30, 40], start=30).table
    assert table["R0"].to_list() == pytest.approx([2, 1])
    assert "R0_end" in table
    indices = Sensitivity(model, start=30).elasticities()
    assert indices.table.loc["b", "elasticity"] == pytest.approx(1)
    assert "at the start, time 30" in " ".join(indices.notes)


@pytest.mark.parametrize("name", ["steps", "in a flow"])
def test_a_fit_reports_r0_at_its_start(name):
    data = Observation.synthetic(MODELS[name], "I", range(31, 130), start=30, seed=1)
    best = Fitter(MODELS[name], [data], {"b": (0, 1)}, start=30).optimize()
    assert best.summary().loc["R0", "estimate"] == pytest.approx(best.values["b"] / 0.1)
    assert "at the start, time 30" in " ".join(best.notes)


def test_the_later_clock_gives_the_same_run():
    model = MODELS["in a derived quantity"].with_values(gamma=Seasonal(0.1, 0.5, 50), b=Steps({45: 0.4}))
    model = model.extend(flows=[Pulse("S", "R", fraction=0.2, times=[10, 50])])
    shifted, times = model_of(counted_from(system_of(model), 30)), np.arange(0, 60, 7)
    assert shifted.simulate(times)["I"].to_numpy() == pytest.approx(
        model.simulate(times + 30, start=30)["I"].to_numpy()
    )
