import json
import os
import pickle
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import pytest
import sympy

from compartments import (
    Compartment,
    CompartmentsError,
    CompartmentsWarning,
    Flow,
    Infection,
    Model,
    Parameter,
    Population,
    load,
    time,
)
from tests.display.diagram.geometry import faults
from tests.support import ROOT

AWKWARD = '5% of $5 & $6 <b>_#{x}\\ "q" ]^~ é'
a = Parameter("β", 0.5)


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


@pytest.fixture(scope="module")
def sir():
    return load("sir").diagram()


@pytest.fixture(scope="module")
def awkward():
    """Names that mean something in each format, and every function that a rate may hold."""
    x = a * time
    rates = [
        sympy.exp(-x) + sympy.log(2 + x) + sympy.sin(x) ** 2 + sympy.cos(x) + sympy.tan(x) + sympy.atan(x),
        sympy.sinh(x) * sympy.cosh(x) * sympy.tanh(x) * sympy.Abs(x - 1) * sympy.sign(x) * sympy.Heaviside(x - 1),
        sympy.Min(x, 1) + sympy.Max(x, 2) + sympy.floor(x) + sympy.ceiling(x) + sympy.Mod(time, 7) ** 2,
        sympy.Piecewise((1e-7 / a, (time < 3) & (time >= 1)), (sympy.sqrt(x), True)),
    ]
    S, I = Compartment("end", 9), Compartment("infecté", 1, infected=True)
    others = [Compartment(name) for name in ("node", "_x__y", "graph", "R")]
    flows = [Infection(S, I, rate=a * I), *(Flow(I, c, rate=rate) for c, rate in zip(others, rates, strict=True))]
    return Model(AWKWARD, [Population(AWKWARD, [S, I, *others])], flows).diagram()


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("d.svg", b"<?xml"),
        ("d.pdf", b"%PDF"),
        ("d.PNG", b"\x89PNG"),
        ("d.tikz", b"% Needs"),
        ("d.tex", b"\\documentclass"),
        ("d.dot", b"digraph"),
        ("d.mmd", b"flowchart"),
    ],
)
def test_each_format_is_chosen_by_its_ending_and_is_the_same_each_time(sir, tmp_path, name, start):
    content = sir.save(str(tmp_path / name)).read_bytes()
    assert content.startswith(start)
    assert pickle.loads(pickle.dumps(sir)).save(tmp_path / name).read_bytes() == content


def test_another_process_draws_the_same_svg_without_pyplot():
    code = (
        "import sys, compartments; svg = compartments.load('dengue_gedaref').diagram().svg();"
        "assert 'matplotlib.pyplot' not in sys.modules; sys.stdout.buffer.write(svg.encode())"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, cwd=ROOT, env=environment)
    assert done.stdout.decode() == load("dengue_gedaref").diagram()._repr_svg_()


def test_the_users_settings_neither_change_the_picture_nor_are_changed(sir):
    plain = sir.svg()
    settings = {"text.usetex": True, "font.size": 30, "svg.fonttype": "none", "savefig.bbox": "tight"}
    with matplotlib.rc_context(settings | {"font.family": "serif", "text.color": "red", "patch.linewidth": 5}):
        before = dict(matplotlib.rcParams)
        assert sir.svg() == plain
        assert dict(matplotlib.rcParams) == before


def test_plot_returns_the_axes(sir):
    import matplotlib.pyplot as plt

    ax = plt.subplots()[1]
    assert sir.plot(ax=ax) is ax
    assert {"$S$", "$I$", "$R$", r"$\gamma$"} <= {text.get_text() for text in sir.plot().texts}
    assert "3 compartments and 2 arrows" in repr(sir)


def test_awkward_names_and_every_function_make_a_clean_svg(awkward):
    assert faults(awkward._drawing) == []
    tags = {element.tag.rpartition("}")[2] for element in ElementTree.fromstring(awkward.svg()).iter()}
    assert tags <= {"svg", "defs", "style", "g", "path", "use"}


