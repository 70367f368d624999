"""Switches on time, on schedules and on the state, in the reference solver, the kernel and stochastic runs."""

import math

import numpy as np
import pytest
import sympy
from scipy.integrate import quad, solve_ivp
from sympy import Abs, Heaviside, Max, Min, Piecewise

from compartments import (
    Birth,
    Compartment,
    Cumulative,
    Death,
    Flow,
    Interpolated,
    Model,
    Parameter,
    Peak,
    PeakTime,
    Population,
    Seasonal,
    Steps,
    load,
    time,
)
from compartments.errors import ModelError, SimulationError
from compartments.simulation import batch
from compartments.simulation.solvers.compiled import Rodas5P, Tsit5

sir = load("sir")
S, I, R = sir.compartments


@pytest.fixture(params=["reference", "kernel", "stiff"])
def solve(request, monkeypatch):
    """solve(model, times, *quantities) by one solver alone."""

    def by_reference(model, times, *quantities):
        run = model.simulate(times)
        return [np.asarray(run[quantity]) for quantity in quantities]

    def by_kernel(model, times, *quantities):
        monkeypatch.setattr(batch, "BATCH_SOLVERS", (Tsit5() if request.param == "kernel" else Rodas5P(),))
        result = batch.prepare(model._system, [], quantities, times, rtol=1e-10).run(np.empty((1, 0)))
        assert not result.failed
        return [output[0] for output in result.outputs]

    return by_reference if request.param == "reference" else by_kernel


def hatching(rate, source):
    """Eggs that hatch at rate(T). T is seasonal, a table, or a compartment that rises steadily."""
    eggs, adults, warmth = Compartment("eggs", 1000), Compartment("adults"), Compartment("warmth", 10)
    schedules = {"season": Seasonal(20, 0.5, 365, peak=200), "table": Interpolated({0: 10, 200: 30, 365: 10})}
    T = Parameter("T", schedules[source]) if source in schedules else warmth
    flows = [Flow(eggs, adults, rate=rate(T), name="hatched"), Birth(warmth, flux=0.06)]
    return Model("eggs", [Population("flies", [eggs, adults]), Population("air", [warmth])], flows)


def bell(T):
    return 0.002 * Max(0, (T - 24) * (28 - T))


def briere(T):
    return Piecewise((1e-4 * T * (T - 24) * sympy.sqrt(28 - T), (T > 24) & (T < 28)), (0, True))


TEMPERATURES = {
    "season": lambda t: 20 + 10 * math.cos(2 * math.pi * (t - 200) / 365),
    "table": lambda t: np.interp(t, [0, 200, 365], [10, 30, 10]),
    "state": lambda t: 10 + 0.06 * t,
}
CROSSINGS = {
    "season": lambda T: 200 + np.array([-1, 1]) * 365 / (2 * math.pi) * math.acos((T - 20) / 10),
    "table": lambda T: [10 * (T - 10), 200 + 8.25 * (30 - T)],
    "state": lambda T: [(T - 10) / 0.06],
}
WINDOWS = {  # each is 0 outside these temperatures
    "max": (bell, 24, 28),
    "min": (lambda T: -Min(0, (T - 26) ** 2 - 0.04), 25.8, 26.2),
    "abs": (lambda T: Abs(0.04 - (T - 26) ** 2) + 0.04 - (T - 26) ** 2, 25.8, 26.2),
    "sign": (lambda T: 0.1 * (1 + sympy.sign(1e-4 - (T - 26) ** 2)), 25.99, 26.01),
    "heaviside": (lambda T: 0.1 * Heaviside(sympy.exp(-100 * (T - 26) ** 2) - math.exp(-1)), 25.9, 26.1),
    "floor": (lambda T: 0.1 * sympy.floor(2 / (1 + 100 * (T - 26) ** 2)), 25.9, 26.1),
    "briere": (briere, 24, 28),
    "root": (lambda T: 0.01 * sympy.sqrt(Max(0, (T - 24) * (28 - T))), 24, 28),
}


