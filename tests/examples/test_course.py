"""The lessons and their solutions run, and their prose agrees with what they show."""

import contextlib
import io
import math
import re
from functools import cache

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from IPython.core.formatters import DisplayFormatter
from scipy.special import lambertw

from docs.builder.examples import run_python
from tests.support import ROOT

COURSE = ROOT / "examples" / "course"
LESSONS = [path.stem for path in sorted(COURSE.glob("*.ipynb"))]
NOTEBOOKS = [*LESSONS, *(f"solutions/{lesson}" for lesson in LESSONS)]
STATED = re.compile(r"(about )?\*\*(−?\d+(?:\.(\d+))?)(%?)\*\*")
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def read(name):
    return nbformat.read(COURSE / f"{name}.ipynb", as_version=4)


def run_cell(source, names):
    """The text that a cell shows. Its rich forms and figures are made too, since either may fail."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(io.StringIO()) as errors:
        value = run_python(source, names)
        if value is not None:
            print(DisplayFormatter().format(value)[0]["text/plain"])
    assert "Traceback" not in errors.getvalue() + text.getvalue()
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")
    return text.getvalue()


@cache
def executed(name):
    """A notebook's variables, and each piece of its prose with what the last code before it showed."""
    names, shown, prose = {}, "", []
    for cell in read(name).cells:
        if cell.cell_type == "code":
            shown = run_cell(cell.source, names)
        else:
            prose.append((cell.source, shown))
    return names, prose


def unsupported(prose, shown):
    """The bold numbers that nothing in `shown` rounds to. "about" marks sampling error, and allows a whole unit."""
    numbers = [float(number) for number in NUMBER.findall(shown)]
    missing = []
    for about, stated, decimals, percent in STATED.findall(prose):
        value, unit = float(stated.replace("−", "-")), 10.0 ** -len(decimals)
        candidates = [abs(number) * scale for number in numbers for scale in (1, 100)] if percent else numbers
        if not any(abs(number - value) <= unit * (1 if about else 0.5001) for number in candidates):
            missing.append(stated + percent)
    return missing


def test_a_wrong_number_in_the_prose_is_noticed():
    assert unsupported("**3.2**, **−4**, **53%** and about **2.7**", "3.24 -4.0 0.53 2.79") == []
    assert unsupported("**3.3**, **4**, **54%** and about **2.6**", "3.24 -4.0 0.53 2.79") == ["3.3", "4", "54%", "2.6"]


def test_there_are_eight_lessons_and_the_manual_lists_them():
    page = (ROOT / "docs" / "course.md").read_text(encoding="utf-8")
    assert len(LESSONS) == 8
    assert re.findall(r"course/(\d\w+)\.ipynb", page) == LESSONS


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_valid_and_holds_no_outputs(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert "widgets" not in notebook.metadata
    for cell in notebook.cells:
        assert not cell.get("outputs")
        assert cell.get("execution_count") is None
        assert not re.search(r"from compartments\.|\._[a-z]", cell.source), "only the public interface is taught"
        for link in re.findall(r"\]\((\S+\.ipynb)\)", cell.source):
            assert ((COURSE / name).parent / link).is_file()


@pytest.mark.parametrize("lesson", LESSONS)
def test_the_solutions_answer_the_lessons_own_exercises(lesson):
    asked, answered = (
        [cell.source.lstrip("# ") for cell in read(name).cells if re.match("#+ Exercise \\d", cell.source)]
        for name in (lesson, f"solutions/{lesson}")
    )
    assert len(asked) == 3
    assert asked == answered


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_shows_the_numbers_that_it_states(name):
    _, prose = executed(name)
    assert any(STATED.search(words) for words, _ in prose)
    assert [(unsupported(words, shown), shown) for words, shown in prose if unsupported(words, shown)] == []


def test_a_notebook_finds_its_kernel_and_shows_mathematics(tmp_path):
    """The others run in this process, since each kernel would import every library again."""
    notebook = nbclient.execute(read("solutions/2_next_generation"), cwd=tmp_path, timeout=600)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(r"\alpha" in data.get("text/markdown", "") for data in shown)


def test_the_epidemic_has_kermack_and_mckendricks_size():
    names, _ = executed("1_threshold")
    escaped = -lambertw(-3 * 0.999 * math.exp(-3)).real * 1000 / 3
    assert names["sir"].final_size().infections["people"] == pytest.approx(999 - escaped)


def test_the_matrices_by_hand_are_the_packages():
    names, _ = executed("2_next_generation")
    generation = names["seir"].next_generation()
    for letter in "FVK":
        assert (names[letter] - getattr(generation, letter)).applyfunc(lambda entry: entry.cancel()).is_zero_matrix


def test_the_monkeys_are_a_reservoir():
    names, _ = executed("3_vectors_and_reservoirs")
    assert names["forest"].r0().value == pytest.approx(math.sqrt(10 + 2))
    assert names["forest"].type_reproduction_number("humans").value == math.inf


def test_the_posterior_is_the_published_one():
    """Grinsztajn, Semenova, Margossian and Riou's case study gives these means and standard deviations."""
    summary = executed("4_fitting")[0]["posterior"].summary()
    for name, mean, sd in [("beta", 1.74, 0.05), ("gamma", 0.54, 0.04), ("R0", 3.21, 0.27)]:
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=sd / 4)


def test_the_synthetic_intervals_hold_the_truth():
    summary = executed("solutions/4_fitting")[0]["recovered"].summary()
    for name, truth in {"beta": 1.5, "gamma": 0.5, "R0": 3}.items():
        assert summary.loc[name, "low"] < truth < summary.loc[name, "high"]


def test_the_parameter_to_change_is_not_the_one_to_measure():
    names, _ = executed("5_sensitivity")
    assert names["r0"].elasticities().abs().idxmax() == "g"
    assert names["shares"].table["S1"].idxmax() == "Lambda"


def test_ten_cases_die_out_and_fifty_do_not():
    names, _ = executed("6_control")
    assert names["leaky"].r0().value == pytest.approx(7.5 * 0.0011 / 0.0105)
    last = names["outbreaks"].simulate(1500).to_frame("I").iloc[-1]
    assert last["10 cases"] < 0.01
    assert last["50 cases"] == pytest.approx(784, abs=1)


@pytest.mark.parametrize(
    ("lesson", "model"),
    [
        ("1_threshold", "sir"),
        ("2_next_generation", "seir"),
        ("3_vectors_and_reservoirs", "forest"),
        ("4_fitting", "school"),
        ("5_sensitivity", "malaria"),
        ("6_control", "leaky"),
    ],
)
def test_the_solutions_start_from_the_lessons_model(lesson, model):
    taught, solved = (executed(name)[0][model].simulate([20]).to_frame() for name in (lesson, f"solutions/{lesson}"))
    assert solved.iloc[0].to_dict() == pytest.approx(taught.iloc[0].to_dict())
