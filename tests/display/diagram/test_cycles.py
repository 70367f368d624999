import pytest
import sympy

from compartments import load
from compartments.display.diagram.cycles import cycle_diagram
from tests.display.diagram.geometry import faults


def everyone_infects_everyone(size):
    names = [f"I_{k}" for k in range(size)]
    edges = [(a, b, None, 1.0 + size * i + j) for i, a in enumerate(names) for j, b in enumerate(names)]
    return cycle_diagram([(sympy.Symbol(name), "people") for name in names], edges, "R0")


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_every_entry_has_an_arrow_and_a_weight(size):
    drawing = everyone_infects_everyone(size)._drawing
    assert faults(drawing) == []
    assert len({line.ends for line in drawing.lines if any(line.ends)}) == size**2
    assert {str(k + 1) for k in range(size**2)} <= {label.text.source for label in drawing.labels}


def test_cycles_are_listed_heaviest_first_with_the_product_of_their_arrows():
    assert everyone_infects_everyone(2)._labelled.cycles == ((("I_0", "I_1"), 6), (("I_1",), 4), (("I_0",), 1))


def test_of_many_arrows_the_largest_are_drawn_and_the_picture_says_so():
    diagram = everyone_infects_everyone(8)
    assert diagram.graph.number_of_edges() == 64
    assert sorted(edge.value for edge in diagram._labelled.edges) == list(range(40, 65))
    assert "Only the largest 25 of the 64 arrows are drawn." in diagram._labelled.notes


def test_formulas_need_no_values():
    a, b = sympy.symbols("a b")
    diagram = cycle_diagram([("H", "host"), ("V", "vector")], [("H", "V", a, None), ("V", "H", b, None)], "R0")
    assert {"a", "b", "host", "vector"} <= {label.text.source for label in diagram._drawing.labels}


def test_the_cycles_of_a_host_vector_reservoir_model_add_up_to_r0_squared():
    r0 = load("vl_gedaref").r0()
    diagram = r0.diagram()
    assert [len(names) for names, _ in diagram._labelled.cycles] == [2, 2]
    assert sum(weight for _, weight in diagram._labelled.cycles) == pytest.approx(r0.value**2)
    assert faults(diagram._drawing) == []
