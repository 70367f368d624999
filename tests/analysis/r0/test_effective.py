"""R along a run, in models that have no disease-free state."""

import pytest

from compartments import Birth, CompartmentsError, Infection, Parameter, Peak, Scenarios, Sensitivity, load

SIR, IMPORTS = load("sir"), Parameter("imports", 0.1)
S, I, N, BETA = (SIR[name] for name in ("S", "I", "N", "beta"))
MODELS = {
    "arrivals": SIR.extend(flows=[Birth("I", flux=IMPORTS)]),
    "spillover": SIR.extend(flows=[Infection(S, I, rate=IMPORTS / 100)]),
    "visitors": SIR.without("cases").extend(flows=[Infection(S, I, rate=BETA * (I + IMPORTS) / N)]),
    "one force": SIR.without("cases").extend(flows=[Infection(S, I, rate=BETA * I / N + IMPORTS / 100)]),
}


@pytest.mark.parametrize("name", MODELS)
def test_imported_cases_do_not_count(name):
    model = MODELS[name]
    run, closed = model.simulate(40), model.with_values(imports=0)
    for quantity in ("R0", closed.r0(), closed.type_reproduction_number("people")):
        assert run[quantity].to_numpy() == pytest.approx((3 * run["S"] / run["N"]).to_numpy())
    assert run[Peak("R0")] == pytest.approx(2.997)


def test_imports_that_cannot_be_told_apart_are_refused():
    model = SIR.without("cases").extend(flows=[Infection(S, I, rate=BETA * (I + IMPORTS) ** 0.97 / N)])
    with pytest.raises(CompartmentsError, match="mixes imported infection"):
        model.simulate(10)["R0"]


def test_many_runs_have_it_too():
    runs = MODELS["arrivals"].simulate_many({"imports": [0, 1]}, [0, 30], outputs=["R0", "S/N"])
    assert runs["R0"] == pytest.approx(3 * runs["S/N"])


def test_r0_itself_is_still_refused():
    with pytest.raises(CompartmentsError, match="no disease-free equilibrium"):
        Sensitivity(MODELS["arrivals"], "10%", output="R0").elasticities()
    assert "no disease-free equilibrium" in " ".join(Scenarios(MODELS["arrivals"], {"a": {"I": 2}}).simulate(9).notes)
