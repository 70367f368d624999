"""What must hold on every path: the reference solver, and both compiled methods."""

import math

import numpy as np
import pytest
import sympy
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import i0e

from compartments import (
    Birth,
    Compartment,
    CompartmentsError,
    Cumulative,
    Death,
    Derived,
    Flow,
    Incidence,
    Infection,
    Interpolated,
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
from compartments.simulation import batch
from compartments.simulation.solvers.compiled import Rodas5P, Tsit5
from compartments.simulation.solvers.lsoda import Lsoda
from tests.support import REFERENCES, random_model, reference, reference_model


@pytest.fixture(params=["reference", "kernel", "stiff"])
def solve(request, monkeypatch):
    """solve(model, times, *quantities) on one path alone. A failed run raises."""

    def by_reference(model, times, *quantities, start=0):
        run = model.simulate(times, start=start)
        return [np.asarray(run[quantity]) for quantity in quantities]

    def compiled(model, times, *quantities, start=0):
        prepared = batch.prepare(model._system, [], quantities, times, start=start, rtol=1e-9)
        used = []
        monkeypatch.setattr(last, "solve", lambda *arguments: used.append(True) or Lsoda.solve(last, *arguments))
        solved = prepared.run(np.empty((1, 0)))
        if solved.failed:
            raise CompartmentsError(solved.failed[0])
        assert not used
        return [array[0] for array in solved.outputs]

    last = Lsoda()
    monkeypatch.setattr(batch, "BATCH_SOLVERS", (Tsit5() if request.param == "kernel" else Rodas5P(), last))
    return by_reference if request.param == "reference" else compiled


def filling(flux, initial=0):
    X = Compartment("X", initial)
    return Model("filling", [Population("all", [X])], [Birth(X, flux=flux, name="in")])


def draining(rate, *more):
    X, Y = Compartment("X", 1000), Compartment("Y")
    return Model("draining", [Population("all", [X, Y])], [Flow(X, Y, rate=rate, name="out"), *more])


@pytest.mark.parametrize("name", REFERENCES)
def test_references_at_the_default_tolerances(name):
    spec, model = reference(name), reference_model(name)
    times, states = spec["trajectory"]["t"], spec["trajectory"]["y"]
    wanted = states | ({Cumulative("cases"): spec["cumulative_cases"]} if "cases" in spec else {})
    first = next(iter(spec["parameters"]))
    run = model.simulate(times)
    runs = model.simulate_many({first: [spec["parameters"][first]]}, times, outputs=list(wanted))
    for quantity, values in wanted.items():
        np.testing.assert_allclose(run[quantity], values, rtol=1e-5)
        np.testing.assert_allclose(runs[quantity][0], values, rtol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_random_models_agree_with_scipy(solve, seed):
    model, times = random_model(seed), np.linspace(10, 400, 7)
    system = model._system
    numbers = {p: system.values[p.name] for p in system.structure.parameters}
    rates = [system.structure.expand(rate).xreplace(numbers) for rate in system.structure.rates_of_change.values()]
    function = sympy.lambdify([system.structure.compartments], rates, dummify=True)
    wanted = solve_ivp(
        lambda t, y: function(y), (0, 400), system.initial_state(), "DOP853", times, rtol=1e-11, atol=1e-30
    )
    np.testing.assert_allclose(solve(model, times, *model.compartments), wanted.y, rtol=1e-6)


k = Parameter("k", 1.5)
FUNCTIONS = [
    sympy.exp(-k * time) + sympy.log(1 + time) + sympy.sqrt(time) + (1 + time) ** k + 2**-time,
    3 + sympy.sin(k * time) + sympy.cos(time) ** 2 + sympy.tan(time / 9) + sympy.atan(time - 3),
    2 + sympy.sinh(time / 5) + sympy.cosh(time / 7) + sympy.tanh(time - k) + (time / 9) ** 11 + (k + time) ** -2.5,
    sympy.Min(time, k, 9 - time + k) + sympy.Max(time - 4, 0) + sympy.Abs(time - 3 * k),
    sympy.Piecewise((2, (time > 1) & (time <= k)), (time, (time < 0.5) | (time >= 7)), (0.5, True)),
    2 + sympy.sign(time - 2 * k) + sympy.Heaviside(time - 5) + sympy.floor(time / k) + sympy.ceiling(time / 4),
    sympy.Mod(time, k)
    + sympy.Piecewise((1, sympy.Ne(k, 2)), (0, True))
    + sympy.Piecewise((7, sympy.Eq(k, 2)), (0, True)),
]


@pytest.mark.parametrize("flux", FUNCTIONS, ids=range(len(FUNCTIONS)))
def test_every_function(solve, flux):
    function = sympy.lambdify(time, flux.xreplace({k: 1.5}), "math", dummify=True)
    wanted = sum(quad(function, t, t + 0.5)[0] for t in np.arange(0, 9, 0.5))
    total, counted, level = solve(filling(flux), [2.2, 9], "X", Cumulative("in"), flux)
    assert (total[1], counted[1], level[0]) == pytest.approx((wanted, wanted, function(2.2)), rel=1e-6)


day = Parameter("day", 2000)
CAMPAIGNS = {
    "steps": (Parameter("v", Steps({0: 0, 2000: 0.5, 2001: 0})), 0.5),
    "steps of a parameter": (Parameter("v", Steps({0: 0, 2000: k, 2001: 0})), 1.5),
    "interpolated": (Parameter("v", Interpolated({2000: 0, 2000.5: k, 2001: 0})), 0.75),
    "piecewise": (sympy.Piecewise((0.5, (time >= day) & (time < day + 1)), (0, True)), 0.5),
    "heaviside": (sympy.Heaviside(time - day) - sympy.Heaviside(time - day - 1), 1),
    "tent": (sympy.Max(0, 1 - sympy.Abs(time - day)), 1),
    "yearly": (sympy.Piecewise((0.1, sympy.Mod(time - 100, 365) < 1), (0, True)), 1),
    "bell": (sympy.exp(-((time - day) ** 2)), math.sqrt(math.pi)),
    # The birth pulse of Peel et al. (2014), and a high power of a wave
    "pulse": (0.003 * sympy.exp(-130 * sympy.cos(sympy.pi * time / 365) ** 2), 0.003 * 3650 * i0e(65)),
    "power": (0.005 * sympy.sin(sympy.pi * time / 365) ** 400, 0.005 * 3650 * math.comb(400, 200) / 2**400),
    "crest": (sympy.Piecewise((0.1, sympy.sin(time / 1000) > math.cos(1e-3)), (0, True)), 0.2),
}


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_a_short_campaign_in_ten_years_is_not_stepped_over(solve, name):
    rate, exposure = CAMPAIGNS[name]
    left, moved = solve(draining(rate), [3650], "X", Incidence("out"))
    assert (left[0], moved[0]) == pytest.approx((1000 * math.exp(-exposure), -1000 * math.expm1(-exposure)), rel=1e-6)


def test_schedules_as_outputs_and_from_a_later_start(solve):
    points = dict(zip(range(0, 400, 2), np.random.default_rng(1).uniform(size=200), strict=True))
    a, b = Parameter("a", Interpolated(points)), Parameter("b", Steps({0: 1, 110: 3}))
    c, times = Parameter("c", Seasonal(2, 0.5, 20, 3)), np.arange(100.0, 121)
    line, step, total = solve(filling(a + b + c), times, "a", "b", "X", start=100)
    np.testing.assert_allclose(line, np.interp(times, list(points), list(points.values())))
    np.testing.assert_array_equal(step, np.where(times < 110, 1, 3))
    assert (total[0], total[-1]) == pytest.approx((0, np.trapezoid(line) + 40 + 40), rel=1e-7)


def test_pulses_act_before_outputs_at_their_time_and_are_counted(solve):
    pulses = Pulse("X", "Y", fraction=k / 3, times=[-1, 0, 2, 2.5, 4, 9], name="moved"), Pulse("Y", fraction=1, times=4)
    X, Y, moved, so_far = solve(draining(0.1, *pulses), 4, "X", "Y", Incidence("moved"), Cumulative("moved"))
    np.testing.assert_allclose(X, 1000 * np.exp(-0.1 * np.arange(5)) / [2, 2, 4, 8, 16], rtol=1e-7)
    np.testing.assert_allclose(Y, [*(1000 - X[:4]), 0], rtol=1e-7)
    np.testing.assert_allclose(moved, [500, 0, X[2], 125 * math.exp(-0.25), X[4]], rtol=1e-7)
    np.testing.assert_allclose(so_far, moved.cumsum(), rtol=1e-9)


@pytest.mark.parametrize("times", [np.arange(1.0, 41), np.array([39.0, 40])], ids=["daily", "after a long interval"])
def test_incidence_is_accurate_when_tiny_beside_the_cumulative_count(solve, times):
    (found,) = solve(draining(1), times, Incidence("out"))
    np.testing.assert_allclose(found, -np.diff(1000 * np.exp(-np.append(0, times))), rtol=1e-6)


def test_a_wave_after_a_deep_trough_comes_on_time(solve):
    I = Compartment("I", 1, infected=True)
    flows = [Infection(None, I, flux=Parameter("b", Steps({0: 0, 200: 2})) * I), Death(I, rate=1)]
    (found,) = solve(Model("trough", [Population("all", [I])], flows), [200, 400], "I")
    np.testing.assert_allclose(found, [math.exp(-200), 1], rtol=1e-5)


def test_a_wave_after_a_trough_too_deep_to_follow_is_refused_unless_it_is_imported(solve):
    I, X = Compartment("I", 1, infected=True), Compartment("X", 1)
    flows = [Infection(None, I, flux=Parameter("b", Steps({0: 0, 600: 2})) * I), Death(I, rate=1)]
    model = Model("trough", [Population("all", [I, X])], flows)
    with pytest.raises(CompartmentsError, match="too little to follow"):
        solve(model, [1000], "I")
    (found,) = solve(model.extend(flows=[Pulse(X, I, fraction=1, times=610)]), [611], "I")
    assert found[0] == pytest.approx(math.e, rel=1e-6)


def test_round_off_never_seeds_an_epidemic(solve):
    model = load("vl_gedaref").with_values(E_h=0, I_u=0, P_h=0, I_r=0, I_v=0, omega=900, sigma_2=500)
    assert not np.any(solve(model, [30], "E_h", "I_r", "I_v"))


def test_peaks_are_found_between_the_times(solve):
    model = load("sir")
    height, when, most, day = solve(
        model, [50, 100, 150], Peak("I"), PeakTime("I"), Peak(Incidence("cases")), PeakTime(Incidence("cases"))
    )

    def infectious(S):
        return 1000 - S + 1000 / 3 * math.log(S / 999)

    assert height == pytest.approx(infectious(1000 / 3), rel=1e-7)
    assert when == pytest.approx(quad(lambda S: 1000 / (0.3 * S * infectious(S)), 1000 / 3, 999)[0], rel=1e-6)
    assert (most, day) == pytest.approx((999 - model.simulate([50])["S"].iloc[0], 50), rel=1e-6)


def test_peaks_at_the_ends_at_a_pulse_and_among_near_equals(solve):
    model = draining(0.1, Pulse("Y", fraction=0.9, times=7.5))
    found = solve(model, [10], Peak("X"), PeakTime("X"), Peak("Y"), PeakTime("Y"), PeakTime("1/X"))
    assert found == pytest.approx([1000, 0, -1000 * math.expm1(-0.75), 7.5, 10], rel=1e-7)
    (when,) = solve(filling(sympy.cos(time) + 1e-5, initial=2), [30], PeakTime("X"))
    assert when == pytest.approx(brentq(lambda t: math.cos(t) + 1e-5, 26, 27), rel=1e-6)


def test_an_empty_population_gives_no_infections(solve):
    model = load("ross_macdonald")
    people = model.populations[0]
    empty = model.with_values(dict.fromkeys(people, 0))
    cases, *found = solve(empty, [10], Cumulative("cases"), *people)
    assert not cases.any() and not np.any(found)
    S, I, V = Compartment("S"), Compartment("I", infected=True), Compartment("V", 5, infected=True)
    hosts = Population("hosts", [S, I])
    flows = [Infection(S, I, rate=Derived("force", V / hosts.total)), Death(V, rate=1)]
    infected, vectors = solve(Model("empty", [hosts, Population("vectors", [V])], flows), [1], "I", "V")
    assert (infected[0], vectors[0]) == pytest.approx((0, 5 / math.e), rel=1e-7)


def test_round_off_below_zero_never_reaches_a_root(solve):
    X = Compartment("X", 4)
    model = Model("leak", [Population("all", [X])], [Death(X, flux=sympy.sqrt(X))])
    level, root, entropy = solve(model, [2, 6], "X", "sqrt(X)", "X*log(X)")
    np.testing.assert_allclose([level, root, entropy], [[1, 0], [1, 0], [0, 0]], atol=1e-5)


def test_initial_values_that_depend_on_parameters(solve):
    share = Parameter("share", 0.1)
    model = load("sir").with_values(S=30 * (1 - share), I=30 * share, R=0.3 - 3 * share)
    assert np.ravel(solve(model, [0], "S", "I", "R")) == pytest.approx([27, 3, 0])


def test_a_model_of_shares_with_a_tiny_seed(solve):
    (found,) = solve(load("sir").with_values(S=1, I=1e-14), [20], "I")
    assert found[0] == pytest.approx(1e-14 * math.exp(4), rel=1e-6)


def test_a_flow_that_switches_on_at_a_threshold():
    X, Y = Compartment("X"), Compartment("Y")
    flows = [Birth(X, flux=1), Birth(Y, flux=sympy.Piecewise((100, X > 3), (0, True)) + sympy.Max(X - 5, 0))]
    model = Model("overflow", [Population("all", [X, Y])], flows)
    assert model.simulate([9])["Y"].iloc[0] == pytest.approx(608, rel=1e-7)
    assert model.simulate_many({"X": [0, 1]}, [9])["Y"][:, 0] == pytest.approx([608, 712.5], rel=1e-6)


def test_so_many_a_day_while_any_are_left():
    model = load("sir").with_values(beta=0)
    doses = Flow("S", "R", flux=sympy.Piecewise((20, model["S"] > 0), (0, True)), name="doses")
    model, counted = model.extend(flows=[doses]), Cumulative("doses")
    np.testing.assert_allclose(model.simulate([40, 200])[counted], [800, 999], rtol=1e-7)
    np.testing.assert_allclose(model.simulate_many({"S": [999, 50]}, [200])[counted], [[999], [50]], rtol=1e-6)


X = Compartment("X", 10)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (Death(X, flux=2, name="harvest"), r"Death\(X, name='harvest'\) drives X below zero near time 5\b"),
        (Birth(X, flux=-k), r"Birth\(X\) drives X below zero near time 6.6"),
        (Birth(X, flux=X**2), "X grows without bound near time 0.1|X grows without bound near time 0.0999"),
        (Birth(X, flux=30 * X), "X grows without bound"),
        (Birth(X, flux=1 / (k - 1.5)), r"Birth\(X\) has no finite value at time 0"),
        (Birth(X, flux=sympy.sqrt(3 - time)), r"Birth\(X\) has no finite value at time (3|2.99)"),
        (Birth(X, flux=sympy.log(k - 2)), r"Birth\(X\) has no finite value"),
    ],
)
def test_failures_name_their_cause(solve, flow, message):
    with pytest.raises(CompartmentsError, match=message):
        solve(Model("faulty", [Population("all", [X])], [flow]), 10, "X")


