"""Seeds, outputs, initial values and refusals."""

import _thread
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy

from compartments import (
    Birth,
    Compartment,
    CompartmentsWarning,
    Cumulative,
    Death,
    Flow,
    Incidence,
    Model,
    Parameter,
    Peak,
    PeakTime,
    Population,
    Pulse,
    Seasonal,
    Steps,
    load,
    time,
)
from compartments.errors import ModelError, SimulationError
from compartments.simulation import parallel
from compartments.simulation.stochastic import random_variates, sampler

X, Y = Compartment("X"), Compartment("Y")
SIR = load("sir").with_values(S=990, I=10)
FORCED = SIR.with_values(S=1e5, beta=Seasonal(0.3, 0.5, 20))


def pair(*flows, **values):
    return Model("pair", [Population("all", [X, Y])], flows).with_values(**values)


def test_the_generator_is_numpys_sfc64():
    theirs = np.random.SFC64(1)
    stream = theirs.state["state"]["state"].copy()
    with np.errstate(over="ignore"):
        ours = [random_variates.uniform(stream) for _ in range(50)]
    assert ours == pytest.approx(np.random.Generator(theirs).random(50), abs=1e-15)


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_the_seed_alone_decides(method, monkeypatch):
    def infected(runs=12, seed=1, **options):
        return FORCED.simulate_stochastic(30, runs=runs, seed=seed, method=method, **options)["I"]

    expected = infected()
    assert len(np.unique(expected, axis=0)) == 12
    assert not np.array_equal(infected(seed=2), expected)
    assert not np.array_equal(infected(seed=None), infected(seed=None))
    assert np.array_equal(infected(runs=5), expected[:5])
    assert np.array_equal(infected(seed=np.random.default_rng(1), outputs=[Peak("S"), "I"]), expected)
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(infected(executor=pool), expected)
    monkeypatch.setattr(parallel, "cores", lambda: 5)
    monkeypatch.setattr(sampler, "_SLICE", 1e4)
    assert np.array_equal(infected(), expected)


def test_another_process_gives_the_same_runs():
    here = FORCED.simulate_stochastic(60, runs=6, seed=1)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        there = FORCED.simulate_stochastic(60, runs=6, seed=1, executor=pool)
    assert here.to_frame().equals(there.to_frame())


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_counts_asked_for_later_belong_to_the_same_runs(method):
    runs = pickle.loads(pickle.dumps(FORCED.simulate_stochastic([5, 20, 60], runs=4, method=method)))
    assert np.array_equal(runs[Cumulative("cases")], 1e5 - runs["S"])
    assert np.array_equal(runs[Incidence("recoveries")], np.diff(runs["R"], prepend=0))
    assert np.array_equal(runs[Peak(Incidence("cases"))], runs[Incidence("cases")].max(axis=1))
    assert (runs["people"] == 100_010).all()


def test_runs_that_cannot_be_repeated_are_not_mixed_with_others():
    runs = SIR.simulate_stochastic(20, seed=1)
    runs._more.events[0] += 1
    with pytest.raises(SimulationError, match="does not repeat the runs exactly.*outputs="):
        runs[Cumulative("cases")]


def test_outputs_may_be_any_quantity():
    model = SIR.with_values(beta=Steps({0: 0.3, 2: 0.2}))
    whole = model.simulate_stochastic(3, runs=2, seed=1)
    wanted = ["beta * I / N", "gamma", model.r0()]
    for runs in (whole, model.simulate_stochastic(3, runs=2, seed=1, outputs=wanted)):
        beta = np.array([0.3, 0.3, 0.2, 0.2])
        assert runs["beta * I / N"] == pytest.approx(beta * whole["I"] / 1000)
        assert runs["gamma"].tolist() == [[0.1] * 4] * 2
    assert SIR.simulate_stochastic(3, runs=2, seed=1, outputs=[SIR.r0()])[SIR.r0()] == pytest.approx(
        3 * SIR.simulate_stochastic(3, runs=2, seed=1)["S"] / 1000
    )


def test_a_peak_between_the_times_is_found():
    # From n, the highest point of a random walk that is stopped at 0 is m or more with chance n / m.
    walk = pair(Birth(X, flux=sympy.Piecewise((X, X < 10), (0, True))), Death(X, rate=1), X=2)
    runs = walk.simulate_stochastic([1e4], runs=5000, seed=1, method="exact")
    assert not runs["X"].any()
    assert [(runs[Peak("X")] >= m).mean() for m in (2, 4, 10)] == pytest.approx([1, 0.5, 0.2], abs=0.03)
    assert np.array_equal(runs[PeakTime("X")] == 0, runs[Peak("X")] == 2)
    large = SIR.with_values(S=1e10, I=1e7)
    for quantity in (Peak("I / N"), PeakTime("I / N")):
        assert large.simulate_stochastic([200], seed=1)[quantity] == pytest.approx(
            large.simulate(200)[quantity], rel=0.01
        )