@needs("pdflatex")
def test_tikz_compiles_alone_and_inside_a_paper(awkward, tmp_path):
    awkward.save(tmp_path / "alone.tex")
    load("vl_gedaref").diagram().save(tmp_path / "figure.tikz")
    paper = r"\documentclass{article}\usepackage{amsmath,tikz}\textwidth=6.5in\begin{document}\noindent"
    (tmp_path / "paper.tex").write_text(paper + r"\input{figure.tikz}\end{document}", encoding="utf-8")
    for name in ("alone", "paper"):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", name]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120).stdout.decode(errors="replace")
        assert f"Output written on {name}.pdf (1 page" in log, log
        assert "Overfull" not in log


def test_tikz_warns_of_letters_that_pdflatex_lacks(tmp_path):
    S, I = Compartment("S", 9), Compartment("I", 1, infected=True)
    diagram = Model("m", [Population("люди", [S, I])], [Infection(S, I, rate=a * I)]).diagram()
    with pytest.warns(CompartmentsWarning, match="pdflatex cannot set.*LuaLaTeX"):
        diagram.save(tmp_path / "d.tikz")


@needs("dot")
def test_graphviz_reads_the_dot_and_shows_names_as_written(awkward, tmp_path):
    done = subprocess.run(["dot", "-Tjson", awkward.save(tmp_path / "d.dot")], capture_output=True, check=True)
    parsed = json.loads(done.stdout)
    cluster, *nodes = parsed["objects"]
    assert [step["text"] for step in cluster["_ldraw_"] if step["op"] == "T"] == [AWKWARD]
    assert [node["name"] for node in nodes] == list(awkward.graph)
    assert len(parsed["edges"]) == awkward.graph.number_of_edges()


def test_mermaid_holds_each_arrow_and_no_name_as_syntax(sir, awkward, tmp_path):
    lines = [line.strip() for line in sir.save(tmp_path / "d.mmd").read_text(encoding="utf-8").splitlines()]
    assert {'c1("I"):::infected', 'c0 ==>|"β·I/N"| c1', 'c1 -->|"γ"| c2', "c1 -.-> c0"} <= set(lines)
    source = awkward.save(tmp_path / "d.mmd").read_text(encoding="utf-8")
    assert 'c0("end")' in source
    assert "#60;b#62;#95;#35;#123;x#125;#92; #34;q#34; #93;" in source


def test_a_stratified_model_is_drawn_collapsed_unless_asked():
    model = load("sir").stratify("age", ["young", "old"])
    collapsed, whole = model.diagram(), model.diagram(collapse=False)
    assert list(collapsed.graph) == ["S", "I", "R"]
    assert "split by age (young and old)" in " ".join(label.text.source for label in collapsed._drawing.labels)
    assert list(whole.graph) == [c.name for c in model.compartments]
    assert faults(whole._drawing) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": {"s": (0, 0)}}, "no compartment called 's'. Did you mean 'S'"),
        ({"positions": {"beta": (0, 0)}}, "beta is a parameter, not a compartment"),
        ({"positions": [(0, 0)]}, "positions= maps compartments to"),
        ({"positions": {"S": 1}}, "position of S must be two finite numbers"),
        ({"positions": {"S": (0, float("nan"))}}, "position of S must be two finite numbers"),
        ({"positions": {"S": (1, 2), "I": (1.0, 2.0)}}, "S and I are both pinned"),
        ({"labels": "no"}, "labels= must be True or False"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(CompartmentsError, match=message):
        load("sir").diagram(**options)


def test_bad_destinations_are_explained(sir, tmp_path):
    with pytest.raises(CompartmentsError, match=r"'d.docx', because its ending names no format.*\.svg"):
        sir.save(tmp_path / "d.docx")
    with pytest.raises(CompartmentsError, match="could not be written.*folder exists"):
        sir.save(tmp_path / "missing" / "d.dot")
    with pytest.raises(CompartmentsError, match="under a file name"):
        sir.save(None)
    with pytest.raises(CompartmentsError, match="one Matplotlib axes"):
        sir.plot(ax=[])
    assert list(tmp_path.iterdir()) == []
