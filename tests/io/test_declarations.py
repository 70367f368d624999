"""to_python and to_sbml write files that give the same model again."""

import random

import numpy as np
import pytest
import sympy

from compartments import (
    Compartment,
    Death,
    Derived,
    Flow,
    Infection,
    Interpolated,
    Model,
    Parameter,
    Population,
    Pulse,
    Seasonal,
    Steps,
    Triggered,
    from_sbml,
    load,
    to_python,
    to_sbml,
)
from compartments.io.loading import shipped
from compartments.model import system_of
from compartments.structure.expressions import with_steady_formulas
from tests.support import evaluate, random_model
from tests.test_one_engine import FLUXES


@pytest.fixture(params=["python", "sbml"])
def again(request, tmp_path):
    def write_and_load(model):
        if request.param == "sbml":
            pytest.importorskip("libsbml")
            to_sbml(model, tmp_path / "written.xml")
            return from_sbml(tmp_path / "written.xml")
        to_python(model, tmp_path / "written.py")
        return load(tmp_path / "written.py")

    return write_and_load


def right_hand_sides(model):
    structure = system_of(model).structure
    point = {name: random.Random(name).uniform(0.1, 0.9) for name in [*structure.symbols, "t"]}
    return {
        c.name: evaluate(with_steady_formulas(structure.expand(rate)), point)
        for c, rate in structure.rates_of_change.items()
    }


def declarations(model):
    parameters = {p.name: (str(p.value), p.description, p.unit, p.bounds) for p in model.parameters}
    compartments = [(c.name, str(c.initial), c.description, c.infected) for c in model.compartments]
    flows = [flow.label for flow in model.flows]
    return model.name, model.description, model.time_unit, parameters, compartments, flows, repr(model.populations)


@pytest.mark.parametrize("source", [*shipped(), *range(8)])
def test_shipped_and_random_models_come_back(source, again, request):
    model = load(source) if isinstance(source, str) else random_model(source)
    if system_of(model).structure.stays and "sbml" in request.node.name:
        pytest.skip("SBML export refuses fixed stays, as the battery checks")
    copy = again(model)
    assert declarations(copy) == declarations(model)
    assert right_hand_sides(copy) == pytest.approx(right_hand_sides(model), rel=1e-12)
    assert copy.r0().value == pytest.approx(model.r0().value, rel=1e-12)
    assert max(map(len, to_python(model).splitlines())) <= 120


def test_every_function_and_awkward_formulas_come_back(again):
    texts = [text for text, _ in FLUXES.values()]
    texts += ["I^(1/3) + 1/3", "2^I/3", "(I^beta)^gamma", "(S - I)^2/(1 + I)^(3/2)", "1/sqrt(I)", "exp(1)*I^-beta"]
    texts += ["I*(1 - (S - R)*beta)", "Piecewise((I, (I > 0.2) & (t < 3) | (S < R)), (1e-20*I, True))"]
    sir = load("sir")
    S, I = sir["S"], sir["I"]
    formulas = [sympy.pi * I, sympy.Heaviside(I - I**2, 1), sympy.Piecewise((I, sympy.Ne(S, I)), (S, True))]
    for flux in [*texts, *formulas]:
        model = sir.extend(flows=[Flow("I", "R", flux=flux)])
        assert right_hand_sides(again(model)) == pytest.approx(right_hand_sides(model), rel=1e-12), flux


def test_schedules_pulses_and_formulas_for_values_come_back(again):
    low = Parameter("low", 0.05)
    model = (
        load("seir")
        .extend(flows=[Pulse("S", "R", fraction=2 * low, times=[10, 20.5], name="campaign")])
        .with_values(beta=Seasonal(0.5, low, 30, 4), gamma=Steps({15: 3 * low}), I=100 * low)
        .with_values(sigma=Interpolated({0: 0.2, 30: low}))
    )
    assert declarations(again(model)) == declarations(model)
    np.testing.assert_allclose(again(model).simulate(40)["R"], model.simulate(40)["R"], rtol=1e-7, atol=1e-9)


def test_measures_and_times_that_are_parameters_come_back(again):
    day, sir = Parameter("day", 7), load("sir")
    share = Derived("share", sir["I"] / sir["N"])
    lockdown = Triggered(0.3, 0.05, on=(share > Parameter("level", 0.06)) & (sir["R"] > 1), off="I < 20")
    model = sir.with_values(beta=lockdown, gamma=Steps({day: 0.12}))
    model = model.extend(flows=[Pulse(None, "I", number=3, times=[2, 2 * day])])
    assert declarations(again(model)) == declarations(model)
    np.testing.assert_allclose(again(model).simulate(100)["R"], model.simulate(100)["R"], rtol=1e-7, atol=1e-9)


def test_a_stratified_and_staged_model_keeps_its_r0(again):
    model = load("seir").in_stages("E", 2).stratify("age", ["0-4", "5+"], shares=[0.3, 0.7], mixing=[[2, 1], [1, 3]])
    assert again(model).r0().value == pytest.approx(model.r0().value, rel=1e-12)
    assert right_hand_sides(again(model)) == pytest.approx(right_hand_sides(model), rel=1e-12)


@pytest.mark.parametrize(
    "text", ['a "quote"', '"""\nraise SystemExit\n"""', "C:\\new\\", "</p> &amp; <b> &", "β\r\x00\u2028'"]
)
def test_text_stays_text_and_no_name_is_special(text, again):
    rate, none = Parameter("model", 0.3, text, unit=text, bounds=(None, 1)), Parameter("sympy")
    S, I = Compartment("Flow", 9, text), Compartment("β", 1, infected=True)
    people = Population("flows", [S, I], total="time")
    force = Derived("lambda", rate * sympy.tanh(I) / people.total, text)
    model = Model('a "b"', [people], [Infection(S, I, rate=force), Death([S, I], rate=none)], description=text)
    assert declarations(again(model)) == declarations(model)
    assert right_hand_sides(again(model)) == pytest.approx(right_hand_sides(model), rel=1e-12)
