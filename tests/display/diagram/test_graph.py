import networkx as nx
import pytest
import sympy

from compartments import Compartment, Death, Derived, Flow, Infection, Model, Parameter, Population, Pulse, load
from tests.support import REFERENCES, reference_model

beta, k = Parameter("beta", 1), Parameter("k", 0.1)
S, R = Compartment("S", 9), Compartment("R")
E, I, H = (Compartment(name, 1, infected=True) for name in "EIH")
people = Population("people", [S, E, I, H, R], total="N")


def diagram_with(*flows):
    course = [Flow(E, I, rate=k), Flow(I, H, rate=k), Flow(H, R, rate=k)]
    return Model("m", [people], [*flows, *course]).diagram()


@pytest.mark.parametrize("name", REFERENCES)
def test_the_graph_gives_back_the_equations(name):
    model = reference_model(name)
    graph = model.diagram().graph
    assert isinstance(graph, nx.MultiDiGraph)
    assert list(graph) == [c.name for c in model.compartments]
    for c in model.compartments:
        node = graph.nodes[c.name]
        gains = [*node["inflows"], *(facts for *_, facts in graph.in_edges(c.name, data=True))]
        losses = [*node["outflows"], *(facts for *_, facts in graph.out_edges(c.name, data=True))]
        gained = sum(facts["flux"] for facts in gains if facts["kind"] != "transmission")
        lost = sum(facts["rate"] * c for facts in losses if facts["kind"] != "transmission")
        assert sympy.expand(gained - lost - model._system.structure.rates_of_change[c], deep=False) == 0


def test_who_infects_whom():
    graph = load("vl_gedaref").diagram().graph
    contacts = {(a, b) for a, b, kind in graph.edges(data="kind") if kind == "transmission"}
    assert contacts == {("I_v", "S_h"), ("I_v", "S_r"), *((name, "S_v") for name in ("I_d", "I_u", "P_h", "I_r"))}


@pytest.mark.parametrize(
    ("rate", "infectors"),
    [
        (beta * I / people.total, "I"),
        (beta * I / (S + E + I + H + R), "I"),
        (beta * I / Derived("alive", S + E + I + H + R), "I"),
        (beta * sympy.exp(-k * H) * I, "I"),
        (beta * (1 - H / people.total) * (I + k * E), "EI"),
        (beta * I**2 / (1 + k * H), "I"),
        (beta * (1 - sympy.exp(-k * I)), "I"),
        (beta * I + k, "I"),
        (beta / (1 + k / I), "I"),
    ],
)
def test_only_those_who_drive_an_infection_are_its_infectors(rate, infectors):
    assert diagram_with(Infection(S, E, rate=rate)).graph["S"]["E"][0]["infectors"] == tuple(infectors)


@pytest.mark.parametrize(
    ("flux", "rate"),
    [(k * S, k), (k * S**2, k * S), (k * S + beta * S * R, k + beta * R), (k * S / (1 + S), k / (1 + S)), (k, None)],
)
def test_a_flux_is_shown_per_head_only_where_its_source_is_a_factor(flux, rate):
    diagram = diagram_with(Infection(S, E, rate=beta * I), Flow(S, R, flux=flux))
    assert diagram.graph["S"]["R"][0]["rate"] == rate
    (edge,) = [edge for edge in diagram._labelled.edges if edge.ends == ("S", "R")]
    assert (edge.formula, edge.total) == ((flux, True) if rate is None else (rate, False))


def test_flows_between_the_same_ends_share_an_arrow_but_pulses_do_not():
    pulses = [Pulse(S, R, fraction=k, times=[1]), Pulse(S, R, fraction=0.5, times=[2, 3])]
    diagram = diagram_with(Infection(S, E, rate=beta * I), Death(I, rate=k), Death(people, rate=beta), *pulses)
    assert [facts["times"] for facts in diagram.graph["S"]["R"].values()] == [(1,), (2, 3)]
    assert [edge.formula for edge in diagram._labelled.edges if edge.ends == ("I",)] == [beta + k]
    assert [line.kind for line in diagram._drawing.lines if line.ends == ("S", "R")] == ["pulse", "pulse"]
