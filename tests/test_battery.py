"""Every kind of model through every analysis and export. Each pair gives an independent answer, or is refused by name.

A new kind of model is a row of KINDS, with its equations written out by hand. A new analysis is a function marked
`@analysis`. A pair that is refused goes in REFUSED, with words that its message must hold.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import compartments as cm
from compartments import Birth, Bites, Compartment, Death, Flow, Model, Parameter, Population, Pulse, Seasonal, Steps
from tests.caputo import product_integration
from tests.delay_models import method_of_steps
from tests.support import exported_script, run_page

BETA, TIMES = 0.3, np.arange(0.0, 61, 6)


@dataclass(frozen=True, eq=False)
class Kind:
    """A synthetic model with a parameter beta and a compartment, or an old name, I. The rest is worked out by hand."""

    model: Model
    rates: Callable  # of (t, y, beta)
    effective_r: Callable  # of (t, y, beta)
    cases: Callable  # the flux of that name, of (t, y, beta)
    initial: tuple = (999, 1, 0)
    disease_free: tuple = (1000, 0, 0)
    rows_of_i: tuple = (1,)
    seeding: tuple = (1,)  # how an initial value of I is shared among those rows
    pulses: dict = field(default_factory=dict)  # from a time to a function of the state
    stay: float = 0  # the length of a fixed stay. `rates` then also takes the state that long ago
    order: float = 1  # of the derivatives that `rates` gives
    is_endemic: bool = False
    outbreak: float = 2 / 3  # the chance, from one in the first row of I

    def r0(self, beta=BETA):
        return self.effective_r(0, np.array(self.disease_free, float), beta)

    def i(self, states):
        return states[:, self.rows_of_i].sum(axis=1)

    @property
    def has_disease_free_state(self):
        return not np.any(self.rates(0, np.array(self.disease_free), BETA))

    @property
    def names(self):
        return [compartment.name for compartment in self.model.compartments]


def sir(transmission=lambda t: 1, vaccination=lambda t, y: 0, imports=0, turnover=0):
    """The equations, the effective number and the cases of an SIR model."""

    def infections(t, y, beta):
        return beta * transmission(t) * y[0] * y[1] / sum(y)

    def effective_r(t, y, beta):
        return beta * transmission(t) * y[0] / sum(y) / (0.1 + turnover)

    def rates(t, y, beta):
        (S, I, R), N = y, sum(y)
        cases, doses = infections(t, y, beta), vaccination(t, y) * S
        return [
            turnover * (N - S) - cases - doses,
            imports + cases - (0.1 + turnover) * I,
            0.1 * I + doses - turnover * R,
        ]

    return {"rates": rates, "effective_r": effective_r, "cases": infections}


SIR = cm.load("sir")
CONTACTS, RECOVERY = np.array([[1.2, 0.3], [0.3, 0.6]]), np.array([0.2, 0.1])


def scaled_by(schedule):
    force = SIR["beta"] * Parameter("contact", schedule) * SIR["I"] / SIR["N"]
    return SIR.without("cases").extend(flows=[cm.Infection("S", "I", rate=force, name="cases")])


def stratified():
    def rates(t, y, beta):
        S, I, R = np.reshape(y, (3, 2))
        cases = beta * S * (CONTACTS @ (I / (S + I + R)))
        return [*-cases, *(cases - RECOVERY * I), *(RECOVERY * I)]

    def effective_r(t, y, beta):
        return max(np.linalg.eigvals(beta * y[:2, None] / 500 * CONTACTS / RECOVERY))

    def extinction(q):
        return RECOVERY / (RECOVERY + BETA * CONTACTS.T @ (1 - q)) - q

    model = SIR.stratify("age", ["young", "old"], mixing=CONTACTS, values={"gamma": RECOVERY})
    initial, outbreak = (499.5, 499.5, 0.5, 0.5, 0, 0), 1 - fsolve(extinction, [0, 0])[0]
    by_hand = rates, effective_r, lambda *at: -sum(rates(*at)[:2])
    return Kind(model, *by_hand, initial, (500, 500, 0, 0, 0, 0), (2, 3), (0.5, 0.5), outbreak=outbreak)


def staged():
    def rates(t, y, beta):
        cases = beta * y[0] * (y[1] + y[2]) / sum(y)
        return [-cases, cases - 0.2 * y[1], 0.2 * (y[1] - y[2]), 0.2 * y[2]]

    outbreak = 1 - brentq(lambda q: (0.2 / (0.2 + BETA * (1 - q))) ** 2 - q, 0, 0.9)
    model, free = SIR.in_stages("I", 2), (1000, 0, 0, 0)
    by_hand = rates, lambda t, y, beta: beta * y[0] / 100, lambda *at: -rates(*at)[0]
    return Kind(model, *by_hand, (999, 1, 0, 0), free, (1, 2), (1, 0), outbreak=outbreak)


def bitten():
    def rates(t, y, beta):
        S, I, U, V = y
        cases, infected_flies = beta * 0.5 * V * S / (S + I), beta * 0.4 * U * I / (S + I)
        return [0.1 * I - cases, cases - 0.1 * I, 0.2 * V - infected_flies, infected_flies - 0.2 * V]

    def effective_r(t, y, beta):
        return np.sqrt(beta * 0.5 * y[0] / 1000 / 0.2 * beta * 0.4 * y[2] / 1000 / 0.1)

    people = Population("people", [Compartment("S", 999), Compartment("I", 1, infected=True)], total="N")
    flies = Population("flies", [Compartment("U", 4000), Compartment("V", infected=True)], total="M")
    bites = Bites(flies, people, rate=Parameter("beta", BETA), to_host=0.5, to_vector=0.4, name="cases")
    turnover = [Birth("U", flux=0.2 * flies.total), Death(flies, rate=0.2)]
    model = Model("bitten", [people, flies], [bites, Flow("I", "S", rate=0.1), *turnover])
    to_people, to_flies = BETA * 0.5 / 0.2, BETA * 0.4 * 4 / 0.1
    outbreak = 1 - (to_people + 1) / (to_people * (to_flies + 1))  # Bartlett (1964)
    by_hand = rates, effective_r, lambda t, y, beta: beta * 0.5 * y[3] * y[0] / (y[0] + y[1])
    return Kind(model, *by_hand, (999, 1, 4000, 0), (1000, 0, 4000, 0), is_endemic=True, outbreak=outbreak)


def with_births():
    model = SIR.extend(flows=[Birth("S", flux=0.02 * SIR["N"]), Death("people", rate=0.02)])
    return Kind(model, **sir(turnover=0.02), is_endemic=True, outbreak=0.6)


def seasonal():
    model = scaled_by(Seasonal(1, 0.5, 40, peak=10))
    return Kind(model, **sir(transmission=lambda t: 1 + 0.5 * np.sin(2 * np.pi * t / 40)))


def stepped():
    return Kind(scaled_by(Steps({0: 1, 21: 0.5})), **sir(transmission=lambda t: 1 if t < 21 else 0.5))


def pulsed():
    model = SIR.extend(flows=[Pulse("S", "R", fraction=0.2, times=[12, 27])])
    return Kind(model, **sir(), pulses=dict.fromkeys([12, 27], lambda y: y + 0.2 * y[0] * np.array([-1, 0, 1])))


def with_imports():
    return Kind(SIR.extend(flows=[Birth("I", flux=Parameter("imports", 0.5))]), **sir(imports=0.5))


def with_switches():
    """People are vaccinated while between 50 and 80 are infectious."""
    model = SIR.extend(flows=[Flow("S", "R", rate=sympy.Max(0, (SIR["I"] - 50) * (80 - SIR["I"])) / 5000)])
    return Kind(model, **sir(vaccination=lambda t, y: max(0, (y[1] - 50) * (80 - y[1])) / 5000))


def triggered():
    """The measure follows R, which only rises, so the equations by hand need no memory."""
    model = SIR.extend(
        flows=[Flow("S", "R", rate=Parameter("drive", cm.Triggered(0, 0.02, on="40 < R < 300", off="R > 300")))]
    )
    return Kind(model, **sir(vaccination=lambda t, y: 0.02 * (40 < y[2] < 300)))


def with_arrivals():
    arrivals, doses = Pulse(None, "I", number=7, times=9), Pulse("S", "R", number=Parameter("stock", 90), times=21)
    pulses = {9: lambda y: y + np.array([0, 7, 0]), 21: lambda y: y + min(90, y[0]) * np.array([-1, 0, 1])}
    return Kind(SIR.extend(flows=[arrivals, doses]), **sir(), pulses=pulses)


def with_named_times():
    day = Parameter("day", 21)
    model = scaled_by(Steps({0: 1, day: 0.5})).extend(flows=[Pulse("S", "R", fraction=0.2, times=day - 8)])
    pulses = {13: lambda y: y + 0.2 * y[0] * np.array([-1, 0, 1])}
    return Kind(model, **sir(transmission=lambda t: 1 if t < 21 else 0.5), pulses=pulses)


def fixed_immunity():
    def rates(t, y, beta, then=None):
        S, I, _ = y
        waning = 0.1 * (y if then is None else then)[1]
        return [waning - beta * S * I / sum(y), beta * S * I / sum(y) - 0.1 * I, 0.1 * I - waning]

    return Kind(SIR.extend(flows=[Flow("R", "S", after=12)]), **sir() | {"rates": rates}, stay=12, is_endemic=True)


def fixed_latency():
    def infections(t, y, beta):
        return beta * y[0] * y[1] / sum(y) if y[1] else 0

    def rates(t, y, beta, then=None):
        (_S, I, R, E), onsets = y, np.exp(-0.02 * 6) * infections(t, y if then is None else then, beta)
        cases = infections(t, y, beta)
        return [0.02 * (I + R + E) - cases, onsets - 0.12 * I, 0.1 * I - 0.02 * R, cases - onsets - 0.02 * E]

    latent = Population("people", [Compartment("E", infected=True)])
    flows = [cm.Infection("S", "E", rate=SIR["beta"] * SIR["I"] / SIR["N"], name="cases")]
    flows += [Flow("E", "I", after=Parameter("tau", 6)), Birth("S", flux="0.02 * N"), Death("people", rate=0.02)]
    by_hand = rates, lambda t, y, beta: beta * y[0] / sum(y) * np.exp(-0.12) / 0.12, infections
    model = SIR.without("cases").extend([latent], flows)
    return Kind(model, *by_hand, (999, 1, 0, 0), (1000, 0, 0, 0), stay=6, is_endemic=True)


def fractional():
    return replace(with_births(), model=with_births().model.fractional(0.8), order=0.8)


KINDS = {
    make.__name__: cache(make)
    for make in (stratified, staged, bitten, with_births, seasonal, stepped, pulsed, with_imports, with_switches)
}
KINDS |= {make.__name__: cache(make) for make in (triggered, with_arrivals, with_named_times)}
KINDS |= {make.__name__: cache(make) for make in (fixed_immunity, fixed_latency, fractional)}

NEED_CONSTANT_RATES = ("endemic_equilibria", "bifurcation", "lyapunov", "final_size", "phase_plane")
NEED_A_DISEASE_FREE_STATE = ("disease_free_state", "r0", "threshold", "r0_in_a_study", "outbreak_probability")
BURNS_OUT = {"bifurcation": "are not replaced"}
NEED_ORDINARY_EQUATIONS = dict.fromkeys(
    [
        "simulate_stochastic",
        "jacobian",
        "invariants",
        "outbreak_probability",
        "lyapunov",
        "final_size",
        "phase_plane",
        "optimal_control",
        "to_script",
        "to_sbml",
    ],
    "fixed stays",
)
REFUSED = {
    "fractional": dict.fromkeys(
        ["simulate_stochastic", "outbreak_probability", "final_size", "phase_plane", "to_script", "to_page", "to_sbml"],
        "a fractional order",
    )
    | dict.fromkeys(["optimal_control", "cost_effectiveness"], "a fractional order"),
    "fixed_immunity": NEED_ORDINARY_EQUATIONS,
    "fixed_latency": NEED_ORDINARY_EQUATIONS,
    "stratified": BURNS_OUT,
    "staged": BURNS_OUT,
    "bitten": {"final_size": "need not end"},
    "with_births": {"final_size": "need not end"},
    "seasonal": dict.fromkeys([*NEED_CONSTANT_RATES, "outbreak_probability"], "contact does"),
    "stepped": dict.fromkeys([*NEED_CONSTANT_RATES, "outbreak_probability"], "contact does"),
    "pulsed": BURNS_OUT | {"final_size": "pulses"},
    "with_imports": BURNS_OUT | dict.fromkeys([*NEED_A_DISEASE_FREE_STATE, "lyapunov"], r"Birth\(I\)"),
    "with_switches": BURNS_OUT,
    "triggered": dict.fromkeys(
        [*NEED_CONSTANT_RATES, "outbreak_probability", "jacobian", "invariants", "to_script", "optimal_control"],
        "state triggers",
    ),
    "with_arrivals": BURNS_OUT | {"final_size": "pulses", "lyapunov": "brings in infection"},
    "with_named_times": dict.fromkeys([*NEED_CONSTANT_RATES, "outbreak_probability"], "contact does"),
}


NO_START = {"triggered": "state triggers", "fixed_immunity": "fixed stays", "fixed_latency": "fixed stays"}
NO_START |= {"fractional": "fractional order"}
for name in KINDS.keys() - {"bitten", "with_births"}:
    REFUSED[name] = REFUSED[name] | {"at_equilibrium": NO_START.get(name, "no stable endemic state")}
REFUSED["with_imports"] |= dict.fromkeys(["growth_rate", "with_r0"], r"Birth\(I\)")
REFUSED["fractional"] |= {"growth_rate": "fractional order"}


@cache
def counted(kind, beta=BETA, infectious=1, times=tuple(TIMES)):
    """The state and then the cases so far, at each time, by SciPy."""

    def rates(t, y):
        return [*kind.rates(t, y[:-1], beta), kind.cases(t, y[:-1], beta)]

    y = np.array([*kind.initial, 0], float)
    y[list(kind.rows_of_i)] = infectious * np.array(kind.seeding)
    if kind.order < 1:
        return product_integration(rates, y, kind.order, times)
    if kind.stay:

        def delayed_rates(t, y, past):
            then = np.zeros_like(y) if past(kind.stay) is None else past(kind.stay)
            return [*kind.rates(t, y[:-1], beta, then[:-1]), kind.cases(t, y[:-1], beta)]

        return method_of_steps(delayed_rates, y, times[-1], kind.stay)(times)
    states = {0: y}
    for start, stop in pairwise(sorted({*times, *kind.pulses})):
        y = solve_ivp(rates, (start, stop), y, "DOP853", rtol=1e-11, atol=1e-12, max_step=(stop - start) / 6).y[:, -1]
        y = states[stop] = np.append(kind.pulses[stop](y[:-1]), y[-1]) if stop in kind.pulses else y
    return np.array([states[t] for t in times])


def solved(*arguments, **options):
    return counted(*arguments, **options)[:, :-1]


def slope(function, x, step=1e-4):
    return (np.asarray(function(x * (1 + step))) - np.asarray(function(x * (1 - step)))) / (2 * step * x)


def agree(found, expected, rtol=1e-5):
    assert_allclose(np.asarray(found, float), expected, rtol=rtol, atol=1e-7)


ANALYSES = {}


def analysis(check):
    ANALYSES[check.__name__] = check
    return check


@analysis
def simulate(kind):
    run = kind.model.simulate(TIMES)
    agree(np.transpose([run[name] for name in kind.names]), solved(kind))
    agree(run["I"], kind.i(solved(kind)))
    agree(run[cm.Cumulative("cases")], counted(kind)[:, -1])


@analysis
def simulate_many(kind):
    runs = kind.model.simulate_many({"beta": [0.25], "I": [5]}, TIMES, outputs=["I"], gradients=True)
    agree(runs["I"][0], kind.i(solved(kind, 0.25, 5)))
    agree(runs.gradient("I", "beta")[0], slope(lambda beta: kind.i(solved(kind, beta, 5)), 0.25), rtol=1e-3)
    agree(runs.gradient("I", "I")[0], slope(lambda seeds: kind.i(solved(kind, 0.25, seeds)), 5), rtol=1e-3)


@analysis
def simulate_stochastic(kind):
    """With 100 infectious at the start, the mean of the runs is near the equations' solution."""
    runs = kind.model.with_values(I=100).simulate_stochastic(TIMES[:6], runs=200, seed=1, outputs=["I"])
    agree(runs["I"].mean(axis=0), kind.i(solved(kind, infectious=100))[:6], rtol=0.03)


