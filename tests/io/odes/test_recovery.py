import pytest
import sympy

from compartments import CompartmentsError, CompartmentsWarning, Infection, from_equations
from compartments.io.odes import recovery
from compartments.model import system_of
from tests.support import REFERENCES, reference_model


@pytest.mark.parametrize("name", REFERENCES)
def test_published_models_come_back_from_their_right_hand_sides(name):
    model = reference_model(name)
    structure, values = system_of(model).structure, system_of(model).values
    rates = {c.name: structure.expand(rate) for c, rate in structure.rates_of_change.items()}
    rates = {key: rate.xreplace({s: sympy.Symbol(s.name) for s in rate.free_symbols}) for key, rate in rates.items()}
    parameters = {key: value for key, value in values.items() if key not in rates}
    again = recovery.recover_model(rates, {}, parameters, {key: values[key] for key in rates})
    assert {c.name for c in again.compartments if c.infected} == {c.name for c in structure.infected}
    assert again.r0().value == pytest.approx(model.r0().value, rel=1e-8)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ("I' = c*S*I - (g + m)*I; R' = g*I - m*R", r"S loses I\*S\*b, but I gains I\*S\*c"),
        ("I' = b*S*I/N - (g + m)*I; R' = g*I - m*R; N = S + I + R", r"but I gains I\*S\*b/N"),
        ("I' = b*S*I - (g + m)*I; R' = h*I - m*R", r"I loses I\*g, but R gains I\*h"),
        ("I' = b*S*I - (g + m)*I; R' = g*R - m*R", r"I loses I\*g, but R gains R\*g"),
        ("I' = b*S*I - (g + m)*I; R' = g*I - m*I", "even when it is empty"),
        ("I' = b*S*I - m*I; R' = g*I - m*R", "which no compartment loses"),
        ("I' = b*S*I - (g + m)*I; R' = h*I", r"I loses I\*g, but R gains I\*h"),
    ],
)
def test_misprints(equations, words):
    with pytest.warns(CompartmentsWarning, match=words):
        from_equations(f"S' = L - b*S*I - m*S; {equations}")


def test_a_damping_bracket_gives_no_reverse_flow():
    flux = "b*S*I*(1 - ifelse(I < c, 1, 0))*(1 - I/(K + I))"
    model = from_equations(f"S' = -{flux}; I' = {flux} - g*I")
    assert [(str(flow.source), str(flow.target)) for flow in model.flows] == [("S", "I"), ("I", "None")]


def test_immune_cells_are_not_infected_but_infected_births_are_infections():
    cells = from_equations("x' = s - d*x - b*x*v; y' = b*x*v - a*y - p*y*z; v' = k*y - u*v; z' = c*y*z - h*z")
    assert [c.name for c in cells.compartments if c.infected] == ["y", "v"]
    births = from_equations("S' = m*(N - q*I) - b*S*I/N - m*S; I' = b*S*I/N + m*q*I - (m + g)*I")
    assert [str(flow.source) for flow in births.flows if isinstance(flow, Infection)] == ["S", "None"]


def test_flows_that_do_not_add_up_are_never_returned(monkeypatch):
    find = recovery.find_arrows
    monkeypatch.setattr(recovery, "find_arrows", lambda system: find(system)[:-1])
    with pytest.raises(CompartmentsError, match="add up to the equation"):
        from_equations("S' = -b*S*I; I' = b*S*I - g*I")
