"""Pontryagin's conditions, against the references and against the definition."""

import random
import shutil
import subprocess

import pytest
import sympy

from compartments import CompartmentsError, OptimalControl, Parameter, Pulse, load
from tests.support import CONTROL_PROBLEMS, formula, reference, reference_plan

DERIVED = [name for name in CONTROL_PROBLEMS if "pontryagin" in reference(name)]


def value(expression, numbers):
    return float(expression.xreplace({symbol: numbers[symbol.name] for symbol in expression.free_symbols}))


def random_point(spec, conditions):
    rng = random.Random(1)
    numbers = {name: rng.uniform(0.2, 0.8) for name in (*spec["parameters"], *spec["initial"], "price")}
    numbers |= {p["total"]: sum(numbers[name] for name in p["compartments"]) for p in spec["populations"]}
    for name, symbol in conditions.adjoints.items():
        assert symbol.name not in numbers
        numbers[symbol.name] = numbers[f"adj_{name}"] = rng.uniform(-1, 1)
    return numbers | {symbol.name: numbers["price"] for symbol in conditions.prices.values()}


@pytest.mark.parametrize("name", DERIVED)
def test_the_conditions_agree_with_the_reference(name):
    spec, conditions = reference(name), reference_plan(name).conditions()
    numbers = random_point(spec, conditions)
    for key, found in {
        "adjoint_rates": conditions.adjoint_equations,
        "adjoint_at_end": conditions.final_values,
        "stationary_control": conditions.stationary_controls,
        "switching_function": conditions.switching_functions,
    }.items():
        expected = {name: value(formula(text), numbers) for name, text in spec["pontryagin"].get(key, {}).items()}
        assert {name: value(each, numbers) for name, each in found.items()} == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", ["sir", "dengue_gedaref", "vl_kashgar"])
def test_the_conditions_are_the_derivatives_of_the_hamiltonian(name):
    model = load(name)
    control = next(p for p in model.parameters if isinstance(p.value, float) and p.value > 0)
    first, last, total = model.compartments[0], model.compartments[-1], model.populations[0].total
    arguments = {
        "cost": last / total + sympy.exp(control),
        "final_cost": first**2 / total,
        "limits": {first / total: 1},
    }
    conditions = OptimalControl(model, {control: (0, control.value)}, horizon=1, **arguments).conditions()
    sums = {population.total: sympy.Add(*population.compartments) for population in model.populations}
    hamiltonian, rng = conditions.hamiltonian.xreplace(sums), random.Random(2)
    numbers = {symbol.name: rng.uniform(0.2, 0.8) for symbol in sorted(hamiltonian.free_symbols, key=str)}
    pairs = [(conditions.gradients[control.name], hamiltonian.diff(control))]
    for compartment in model.compartments:
        pairs.append((conditions.adjoint_equations[compartment.name], -hamiltonian.diff(compartment)))
        pairs.append((conditions.final_values[compartment.name], (first**2 / sums[total]).diff(compartment)))
    for found, expected in pairs:
        assert value(found.xreplace(sums), numbers) == pytest.approx(value(expected, numbers), rel=1e-9, abs=1e-12)
    assert not conditions.rules


def test_they_read_as_an_author_writes_them():
    printed = repr(reference_plan("malaria_three_controls").conditions())
    assert "u₂* = min(1, max(0, τ·I_h·(λ_I_h - λ_R_h)/B₂))" in printed
    assert "(1 - S_h/N_h)" in printed


def test_a_rule_is_clipped_or_switched():
    plan = OptimalControl(
        load("sir"),
        {"gamma": (0.1, 0.5), "beta": (0.1, 0.3)},
        cost="I + A*gamma**2 - beta",
        horizon=9,
        values={"A": None},
    )
    rules = plan.conditions().rules
    numbers = {"A": 1, "I": 1, "S": 1, "N": 2, "lambda_S": 0, "lambda_R": 0}
    for adjoint, expected in {0: (0.1, 0.3), 0.6: (0.3, 0.3), 5: (0.5, 0.1)}.items():
        found = [value(rules[name], numbers | {"lambda_I": adjoint}) for name in ("gamma", "beta")]
        assert found == pytest.approx(expected)
    with pytest.raises(CompartmentsError, match="needs a value for A"):
        plan.solve()


def test_a_weight_may_be_a_parameter_that_the_model_lacks():
    model, weight = load("sir"), Parameter("B", 3)
    plan = OptimalControl(model, {"gamma": (0, 1)}, cost=model["I"] + weight * model["gamma"] ** 2, horizon=9)
    assert plan.conditions().stationary_controls["gamma"].has(weight)


def test_pulses_are_refused_by_name():
    pulsed = load("sir").extend(flows=[Pulse("S", "R", fraction=0.1, times=5)])
    with pytest.raises(CompartmentsError, match="takes no account of pulses"):
        OptimalControl(pulsed, {"gamma": (0, 1)}, cost="I", horizon=9).conditions()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_fits_a_page(tmp_path):
    body = "\n\n".join(reference_plan(name).conditions().document().latex_body() for name in CONTROL_PROBLEMS)
    source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "conditions.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "conditions.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