def test_it_shows_quantile_bands():
    runs = SIR.simulate_stochastic(60, runs=50, seed=1)
    assert runs.quantiles("I")[0.5].tolist() == np.median(runs["I"], axis=0).tolist()
    assert runs.plot("I").collections
    assert not runs.failed


def test_a_model_with_no_flows_stands_still():
    assert pair(X=3).simulate_stochastic(2, seed=1)["X"].tolist() == [[3, 3, 3]]


def test_fractions_are_rounded_at_random_and_keep_means_and_totals():
    with pytest.warns(CompartmentsWarning, match=r"starts with S = 997.7, I = 0.4 and R = 1.9\. Each run rounds"):
        runs = SIR.with_values(S=997.7, I=0.4, R=1.9).simulate_stochastic([0], runs=20_000, seed=1)
    assert (runs["N"] == 1000).all()
    assert set(runs["I"].ravel()) == {0, 1}
    assert [runs[name].mean() for name in "SIR"] == pytest.approx([997.7, 0.4, 1.9], abs=0.015)


def test_each_run_divides_by_its_own_total():
    people = Population("all", [X, Y])
    model = Model("pair", [people], [Flow(X, Y, rate=(people.total - 1) / people.total)]).with_values(X=1.5)
    with pytest.warns(CompartmentsWarning):
        runs = model.simulate_stochastic([0, 100], runs=200, seed=1)
    assert np.array_equal(runs["Y"][:, 1], 2 * (runs["X"][:, 0] == 2))


def test_round_off_in_an_initial_value_is_no_fraction():
    assert (SIR.with_values(S=0.57 * 100).simulate_stochastic([0], runs=9)["S"] == 57).all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"S": 0.99, "I": 0.01}, {}, "Population 'people' starts with 1 in all.*look like shares"),
        ({"S": 1e17}, {}, "S starts at 1e\\+17.*larger unit"),
        ({"beta": None}, {}, "needs a value for beta"),
        ({}, {"runs": 0}, "runs must be a whole number, 1 or more"),
        ({}, {"runs": 2.5}, "runs must be a whole number"),
        ({}, {"runs": "9"}, "runs must be a whole number"),
        ({}, {"seed": -1}, "seed must be a whole number, 0 or more"),
        ({}, {"seed": 0.5}, "seed must be a whole number"),
        ({}, {"method": "gillespie"}, "no method 'gillespie'. Use \"exact\" \\(Gillespie\\)"),
        ({}, {"outputs": []}, "outputs= is empty"),
        ({}, {"outputs": "J"}, "'J'"),
    ],
)
def test_bad_arguments_are_refused(values, options, message):
    with pytest.raises(ModelError, match=message):
        SIR.with_values(values).simulate_stochastic(10, **options)


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ([Death(X, rate=1), Birth(Y, flux=1 / X)], r"Birth\(Y\) has no finite value at time"),
        ([Birth(Y, flux=sympy.sqrt(3 - time))], r"Birth\(Y\) has no finite value at time 3"),
        ([Birth(X, flux=5 * X)], "X passes 9e15 near time"),
        ([Birth(X, flux=X**2)], "X passes 9e15 near time"),
    ],
)
def test_a_run_with_no_answer_is_refused(flows, message, method, monkeypatch):
    monkeypatch.setattr(sampler, "_LOOK_AHEAD_AFTER", 4e7)
    with pytest.raises(SimulationError, match=message):
        pair(*flows, X=5).simulate_stochastic([50], runs=2, seed=1, method=method)


def test_an_exact_run_of_too_many_events_is_refused_early():
    with pytest.raises(SimulationError, match=r'about 1e\+13 events.*method="auto"'):
        pair(Birth(X, flux=1e12), X=100).simulate_stochastic(10, seed=1, method="exact")


def test_a_run_that_leaps_cannot_help_is_stopped(monkeypatch):
    monkeypatch.setattr(sampler, "MAX_WORK", 1e7)
    with pytest.raises(SimulationError, match=r"reached only time.*Check the rate of Flow\("):
        pair(Flow(X, Y, rate=1e12), Flow(Y, X, rate=1e12), X=1).simulate_stochastic(10, seed=1)


def test_other_refusals():
    with pytest.raises(SimulationError, match="GB"):
        SIR.simulate_stochastic(365, runs=1e12)
    with pytest.raises(SimulationError, match=r"log\(I - 20\) has no value at time 0"):
        SIR.simulate_stochastic(5, outputs="log(I - 20)")
    with pytest.raises(ModelError, match="fraction of Pulse.* is 2"):
        pair(Pulse(X, Y, fraction=Parameter("p", 1) * time, times=[2])).simulate_stochastic(5)


def test_an_interrupt_ends_a_long_run(monkeypatch):
    check, before = sampler.PathSampler._check, set(threading.enumerate())
    calls = []

    def interrupt_once(self, space):
        if not calls:
            _thread.interrupt_main()
        calls.append(space)
        check(self, space)

    monkeypatch.setattr(sampler.PathSampler, "_check", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        pair(Birth(X, flux=1e9)).simulate_stochastic([1], seed=1, method="exact")
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join()
    assert calls[-1].state[0] < 5e8