@analysis
def effective_r(kind):
    expected = [kind.effective_r(t, y, BETA) for t, y in zip(TIMES, solved(kind), strict=True)]
    agree(kind.model.simulate(TIMES)["R0"], expected)


@analysis
def jacobian(kind):
    """At time 0, in a state that is away from any kink."""
    state = solved(kind)[3]
    matrix = kind.model.jacobian(dict(zip(kind.names, state, strict=True)))
    values = {p.name: p.value for p in kind.model.parameters} | {"contact": 1, "time": 0}
    numbers = matrix.xreplace({symbol: sympy.Float(values[symbol.name]) for symbol in matrix.free_symbols})
    steps = 1e-3 * np.eye(len(state))
    columns = [np.subtract(kind.rates(0, state + h, BETA), kind.rates(0, state - h, BETA)) / 2e-3 for h in steps]
    agree(numbers.tolist(), np.transpose(columns))


@analysis
def invariants(kind):
    assert kind.model.invariants().positive


@analysis
def diagram(kind):
    labels = [text.get_text() for text in kind.model.diagram().plot().texts]
    assert all(any(name in label for label in labels) for name in "SI")


@analysis
def disease_free_state(kind):
    state = kind.model.disease_free_equilibrium()
    agree([state.values[name] for name in kind.names], kind.disease_free)