@pytest.mark.parametrize(
    ("kind", "source"), [("max", "table"), *((kind, source) for kind in WINDOWS for source in ("season", "state"))]
)
def test_no_window_is_stepped_over(solve, kind, source):
    rate, coolest, warmest = WINDOWS[kind]
    x = sympy.Symbol("x", real=True)
    function = sympy.lambdify(x, rate(x), "math")
    spells = zip(CROSSINGS[source](coolest), CROSSINGS[source](warmest), strict=True)
    exposure = sum(abs(quad(lambda t: function(TEMPERATURES[source](t)), *spell)[0]) for spell in spells)
    adults, hatched = solve(hatching(rate, source), [365], "adults", Cumulative("hatched"))
    assert adults[0] == pytest.approx(1000 * -math.expm1(-exposure), rel=1e-6)
    assert hatched[0] == pytest.approx(adults[0], rel=1e-7)


@pytest.mark.parametrize("curve", [lambda T: sympy.exp(-4 * (T - 26) ** 2), lambda T: sympy.cosh(4 * (T - 21)) ** -4])
def test_no_smooth_thermal_curve_is_stepped_over(solve, curve):
    x, days = sympy.Symbol("x"), np.linspace(0, 365, 20_000, endpoint=False)
    exposure = 0.1 * 365 * sympy.lambdify(x, curve(x))(np.vectorize(TEMPERATURES["season"])(days)).mean()
    [eggs] = solve(hatching(lambda T: 0.1 * curve(T), "season"), [730], "eggs")
    assert eggs[0] == pytest.approx(1000 * math.exp(-2 * exposure), rel=1e-6)


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_stochastic_runs_miss_no_window(method):
    runs = hatching(bell, "season").simulate_stochastic([365], runs=200, seed=1, method=method)
    assert runs["eggs"].mean() == pytest.approx(729.44, abs=4)


def test_many_near_misses_do_not_hide_a_window(solve):
    """Each day comes closer to the threshold, and only the last few pass it."""
    wave = sympy.cos(2 * sympy.pi * time) + time / 1000
    model = sir.with_values(I=0).extend(flows=[Birth(R, flux=Heaviside(wave - 1.3955))])
    grid = np.linspace(395, 400, 2_000_001)
    wanted = 5 * np.mean(np.cos(2 * np.pi * grid) + grid / 1000 > 1.3955)
    assert solve(model, [400], "R")[0][0] == pytest.approx(wanted, rel=1e-3)