def test_endless_switching_fails_on_every_path_in_turn():
    model = Model("thermostat", [Population("all", [X])], [Birth(X, flux=sympy.Piecewise((1, X < 11), (-1, True)))])
    assert (
        "switch on and off without end"
        in batch.prepare(model._system, ["X"], ["X"], 10, rtol=1e-10).run([[10]]).failed[0]
    )


def test_a_long_chain_of_stages(solve):
    from scipy.stats import poisson

    stages = [Compartment(f"X{i}", 100 * (i == 0), infected=True) for i in range(40)]
    flows = [Flow(a, b, rate=2, name="moves") for a, b in zip(stages, stages[1:], strict=False)]
    middle, moves = solve(Model("chain", [Population("all", stages)], flows), [10], "X25", Cumulative("moves"))
    assert (middle[0], moves[0]) == pytest.approx(
        (100 * poisson.pmf(25, 20), 100 * poisson.sf(range(39), 20).sum()), rel=1e-6
    )


def test_a_bell_shaped_import_is_not_taken_for_round_off():
    model = load("sir").with_values(I=0, beta=0).extend(flows=[Birth("I", flux=sympy.exp(-((time - 200) ** 2)))])
    recovered = model.simulate([500])["R"].iloc[0], model.simulate_many({"gamma": [0.1]}, [500])["R"][0, 0]
    assert recovered == pytest.approx((math.sqrt(math.pi),) * 2, rel=1e-5)