@analysis
def r0(kind):
    F, V = kind.model.next_generation().arrays()
    agree([kind.model.r0().value, max(abs(np.linalg.eigvals(F @ np.linalg.inv(V))))], kind.r0())


@analysis
def threshold(kind):
    agree(kind.r0(kind.model.r0().threshold("beta")), 1)


@analysis
def growth_rate(kind):
    """The Euler-Lotka equation: infected classes that grow at this rate, and so were smaller a stay ago, go on so."""
    rate, free = kind.model.r0().growth_rate, np.array(kind.disease_free, float)
    infected = [row for row, compartment in enumerate(kind.model.compartments) if compartment.infected]
    columns = []
    for step in 1e-5 * np.eye(len(free))[infected]:
        then = [free + step * np.exp(-rate * kind.stay)] if kind.stay else []
        columns.append(np.array(kind.rates(0, free + step, BETA, *then))[infected] / 1e-5)
    agree(np.linalg.eigvals(columns).real.max(), rate)


@analysis
def with_r0(kind):
    model = kind.model.with_r0(Parameter("wanted", 2), by="beta")
    beta = brentq(lambda beta: kind.r0(beta) - 2.5, 0.01, 2)
    agree(model.simulate_many({"wanted": [2.5]}, TIMES, outputs=["I"])["I"][0], kind.i(solved(kind, beta)), rtol=1e-4)