def test_a_threshold_that_the_peak_barely_passes(solve):
    def rates(t, y):
        return [-0.3 * y[0] * y[1] / 1000, 0.3 * y[0] * y[1] / 1000 - 0.1 * y[1]]

    level = sir.simulate(100)[Peak("I")] - 0.001
    known = solve_ivp(rates, (0, 100), [999, 1], rtol=1e-12, atol=1e-12, dense_output=True).sol
    grid = np.linspace(38, 39, 1_000_001)
    days = Compartment("days")
    model = sir.extend([Population("alert", [days])], [Birth(days, flux=Heaviside(I - level))])
    assert solve(model, [100], "days")[0][0] == pytest.approx(np.mean(known(grid)[1] > level), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_random_switches_agree_with_short_steps(solve, seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.5, 1.5, 4).tolist()
    flows = [
        Flow(I, R, flux=Min(0.05 * I, a * Max(1, Abs(S - 600 * b) / 100))),
        Flow(S, R, flux=Piecewise((c, sympy.Mod(R, 200 * d) < 50), (0, True)) * S / 1000),
    ]

    def rates(t, y):
        s, i, r = y
        cases, cured = 0.3 * s * i / 1000, 0.1 * i + min(0.05 * i, a * max(1, abs(s - 600 * b) / 100))
        doses = c * (r % (200 * d) < 50) * s / 1000
        return [-cases - doses, cases - cured, cured + doses]

    wanted = solve_ivp(rates, (0, 100), [999, 1, 0], rtol=1e-11, atol=1e-11, max_step=0.5).y[:, -1]
    np.testing.assert_allclose(np.ravel(solve(sir.extend(flows=flows), [100], "S", "I", "R")), wanted, rtol=1e-6)


def test_a_total_that_stays_on_its_threshold_flips_nothing():
    model = sir.extend(flows=[Birth(S, flux="0.1*Max(0, N*(1 - N/1000))")])
    run = model.simulate(200)
    assert len(run._solution.stops) == 2
    np.testing.assert_allclose(run["I"], sir.simulate(200)["I"], rtol=1e-7)


def test_each_lane_has_its_own_events():
    model = sir.extend(flows=[Flow(I, R, flux=Piecewise((0.05 * I, Parameter("level", 10) < R), (0, True)))])
    levels = np.geomspace(1, 2000, 11)
    runs = model.simulate_many({"level": levels}, [30, 60], outputs=["I", Peak("I")])
    for level, curve, peak in zip(levels, runs["I"], runs[Peak("I")], strict=True):
        run = model.with_values(level=level).simulate([30, 60])
        np.testing.assert_allclose([*curve, peak], [*run["I"], run[Peak("I")]], rtol=1e-6)


def test_a_condition_that_jumps_exactly_to_its_threshold_holds(solve):
    X, Y = Compartment("X", 0.5), Compartment("Y")
    flows = [Birth(X, flux=1), Birth(Y, flux=Piecewise((1, sympy.floor(X) >= 5), (0, True)))]
    assert solve(Model("stairs", [Population("all", [X, Y])], flows), [10], "Y")[0][0] == pytest.approx(5.5)


def test_many_stairs_in_a_short_time_are_no_chattering():
    """X runs through 300 stairs in the first ten-thousandth of the run."""
    X, Y = Compartment("X", 300), Compartment("Y")
    model = Model("stairs", [Population("all", [X, Y])], [Death(X, rate=1), Birth(Y, flux=sympy.floor(X))])
    assert model.simulate([1e5])["Y"].iloc[0] == pytest.approx(np.log(300 / np.arange(1, 301)).sum(), rel=1e-7)


def test_sliding_is_refused_with_the_fix():
    model = sir.extend(flows=[Flow(I, R, rate=Piecewise((1, I > 50), (0, True)), name="isolation")])
    with pytest.raises(SimulationError, match=r"isolation.* on and off without end near time 20\.\d.*tanh"):
        model.simulate(100)


def test_doses_shared_among_the_unvaccinated_stop_when_all_are_reached():
    V = Compartment("V")
    flows = [Flow(source, V, flux=20 * source / (S + R), name="doses") for source in (S, R)]
    for recovered in (0, 201):
        model = sir.with_values(I=0, S=999, R=recovered).extend([Population("people", [V])], flows)
        run = model.simulate(100)
        np.testing.assert_allclose(run["V"], np.minimum(20 * run.times, 999 + recovered), rtol=1e-7)
        np.testing.assert_allclose(run[Cumulative("doses")], run["V"], rtol=1e-7)
        assert model.simulate_many({"beta": [0.3]}, [100])["V"][0, 0] == pytest.approx(999 + recovered)


def test_a_count_is_right_where_flows_cancel():
    visitors = Parameter("visitors", Seasonal(10, 0.9, 7))
    model = sir.with_values(I=0).extend(flows=[Birth(S, flux=visitors, name="in"), Death(S, flux=visitors)])
    wanted = 1000 + 9 * 7 / (2 * math.pi) * math.sin(2 * math.pi * 100 / 7)
    assert model.simulate([100])[Cumulative("in")].iloc[0] == pytest.approx(wanted, rel=1e-9)


def test_the_first_of_equal_peaks_counts(solve):
    model = sir.with_values(beta=Seasonal(0.3, 0.9, 7, peak=3.3), I=0)
    when, height = solve(model, [100], PeakTime("beta"), Peak("beta"))
    assert (when, height) == pytest.approx((3.3, 0.57), abs=1e-5)


def test_a_run_may_not_start_before_a_change_whose_earlier_value_is_in_doubt():
    lockdown = sir.with_values(beta=Steps({0: 0.05}))
    for attempt in (
        lockdown.simulate,
        lockdown.simulate_stochastic,
        lambda t, start: lockdown.simulate_many({"gamma": [1]}, t, start=start),
    ):
        with pytest.raises(ModelError, match=r"Say what it is before then, as in Steps\({-30: "):
            attempt([-10], start=-30)
    for steps in (Steps({0: 0.3, 5: 0.05}), Steps({5: 0.05}), Steps({-30: 0.3, 0: 0.05})):
        assert sir.with_values(beta=steps).simulate([-10], start=-30)["beta"].iloc[0] == 0.3
