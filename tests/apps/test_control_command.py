"""`compartments control`, and optimal control in the report."""

import pandas as pd
import pytest
from click.testing import CliRunner

from compartments import OptimalControl, load
from compartments.apps.cli import main

PROBLEM = [
    "sir",
    "--control",
    "gamma=0.1:0.5",
    "--cost",
    "I + B*(gamma - 0.1)^2",
    "--weight",
    "B=2000",
    "--horizon",
    "60",
]


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == code, result.output
    return result.output


def test_it_gives_what_python_gives(tmp_path):
    printed = run("control", *PROBLEM, "--budget", "gamma<=12", "-o", tmp_path / "u.csv", "--plot", tmp_path / "u.png")
    arguments = {"cost": "I + 2000*(gamma - 0.1)**2", "horizon": 60, "budgets": {"gamma": 12}}
    best = OptimalControl(load("sir"), {"gamma": (0.1, 0.5)}, **arguments).solve()
    assert f"The cost is {best.cost:.6g}" in printed
    assert pd.read_csv(tmp_path / "u.csv")["gamma"].tolist() == pytest.approx(best.controls["gamma"].tolist(), abs=1e-4)
    assert (tmp_path / "u.png").stat().st_size > 0


def test_the_conditions_as_latex():
    assert r"\frac{d\lambda_{S}}{dt}" in run("control", *PROBLEM, "--conditions", "--latex")


def test_the_report_has_the_optimum_the_strategies_and_the_conditions(tmp_path):
    run("report", *PROBLEM, "--spending", "gamma - 0.1", "-o", tmp_path / "sir.html")
    page = (tmp_path / "sir.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("The cost is", "efficient", "The adjoint equations are"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (PROBLEM[:3], "needs all of"),
        ([*PROBLEM, "--control", "beta=1"], "LOW:HIGH"),
        ([*PROBLEM, "--limit", "I"], "NAME="),
    ],
)
def test_mistakes(arguments, words):
    assert words in run("control", *arguments, code=1)
