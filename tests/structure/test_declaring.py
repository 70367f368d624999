"""Mistakes are caught when the model is made, with the object, the cause and the fix."""

import math
import pickle

import pytest
import sympy

from compartments import (
    Birth,
    Compartment,
    CompartmentsError,
    CompartmentsWarning,
    Death,
    Derived,
    Flow,
    Infection,
    Model,
    Parameter,
    Population,
    Pulse,
    load,
    time,
)

beta, gamma = Parameter("beta", 0.3), Parameter("gamma", 0.1)
S, I, R = Compartment("S", 99), Compartment("I", 1, infected=True), Compartment("R")
people = Population("people", [S, I, R], total="N")
infection = Infection(S, I, rate=beta * I / people.total)


def declare(*flows, populations=(people,)):
    return Model("test", populations, [infection, *flows])


MISTAKES = {
    "two parameters of one name": (lambda: declare(Flow(I, R, rate=Parameter("beta", 2))), "beta is a duplicate"),
    "a parameter named as a compartment": (lambda: declare(Flow(I, R, rate=Parameter("S", 2))), "S is a duplicate"),
    "a compartment listed twice": (lambda: declare(populations=[Population("p", [S, I, S])]), "two compartments"),
    "two populations of one name": (
        lambda: declare(populations=[people, Population("people", [Compartment("X")])]),
        "Two populations are called 'people'. Rename",
    ),
    "in no population": (lambda: declare(Flow(I, Compartment("D"), rate=1)), "D, which is in no population.*Add it"),
    "in no population, in a rate": (lambda: declare(Flow(I, R, rate=Compartment("D"))), "D, which is in no pop"),
    "in two populations": (
        lambda: declare(populations=[people, Population("others", [R])]),
        "R is in two populations, 'people' and 'others'. Keep it in one",
    ),
    "rate and flux": (lambda: Flow(I, R, rate=1, flux=1), r"Flow\(I, R\) has both rate= and flux=. Give exactly one"),
    "neither rate nor flux": (lambda: Flow(I, R), r"Flow\(I, R\) has neither"),
    "a birth per head": (lambda: Birth(S, rate=1), "Give its total as flux="),
    "an infection of the uninfected": (lambda: declare(Infection(S, R, rate=I)), "R, which is not marked infected"),
    "a negative initial value": (lambda: Compartment("X", -1), "initial value of X is -1.*0 or more"),
    "a negative initial formula": (
        lambda: declare(populations=[people, Population("p", [Compartment("X", gamma - beta)])]),
        "initial value of X.*negative",
    ),
    "an initial value in the state": (
        lambda: declare(populations=[people, Population("p", [Compartment("X", 100 - I)])]),
        "initial value of X uses I",
    ),
    "out of bounds": (lambda: Parameter("p", 1.5, bounds=(0, 1)), "p = 1.5 is outside its bounds, 0 to 1. Correct"),
    "negative by default": (lambda: Parameter("p", -1), "outside its bounds"),
    "NaN": (lambda: Parameter("p", math.nan), "p is NaN"),
    "infinite": (lambda: Compartment("X", math.inf), "X is infinite"),
    "bounds reversed": (lambda: Parameter("p", 1, bounds=(2, 0)), "the lower first"),
    "a description for a value": (lambda: Parameter("p", "biting rate"), "A description comes after the value"),
    "a stray symbol": (lambda: Flow(I, R, rate=sympy.Symbol("k")), "uses k, a stray SymPy symbol.*Declare it"),
    "a stray t": (lambda: Flow(I, R, rate=sympy.Symbol("t")), "Use compartments.time"),
    "math.exp of a symbol": (lambda: math.exp(beta), "beta is a symbol.*sympy.exp"),
    "math.exp of a formula": (lambda: math.exp(-gamma * 3), "gamma is a symbol.*sympy.exp"),
    "a misspelt end": (lambda: declare(Flow("i", R, rate=1)), "Did you mean 'I'"),
    "a misspelt parameter": (lambda: declare(Flow(I, R, rate="betta")), "Did you mean 'beta'"),
    "a misspelt key": (lambda: declare()["bta"], "Did you mean 'beta'"),
    "a misspelt value": (lambda: declare().with_values(Beta=1), "Did you mean 'beta'"),
    "a flow to itself": (lambda: Flow(I, I, rate=1), "to itself"),
    "a negative rate": (lambda: Flow(I, R, rate=-1), "is negative"),
    "a population as a rate": (lambda: Flow(I, R, rate=people), "use its .total"),
    "a function as a rate": (lambda: Flow(I, R, rate=lambda t: 1), "not a function"),
    "one flux for many": (lambda: declare(Death(people, flux=1)), "Give rate="),
    "a function that no solver has": (lambda: Flow(I, R, rate=sympy.gamma(beta)), "uses gamma, which a model cannot"),
    "an open Piecewise": (lambda: Flow(I, R, rate=sympy.Piecewise((1, time < 3))), r"End it with \(value, True\)"),
    "a name with a space": (lambda: Parameter("biting rate"), "such as 'biting_rate'"),
    "a percentage as a fraction": (lambda: Pulse(S, R, fraction=30, times=[1]), "write 30% as 0.3"),
    "no populations": (lambda: Model("empty", [], []), "no populations"),
    "compartments for populations": (lambda: Model("m", [S, I], []), "list of Population objects"),
    "changing a model": (lambda: setattr(declare(), "name", "x"), "with_values"),
    "changing a parameter": (lambda: setattr(beta, "value", 1), "with_values"),
    "too many compartments": (
        lambda: Model("big", [Population("p", [Compartment(f"X{i}") for i in range(2001)])], []),
        "2,001 compartments, and the limit is 2,000",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistake_is_explained(mistake):
    make, message = MISTAKES[mistake]
    with pytest.raises(CompartmentsError, match=message):
        make()


@pytest.mark.parametrize("rate", [gamma * I, Derived("leaving", gamma * I)])
def test_rate_proportional_to_its_source_warns(rate):
    with pytest.warns(CompartmentsWarning, match="flux= was probably meant") as caught:
        declare(Flow(I, R, rate=rate))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("switch", [sympy.Piecewise((1, I > 20), (0, True)), sympy.Heaviside(I - 20)])
def test_rate_that_starts_above_a_threshold_does_not_warn(switch):
    assert declare(Flow(I, R, rate=gamma * switch)).flows[-1].rate == gamma * switch


def test_density_dependent_death_does_not_warn():
    model = declare(Death(people, rate=gamma * people.total))
    assert model.equations()["R"] == -gamma * people.total * R


@pytest.mark.parametrize("name", ["S", "I", "E", "N", "gamma", "lambda", "pi", "R0", "β", "t", "time", "exp", "self"])
def test_no_name_is_special(name):
    rate, X = Parameter(name, 0.5), Compartment("X", 1)
    model = Model("m", [Population("p", [X])], [Death(X, rate=rate * (1 + time))])
    assert sympy.expand(model.equations()["X"].diff(rate) + (1 + time) * X) == 0
    assert model.with_values({name: 2})[name].value == 2


def test_two_models_keep_their_own_beta():
    first, second = (Model("m", [people], [Infection(S, I, rate=Parameter("beta", v) * I)]) for v in (1, 2))
    assert (first["beta"].value, second["beta"].value) == (1, 2)


def test_a_name_serves_for_its_object():
    by_name = declare(Flow("I", "R", rate="2*beta"), Death("people", rate=gamma))
    by_object = declare(Flow(I, R, rate=2 * beta), Death(people, rate=gamma))
    assert dict(by_name.equations()) == dict(by_object.equations())
    assert by_name.equations()["R"].subs("beta", 1).subs(gamma, 0) == 2 * I


def test_parameters_are_found_through_derived_quantities_and_initial_values():
    X = Compartment("X", Parameter("X_0", 5))
    model = declare(Flow(I, R, rate=Derived("speed", 2 * gamma)), populations=[people, Population("p", [X])])
    assert {p.name for p in model.parameters} == {"beta", "gamma", "X_0"}


def test_a_model_survives_pickling():
    model = load("vl_gedaref").with_values(alpha_v=0.25)
    copy = pickle.loads(pickle.dumps(model))
    assert dict(copy.equations()) == dict(model.equations())
    assert copy["alpha_v"].value == 0.25
    assert copy["epsilon"].bounds == (0, 1)