@analysis
def at_equilibrium(kind):
    runs = kind.model.at_equilibrium().simulate_many({"beta": [0.45]}, [0, 1])
    state = np.array([runs[name][0, 0] for name in kind.names])
    assert kind.i(state[None]) > 1
    agree([*kind.rates(0, state, 0.45), sum(state)], [*0 * state, sum(kind.initial)])


@analysis
def outbreak_probability(kind):
    agree(kind.model.outbreak_probability(kind.names[kind.rows_of_i[0]]), kind.outbreak)


@analysis
def endemic_equilibria(kind):
    states = [np.array([state.values[name] for name in kind.names]) for state in kind.model.endemic_equilibria()]
    assert len(states) == kind.is_endemic
    for state in states:
        assert kind.i(state[None]) > 1
        agree(kind.rates(0, state, BETA), 0)


@analysis
def bifurcation(kind):
    agree(kind.r0(kind.model.bifurcation("beta").threshold), 1)


@analysis
def lyapunov(kind):
    """Below the threshold the function falls along a run."""
    weights = kind.model.with_values(beta=0.05).lyapunov().weights
    assert (np.diff(solved(kind, 0.05) @ [weights.get(name, 0) for name in kind.names]) < 1e-12).all()


@analysis
def final_size(kind):
    agree(kind.model.final_size().infections["people"], counted(kind, times=(*TIMES, 600, 20_000))[-1, -1], rtol=1e-4)


