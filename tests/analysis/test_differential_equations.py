import io
import random
import sys

import pytest

from compartments import Compartment, Derived, Infection, Model, Parameter, Population, load
from tests.support import PAPERS, evaluate, formula, reference, reference_model


@pytest.mark.parametrize("name", PAPERS)
def test_shipped_paper_has_the_reference_equations_and_values(name):
    spec, model = reference(name), load(name)
    assert {p.name: p.value for p in model.parameters if p.name in spec["parameters"]}.keys() == spec[
        "parameters"
    ].keys()
    assert model._system.initial_state() == pytest.approx([spec["initial"][c.name] for c in model.compartments])
    rng = random.Random(1)
    values = {key: value * rng.uniform(0.5, 1) for key, value in spec["parameters"].items()}
    values |= {key: rng.uniform(10, 1000) for key in spec["initial"]}
    values |= {p["total"]: sum(values[key] for key in p["compartments"]) for p in spec["populations"]}
    for compartment, side in model.equations().items():
        signs = [((f["to"] == compartment) - (f["from"] == compartment), f["rate"]) for f in spec["flows"]]
        expected = sum(sign * evaluate(formula(rate), values) for sign, rate in signs)
        assert evaluate(model._system.structure.expand(side), values) == pytest.approx(expected, rel=1e-10)


def test_text_reads_as_a_textbook_has_it():
    assert str(load("sir").equations()).splitlines() == [
        "dS/dt = -β·S·I/N",
        "dI/dt = β·S·I/N - γ·I",
        "dR/dt = γ·I",
        "where",
        "  N = S + I + R",
    ]


def test_derived_quantities_print_by_name():
    S, I = Compartment("S", 9), Compartment("I", 1, infected=True)
    force = Derived("lambda_h", Parameter("beta_1") * I)
    equations = Model("m", [Population("p", [S, I])], [Infection(S, I, rate=force)]).equations()
    assert equations["I"] == force * S
    assert "λ_h = β₁·I" in str(equations)
    assert r"\lambda_{h} &= \beta_{1} I" in equations.latex()


def test_text_falls_back_to_ascii_where_the_output_cannot_hold_greek(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert "dR/dt = gamma*I" in str(reference_model("sir_closed").equations())
