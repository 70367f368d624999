from functools import cache
from itertools import pairwise

import pytest

from compartments import Compartment, Flow, Infection, Model, Parameter, Population, load
from compartments.display.diagram.shapes import Box, Drawing, Label, Line, Rect
from compartments.display.diagram.text_metrics import RATE_SIZE, measure_math
from tests.display.diagram.geometry import faults, holds, tangled_model, traced
from tests.support import REFERENCES, random_model, reference_model

SHIPPED = ["dengue_gedaref", "ross_macdonald", "seir", "sir", "vl_gedaref", "vl_kashgar", "vl_south_sudan"]
beta, gamma = Parameter("beta", 1), Parameter("gamma", 1)


@cache
def shipped(name):
    return load(name).diagram()


def centres(diagram):
    return {box.name: box.rect.centre for box in diagram._drawing.boxes if box.name}


def texts(diagram):
    return [label.text.source for label in diagram._drawing.labels]


def check(model, diagram):
    """Nothing overlaps, and all that the model declares is drawn, with its label."""
    drawing, structure = diagram._drawing, model._system.structure
    assert faults(drawing) == []
    boxes = {box.name: box for box in drawing.boxes if box.name}
    assert {name: box.infected for name, box in boxes.items()} == {c.name: c.infected for c in model.compartments}
    assert len(drawing.bands) == len(model.populations)
    for population in model.populations:
        title = next(label for label in drawing.labels if label.text.source == population.name)
        (band,) = [band for band in drawing.bands if holds(band, title.rect)]
        assert all(holds(band, boxes[c.name].rect) for c in population)

    arrows = [line for line in drawing.lines if line.kind != "transmission" and any(line.ends)]
    movements = [*structure.transfers, *structure.pulses]
    assert {line.ends for line in arrows} == {tuple(e and e.name for e in (m.source, m.target)) for m in movements}
    for line in arrows:
        for end, point in zip(line.ends, (line.points[0], line.points[-1]), strict=True):
            assert end is None or holds(boxes[end].rect.grown(0.01), (*point, *point))
    inside = [label for label in drawing.labels if any(holds(band, label.rect) for band in drawing.bands)]
    assert sum(label.text.math for label in inside) == len(boxes) + len(arrows)
    graph = diagram.graph
    driven = {(*edge[:2], name) for edge in graph.edges(data="infectors", default=()) for name in edge[2]}
    driven |= {(None, c, name) for c, flows in graph.nodes(data="inflows") for f in flows for name in f["infectors"]}
    assert traced(drawing) == driven


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_models_are_drawn_whole_and_without_overlap(name):
    model = reference_model(name)
    check(model, model.diagram())


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_models_are_drawn_whole_and_without_overlap(name):
    check(load(name), shipped(name))


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")  # a random model has likely slips
@pytest.mark.parametrize("make", [random_model, tangled_model])
@pytest.mark.parametrize("seed", range(4))
def test_random_models_are_drawn_whole_and_without_overlap(make, seed):
    model = make(seed)
    check(model, model.diagram())


def test_the_check_finds_each_kind_of_overlap():
    x = measure_math("x")
    drawing = Drawing(
        boxes=[Box("A", Rect(0, 0, 30, 20), False)],
        lines=[Line("flow", ((-20, 10), (90, 10))), Line("pulse", ((90, 11), (40, 11)))],
        labels=[Label(x, 60, 12), Label(x, 62, 14), Label(x, 28, 24)],
    )
    found = "\n".join(faults(drawing))
    for fault in ("x touches x", "box A meets", "crosses A", "flow (None, None) touches x", "runs along"):
        assert fault in found


@pytest.mark.parametrize("size", [None, (3, 2)])
def test_text_as_matplotlib_sets_it_overlaps_nothing_in_a_panel_of_any_size(size):
    import matplotlib.pyplot as plt

    diagram = shipped("vl_gedaref")
    ax = diagram.plot(None if size is None else plt.subplots(figsize=size)[1])
    ax.figure.set_dpi(400)
    corners = [ax.transData.inverted().transform(text.get_window_extent()) for text in ax.texts]
    assert len(corners) == len(diagram._drawing.labels)
    assert faults(diagram._drawing, [Rect.around(*pair) for pair in corners]) == []


def test_vl_gedaref_fits_a_page_with_its_rates_at_full_size():
    drawing = shipped("vl_gedaref")._drawing
    assert drawing.extent().width <= 6.5 * 72
    assert drawing.extent().height <= 9 * 72
    assert min(label.text.size for label in drawing.labels if label.text.math) == RATE_SIZE == 10