@analysis
def phase_plane(kind):
    equilibria = kind.model.phase_plane(kind.names[0], kind.names[kind.rows_of_i[0]]).equilibria
    assert len(equilibria) == kind.has_disease_free_state + kind.is_endemic
    for state in equilibria:
        agree(kind.rates(0, np.array([state.values[name] for name in kind.names]), BETA), 0)


@analysis
def fit(kind):
    counts = pd.Series(np.round(kind.i(solved(kind, infectious=4))), TIMES)[1:]
    fitter = cm.Fitter(kind.model, [cm.Observation("I", counts, noise=cm.Poisson())], {"beta": (0.2, 0.4), "I": (1, 9)})
    expected = stats.poisson.logpmf(counts, kind.i(solved(kind, 0.25, 5))[1:]).sum()
    agree(fitter.log_likelihood({"beta": 0.25, "I": 5}), expected, rtol=1e-4)


@analysis
def r0_in_a_study(kind):
    table = cm.Sensitivity(kind.model, {"beta": (0.2, 0.4)}).elasticities().table
    agree(table.loc["beta", "elasticity"], slope(kind.r0, BETA) * BETA / kind.r0(), rtol=1e-4)


@analysis
def run_in_a_study(kind):
    table = cm.Sensitivity(kind.model, {"beta": "20%", "I": "20%"}, output="I", times=30).elasticities().table
    changes = [
        slope(lambda beta: np.log(kind.i(solved(kind, beta))[5]), BETA) * BETA,
        slope(lambda seeds: np.log(kind.i(solved(kind, BETA, seeds))[5]), 1),
    ]
    agree(table.loc[["beta", "I"], "elasticity"], changes, rtol=1e-3)


