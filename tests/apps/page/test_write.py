"""What a page works out, in Node, and what to_page refuses."""

import numpy as np
import pandas as pd
import pytest
import sympy
from click.testing import CliRunner
from numpy.testing import assert_allclose

import compartments as cm
from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population, Pulse, load, to_page
from compartments.apps.cli import main
from compartments.apps.controls import choose_sliders
from compartments.structure.functions import Smoothness, function_classes
from tests.support import random_model, run_page

SIR = load("sir")
TIMES = np.linspace(0, 100, 21)


def assert_agrees(model, changes, outputs, times=TIMES):
    """Compares the run with the package's, and gives the page's R0 and the changed model."""
    sliders = dict.fromkeys(changes)
    [(run, r0)] = run_page(model, [list(changes.values())], parameters=sliders, times=times, outputs=outputs)
    moved = model.with_values(changes)
    assert_allclose(run, moved.simulate(times).to_frame(outputs), rtol=1e-5, atol=1e-9)
    return r0, moved


@pytest.mark.parametrize("seed", range(2))
def test_random_models(seed):
    model, rng = random_model(seed), np.random.default_rng(seed)
    changes = {slider.name: slider.value * rng.uniform(0.5, 2) for slider in choose_sliders(model, None)}
    r0, moved = assert_agrees(model, changes, [c.name for c in model.compartments])
    assert r0 == pytest.approx(moved.r0().value, rel=1e-9)


def test_every_function():
    x = SIR["I"] / SIR["N"]
    outputs = [function(x + 0.1) for function in function_classes(Smoothness.SMOOTH)]
    outputs += [sympy.sqrt(x), x**1.5, abs(x - 0.1), sympy.floor(9 * x), sympy.Min(x, 0.2), sympy.Heaviside(x - 0.1)]
    assert_agrees(SIR, {"beta": 0.4}, outputs)


def test_r0_may_have_a_slider_of_its_own():
    r0, _ = assert_agrees(SIR.with_r0(Parameter("R_basic", 2), by="beta"), {"R_basic": 4.0, "gamma": 0.2}, ["I"])
    assert r0 == pytest.approx(4, rel=1e-9)


def test_a_stiff_model():
    fast = SIR.extend(flows=[Flow("S", "R", rate=Parameter("k", 1e7)), Flow("R", "S", rate=3e7)])
    r0, _ = assert_agrees(fast, {"k": 2e7}, ["S", "I"])
    assert r0 == pytest.approx(3 * 0.6, rel=1e-9)


def test_fixed_stays_in_a_row_with_pulses_through_them():
    model = load("seir")
    stays = [Flow("E", "I", after=Parameter("latent", 3)), Flow("I", "R", after=7)]
    pulses = [Pulse(None, "E", number=20, times=11), Pulse("I", "R", fraction=0.3, times=16.5)]
    cases = Infection("S", "E", rate=0.4 * model["I"] / model["N"], name="cases")
    model = Model("stays", model.populations, [cases, *stays, *pulses])
    r0, _ = assert_agrees(model, {"latent": 4.2}, ["E", "I", "R", "Incidence(cases)"])
    assert r0 == pytest.approx(0.4 * 7, rel=1e-9)


def test_r0_follows_a_slider_across_a_kink_at_which_its_formula_changes():
    S, I = Compartment("S", 999), Compartment("I", 1, infected=True)
    people, cap = Population("people", [S, I], total="N"), Parameter("cap", 800)
    flows = [Infection(S, I, flux=3e-4 * sympy.Min(S, cap) * I), Flow(I, S, rate=0.1)]
    found = run_page(Model("capped", [people], flows), [[500], [2000]], times=10)
    assert [r0 for _, r0 in found] == pytest.approx([1.5, 3], rel=1e-9)


def test_no_r0_is_shown_where_the_hosts_die_out_or_the_infected_never_leave():
    births = [Birth("S", flux=Parameter("b", 0.2) * SIR["N"]), Death("people", rate=0.1 + SIR["N"] / 10_000)]
    alive, extinct = run_page(SIR.extend(flows=births), [[0.3], [0.05]], parameters="b", times=10)
    assert alive[1] == pytest.approx(0.3 / 0.4, rel=1e-9)
    assert "no longer rests" in extinct[1]
    assert "for ever" in run_page(SIR, [[0.3, 0]], times=10)[0][1]