def test_compartments_stand_in_order_of_progression_whatever_their_names_and_listing():
    first, last = Compartment("R", 9), Compartment("S")
    latent, ill = Compartment("I", infected=True), Compartment("E", 1, infected=True)
    flows = [Flow(last, first, rate=gamma), Flow(ill, last, rate=gamma), Flow(latent, ill, rate=gamma)]
    flows.append(Infection(first, latent, rate=beta * ill))
    places = centres(Model("m", [Population("p", [last, ill, first, latent])], flows).diagram())
    assert all(places[a][0] < places[b][0] and places[a][1] == places[b][1] for a, b in pairwise("RIES"))


def test_a_vector_stands_between_its_two_hosts():
    places = centres(shipped("vl_gedaref"))
    assert places["S_h"][1] < places["S_v"][1] < places["S_r"][1]


def test_a_long_rate_goes_to_the_key_under_a_name_that_the_model_does_not_use():
    S, I, f = Compartment("S", 9), Compartment("I", 1, infected=True), Parameter("f_1", 1)
    rate = sum(Parameter(f"beta_{k}", 1) * I**k for k in range(1, 9))
    diagram = Model("m", [Population("p", [S, I])], [Infection(S, I, rate=rate), Flow(I, S, rate=f)]).diagram()
    assert "k_{1}" in texts(diagram)
    key = " ".join(texts(diagram)).partition("k_{1} =")[2]
    assert all(rf"\beta_{{{k}}}" in key for k in range(1, 9))


def test_a_derived_quantity_is_shown_by_name_and_defined_in_the_key():
    shown = texts(shipped("vl_gedaref"))
    assert r"\phi_{v}" in shown
    assert any(text.startswith(r"\phi_{v} = ") and r"\beta_{5}" in text for text in shown)


def test_pinned_compartments_keep_their_arrangement():
    model = load("sir")
    diagram = model.diagram(positions={"S": (0, 1), model["I"]: (0, 0), "R": (-1, 0)})
    S, I, R = (centres(diagram)[name] for name in "SIR")
    assert S[0] == I[0] > R[0]
    assert S[1] < I[1] == R[1]
    assert faults(diagram._drawing) == []


def test_a_pin_on_another_compartments_place_moves_that_one():
    diagram = load("sir").diagram(positions={"S": (1, 0)})
    assert len(set(centres(diagram).values())) == 3
    assert faults(diagram._drawing) == []


def test_populations_pinned_side_by_side_are_named_in_the_key():
    diagram = load("ross_macdonald").diagram(positions={"S_h": (0, 0), "I_h": (0, -1), "S_v": (2, -1), "I_v": (2, 0)})
    assert diagram._drawing.bands == []
    assert {"humans:", "mosquitoes:"} <= set(texts(diagram))
    assert faults(diagram._drawing) == []


def test_labels_and_demography_can_be_hidden():
    diagram = reference_model("siwr_waterborne").diagram(labels=False, demography=False)
    assert sorted(label.text.source for label in diagram._drawing.labels if label.text.math) == list("IRSW")
    solid = {line.ends for line in diagram._drawing.lines if line.kind != "transmission" and any(line.ends)}
    assert solid == {("S", "I"), ("I", "R"), (None, "W")}  # shedding is no demography


def chain(size):
    stages = [Compartment(f"X{k}", 1, infected=k > 0) for k in range(size)]
    flows = [Infection(*stages[:2], rate=beta * stages[-1]), *(Flow(a, b, rate=gamma) for a, b in pairwise(stages[1:]))]
    return Model("chain", [Population("p", stages)], flows)


def test_a_long_chain_winds_to_fit_a_page():
    model = chain(20)
    diagram = model.diagram()
    check(model, diagram)
    assert diagram._drawing.extent().width < 600


def test_a_model_too_big_for_boxes_is_a_table_that_says_so():
    diagram = chain(121).diagram()
    drawing = diagram._drawing
    assert "With 121 compartments and 120 arrows" in " ".join(texts(diagram))
    assert faults(drawing) == []
    # Four to a row: flows within each of 30 full rows, and from each to the next. The last row infects the first.
    cells = {(int(line.points[0][1] // 14), int(line.points[0][0] // 14)) for line in drawing.lines[:-2]}
    assert cells == {(k, k + step) for k in range(30) for step in (0, 1)}
    assert [(y // 14, x // 14) for x, y in drawing.dots] == [(30, 0)]