@analysis
def scenarios(kind):
    changed = cm.Scenarios(kind.model, {"other": {"beta": 0.25, "I": "5 * I"}})
    table = changed.simulate(TIMES).table
    agree(table["cases"], [counted(kind)[-1, -1], counted(kind, 0.25, 5)[-1, -1]])
    agree(table["R0"].iloc[0], kind.r0() if kind.has_disease_free_state else np.nan)


@analysis
def cost_effectiveness(kind):
    comparison = cm.Scenarios(kind.model, {"other": {"beta": 0.25}}).simulate(TIMES)
    row = comparison.cost_effectiveness({"other": [100, "beta * t"]}).table.loc["other"]
    agree(row["acer"], (100 + 0.25 * 60**2 / 2) / (counted(kind)[-1, -1] - counted(kind, 0.25)[-1, -1]), rtol=1e-4)


@analysis
def optimal_control(kind):
    """Holding beta down costs next to nothing, so that is best until I has been counted."""
    plan = cm.OptimalControl(kind.model, {"beta": (0.25, BETA)}, cost="(0.3 - beta) / 1e9", final_cost="I", horizon=24)
    best = plan.solve()
    agree([best.cost, best.cost_without_control], [kind.i(solved(kind, beta))[4] for beta in (0.25, BETA)])
    sensitivity = slope(lambda seeds: kind.i(solved(kind, 0.25, seeds))[4], 1)
    agree(best.adjoints.iloc[0, list(kind.rows_of_i)] @ np.array(kind.seeding), sensitivity, rtol=1e-3)


@analysis
def pickling(kind):
    agree(pickle.loads(pickle.dumps(kind.model)).simulate(TIMES)["I"], kind.i(solved(kind)))


@analysis
def to_python(kind):
    with TemporaryDirectory() as folder:
        cm.to_python(kind.model, Path(folder) / "declared.py")
        model = cm.load(Path(folder) / "declared.py")
    run = model.simulate(TIMES)
    agree(np.transpose([run[name] for name in kind.names]), solved(kind))


@analysis
def to_script(kind):
    agree(np.transpose(list(exported_script(kind.model)["simulate"](TIMES).values())), solved(kind))


@analysis
def to_page(kind):
    options = {"parameters": {"beta": None, "I": (1, 9)}, "outputs": [*kind.names, cm.Incidence("cases")]}
    [(run, r0)] = run_page(kind.model, [[0.25, 5]], times=TIMES, **options)
    agree(run[:, :-1], solved(kind, 0.25, 5))
    agree(run[:, -1].cumsum(), counted(kind, 0.25, 5)[:, -1])
    if kind.has_disease_free_state:
        agree(r0, kind.model.with_values(beta=0.25, I=5).r0().at_mean.value, rtol=1e-9)
    else:
        assert "says why" in r0


@analysis
def to_sbml(kind):
    pytest.importorskip("libsbml")
    runner = pytest.importorskip("roadrunner").RoadRunner(cm.to_sbml(kind.model))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.timeCourseSelections = kind.names
    agree(runner.simulate(times=TIMES), solved(kind))


@pytest.mark.filterwarnings("ignore:A stochastic run counts whole")
@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("kind", KINDS)
def test_pair(kind, name):
    if name in REFUSED.get(kind, ()):
        with pytest.raises(cm.CompartmentsError, match=REFUSED[kind][name]):
            ANALYSES[name](KINDS[kind]())
    else:
        ANALYSES[name](KINDS[kind]())