def test_a_run_that_fails_gives_its_reason():
    model = SIR.extend(flows=[Flow("S", "R", flux=Parameter("doses", 0.1))])
    assert "S falls below zero" in run_page(model, [[50]], parameters={"doses": (0, 50)}, times=100)[0][0]


def test_counts_are_drawn_over_the_intervals_of_the_data():
    weekly = pd.Series([3.0, 12, np.nan, 150], pd.period_range("2024-01-01", periods=4, freq="W"))
    [(run, _)] = run_page(SIR, [[0.3, 0.1]], data={"Incidence(cases)": weekly}, times=42)
    assert_allclose(run[:, 0], SIR.simulate(range(0, 43, 7))["Incidence(cases)"], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SIR.fractional(0.9), {}, "fractional order"),
        (SIR.with_values(beta=cm.RandomWalk(0.3, 0.1, 7)), {}, "random walk of beta"),
        (SIR.extend(flows=[Flow("R", "S", rate=0.01)]).at_equilibrium(), {}, "at_equilibrium"),
        (SIR.in_stages("I", 250), {}, "252 compartments"),
        (SIR, {"outputs": "R0"}, "cannot draw R0"),
        (SIR, {"outputs": "Peak(I)"}, "no Peak"),
        (SIR, {"times": [5]}, "from 2 to"),
        (SIR, {"times": -1}, "-1"),
        (SIR, {"parameters": "bta"}, "Did you mean"),
        (SIR, {"parameters": {"beta": (0.3, 0.3)}}, "0.3"),
        (SIR, {"data": pd.Series([1.0, 2])}, "Say what each series"),
        (SIR, {"data": {"Incidence(cases)": pd.Series({7: 1, 14: 2})}, "times": range(15)}, "from time 0 to 7"),
        ("sir", {}, "to_page"),
    ],
)
def test_refusals(model, options, message, tmp_path):
    with pytest.raises(cm.CompartmentsError, match=message):
        to_page(model, tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_the_command(tmp_path):
    options = ["--slider", "beta=0:4", "--slider", "I", "--data", "boarding_school", "--observe", "I"]
    result = CliRunner().invoke(main, ["page", "sir", "-o", str(tmp_path / "school.html"), *options])
    assert result.exit_code == 0, result.output
    text = (tmp_path / "school.html").read_text(encoding="utf-8")
    assert all(part in text for part in ('"high": 4.0', '"label": "I(0)"', "since 1978-01-21"))
    assert "--observe" in CliRunner().invoke(main, ["page", "sir", "--data", "boarding_school"]).output


def test_r0_stays_at_the_start_if_the_sliders_can_reach_two_disease_free_states():
    """With an Allee effect, the hosts may also rest at 0. The page finds one state, and the package refuses."""
    N, least = SIR["N"], Parameter("least", -200, bounds=(-500, 500))
    growth = [Birth("S", flux=1e-7 * N**2 * (1000 + least)), Death("people", rate=1e-7 * (N**2 + 1000 * least) + 0.05)]
    model = SIR.extend(flows=[*growth, Birth("S", flux=0.05 * N)])
    with pytest.raises(cm.CompartmentsError):
        model.with_values(least=300).r0()
    start, moved = run_page(model, [[-200], [300]], parameters={"least": (-400, 400)}, times=10)
    assert start[1] == model.r0().value
    assert "cannot work it out" in moved[1]


def test_a_model_with_no_parameter_and_no_infection():
    A, B = Compartment("A", 5), Compartment("B")
    [(run, r0)] = run_page(Model("decay", [Population("all", [A, B])], [Flow(A, B, rate=0.5)]), [[]], times=[1, 2])
    assert_allclose(run[:, 0], 5 * np.exp([-0.5, -1]), rtol=1e-7)
    assert "says why" in r0


def test_a_table_of_values_in_time_and_a_narrow_campaign():
    campaign = Flow("S", "R", rate=Parameter("k", 1) * sympy.exp(-400 * (cm.time - 33) ** 2))
    model = SIR.with_values(beta=cm.Interpolated({0: 0.3, 20: Parameter("top", 0.5), 50: 0.1})).extend(flows=[campaign])
    assert_agrees(model, {"top": 0.4, "k": 2.5}, ["S", "I", "Cumulative(cases)"], np.arange(7.0, 70, 7))
