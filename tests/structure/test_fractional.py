"""Declaring a fractional order, and keeping it through every change of the model."""

import pickle

import pytest
import sympy

import compartments as cm
from compartments import Flow, Parameter, Pulse, Seasonal, Steps, load
from compartments.model import model_of, system_of
from compartments.structure.model_record import model_record, system_from_record

SIR = load("sir")


def order_of(model):
    system = system_of(model)
    return system.number(system.structure.order, "")


def through_a_file(model, folder):
    cm.to_python(model, folder / "model.py")
    return load(folder / "model.py")


CHANGES = {
    "a number": lambda model, _: model.with_values(beta=0.5),
    "a schedule": lambda model, _: model.with_values(beta=Steps({0: 0.3, 9: 0.1})),
    "extend": lambda model, _: model.extend(flows=[Flow("R", "S", rate=0.1)]),
    "without": lambda model, _: model.without("R", "recoveries"),
    "stratify": lambda model, _: model.stratify("age", 2, values={"gamma": [0.1, 0.2]}),
    "in_stages": lambda model, _: model.in_stages("I", 3),
    "pickle": lambda model, _: pickle.loads(pickle.dumps(model)),
    "record": lambda model, _: model_of(system_from_record(model_record(system_of(model)))),
    "to_python": through_a_file,
}


@pytest.mark.parametrize("raise_rates", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_the_order_survives(change, raise_rates, tmp_path):
    changed = CHANGES[change](SIR.fractional(0.9, raise_rates=raise_rates).with_values(alpha=0.7), tmp_path)
    assert order_of(changed) == 0.7
    assert str(changed.equations()).startswith("D^α S")


def test_an_order_that_is_a_formula_keeps_what_it_uses(tmp_path):
    model = SIR.fractional(Parameter("q", 1 - Parameter("memory", 0.25))).without("R", "recoveries")
    assert order_of(through_a_file(model, tmp_path)) == 0.75
    with pytest.raises(cm.CompartmentsError, match="The order, q, is 0"):
        model.with_values(memory=1)


def test_a_pickle_from_before_fractional_orders_is_ordinary():
    structure = system_of(SIR).structure
    old = object.__new__(type(structure))
    old.__dict__.update({key: value for key, value in structure.__getstate__().items() if key != "order"})
    assert pickle.loads(pickle.dumps(old)).order is None


def test_rates_are_raised_by_unit_or_by_name():
    for rates in (True, ["beta", SIR["gamma"]]):
        assert SIR.fractional(0.5, raise_rates=rates).r0().value == pytest.approx(3**0.5)
    assert SIR.fractional(0.5).r0().value == pytest.approx(3)
    by_age = SIR.stratify("age", 2, values={"gamma": [0.1, 0.1]})
    assert by_age.fractional(0.5, raise_rates=["beta", "gamma"]).r0().value == pytest.approx(3**0.5)


def test_a_duration_is_raised_and_a_date_is_not():
    stay, day = Parameter("stay", 4, unit="day"), Parameter("day", 9, unit="day")
    model = SIR.extend(flows=[Flow("R", "S", rate=1 / stay)])
    model = model.extend(flows=[Flow("S", "R", rate=SIR["gamma"] * sympy.Heaviside(cm.time - day))])
    powers = model.fractional(0.5, raise_rates=True).equations()["R"].atoms(sympy.Pow)
    assert {power.base.name for power in powers} == {"stay", "gamma"}


def test_equations_offer_to_raise_the_rates_until_they_are():
    assert "raise_rates=True" in str(SIR.fractional(0.9).equations())
    equations = SIR.fractional(0.9, raise_rates=True).equations()
    assert "raise_rates" not in str(equations)
    assert r"{}^{C}D_t^{\alpha} R" in equations.latex()


def test_a_number_takes_a_name_that_is_free():
    model = SIR.extend(flows=[Flow("R", "S", rate=Parameter("alpha", 0.01))]).fractional(0.9)
    assert (model["alpha"].value, model["alpha_1"].value) == (0.01, 0.9)


PULSE, STAY = Pulse("S", "R", fraction=0.1, times=5), Flow("R", "S", after=9)
MISTAKES = {
    "above 0 and at most 1": [lambda: SIR.fractional(0), lambda: SIR.fractional(Parameter("q", 1.2))],
    "a number or a Parameter": [lambda: SIR.fractional([0.9]), lambda: SIR.fractional(None)],
    "no parameter called 'q'": [lambda: SIR.fractional("q")],
    "fractional already": [lambda: SIR.fractional(0.9).fractional(0.8)],
    "must hold still": [lambda: SIR.fractional(0.9).with_values(alpha=Steps({0: 0.9, 5: 0.8}))],
    "cannot differ by 'age'": [lambda: SIR.fractional(0.9).stratify("age", 2, values={"alpha": [0.8, 0.9]})],
    "fractional order and pulses": [
        lambda: SIR.fractional(0.9).extend(flows=[PULSE]),
        lambda: SIR.extend(flows=[PULSE]).fractional(0.9),
    ],
    "fractional order and fixed stays": [
        lambda: SIR.fractional(0.9).extend(flows=[STAY]),
        lambda: SIR.extend(flows=[STAY]).fractional(0.9, raise_rates=True),
    ],
    r"make Flow\(R, S\) a rate": [
        lambda: SIR.extend(flows=[Flow("R", "S", rate=0.1)]).fractional(0.9, raise_rates=True)
    ],
    "periodic R0 takes no account of a fractional order": [
        lambda: SIR.with_values(beta=Seasonal(0.3, 0.5, 365)).fractional(0.9).r0().value
    ],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    for mistake in MISTAKES[message]:
        with pytest.raises(cm.CompartmentsError, match=message):
            mistake()
