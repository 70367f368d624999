import os
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

from compartments import load, load_cases
from compartments.apps.cli import main

SCHOOL = "--set S=762 --start 1978-01-21 --observe I --estimate beta=0:5 --estimate gamma=0:2"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, *more, status=0):
    result = CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False)
    assert bool(result.exit_code) == bool(status), result.output
    return result.output


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("list", "vl_south_sudan"),
        ("equations sir", "dR/dt = γ·I"),
        ("equations sir --latex", r"\frac{dR}{dt} &= \gamma I"),
        ("r0 vl_kashgar", "sqrt(R_dogs + R_humans) = 1.777"),
        ("r0 sir --set beta=0.5 --set gamma=1/4", "= 2"),
        ("r0 sir --latex", r"\frac{\beta}{\gamma}"),
        ("r0 sir --explain", "Next-generation matrix"),
        ("r0 sir --check beta^2/gamma^2", "threshold"),
        ("simulate sir --quantity Peak(I)", "Peak(I) = 300.796"),
        ("sensitivity sir --method local", "-1"),
        ("sensitivity sir --vary beta=0.2:0.4 --vary gamma=10% --latex", r"\begin{tabular}"),
        ("sensitivity sir --method morris --quantity Cumulative(cases) --until 30 --over-time", "mu_star"),
    ],
)
def test_prints(line, expected):
    assert expected in run(line)


def test_writes_files(tmp_path):
    run("diagram sir")
    run("simulate sir --until 10 -o run.csv --plot run.png")
    run("sensitivity sir --method sobol -o indices.csv --plot indices.pdf")
    assert "<svg" in (tmp_path / "sir.svg").read_text(encoding="utf-8")
    assert pd.read_csv("run.csv", index_col=0).sum(axis=1).to_numpy() == pytest.approx([1000] * 11)
    assert pd.read_csv("indices.csv")["S1"].to_numpy() == pytest.approx([0.5, 0.5], abs=0.03)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "indices.pdf").read_bytes().startswith(b"%PDF")


def test_fits_a_spreadsheet_by_least_squares(tmp_path):
    load_cases("boarding_school").to_excel("school.xlsx")
    run(f"fit sir school.xlsx {SCHOOL} --noise gaussian --forecast 1978-02-10 --profile --identifiability")
    estimates = pd.read_csv("sir_fit/summary.csv", index_col=0).iloc[:, 0]
    assert estimates[["beta", "gamma"]].to_numpy() == pytest.approx([1.6692, 0.4435], abs=1e-4)
    assert {"fit.png", "residuals.png", "forecast.csv"} <= {path.name for path in (tmp_path / "sir_fit").iterdir()}


def test_a_fit_names_the_files_of_an_earlier_one_and_the_flag_for_its_advice(tmp_path):
    (tmp_path / "draws.csv").touch()
    said = run(f"fit sir boarding_school {SCHOOL} -o .")
    assert "still holds draws.csv from an earlier fit" in said
    assert "--noise negative-binomial" in said


def test_a_report_with_data_is_at_the_estimates(tmp_path):
    run(f"report sir --data boarding_school {SCHOOL} --noise gaussian -o r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    section = text.partition("<h2>Basic reproduction number")[2].partition("</section>")[0]
    assert "Estimated from the data: beta and gamma." in section
    assert "3.76" in section  # 1.6692 / 0.4435, where the declared values give 3


def test_samples_a_posterior():
    run(f"fit sir boarding_school {SCHOOL} --noise negative-binomial --method emcee --draws 300 -o out")
    assert pd.read_csv("out/draws.csv")["beta"].mean() == pytest.approx(1.74, abs=0.05)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("r0 vl_kashgr", "Did you mean 'vl_kashgar'"),
        ("r0 absent.py", "no model file"),
        ("r0 sir --set beta", "NAME=VALUE"),
        ("r0 sir --set bta=1", "Did you mean 'beta'"),
        ("r0 sir --set beta=0,5", "a point for decimals"),
        ("r0 sir --set beta=-1", "outside its bounds"),
        ("r0 sir --check beta/", "cannot be read"),
        ("diagram sir -o sir.docx", ".svg"),
        ("diagram sir -o absent/sir.svg", "absent"),
        ("simulate sir -o sir.py", "must end in .csv"),
        ("simulate sir --until -3", "time"),
        ("sensitivity sir --vary beta=1", "LOW:HIGH"),
        ("sensitivity sir --vary beta=Normal(1)", "Normal takes mean, sd, low and high"),
        ("sensitivity sir --vary beta=Norml(1,2)", "Did you mean 'Normal'"),
        ("sensitivity sir --vary beta=Normal(1,2)", "low=0"),
        ("sensitivity sir --over-time", "--quantity"),
        ("fit sir boarding_school", "--observe"),
        ("fit sir boarding_school --observe I", "--estimate"),
        (f"fit sir absent.csv {SCHOOL}", "absent.csv"),
        (f"report sir {SCHOOL}", "--data"),
    ],
)
def test_a_mistake_gets_a_short_message(line, message):
    output = run(line, status=1)
    assert message in output
    assert len(output.splitlines()) <= 5


def test_a_files_doubt_names_the_flag_that_settles_it(tmp_path):
    (tmp_path / "cases.csv").write_text("date,cases\n01/02/2020,3\n01/02/2020,4\n13/02/2020,4\n")
    assert "--repeated" in run(f"fit sir cases.csv {SCHOOL}", status=1)


def test_r0_needs_no_heavy_library_and_survives_a_windows_code_page():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "compartments", "r0", "vl_kashgar"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert b"beta_3*K_2" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert not imported & {"pandas", "scipy", "matplotlib", "numba", "networkx"}


def test_convert_writes_a_model_file_and_keeps_an_existing_one():
    run("convert sir --set beta=0.5 -o mine.py")
    assert "--force" in run("convert sir -o mine.py", status=1)
    assert "= 5" in run("r0 mine.py")
    assert 'model = Model("sir"' in run("convert sir")


def test_fit_takes_a_survey_and_a_delay(tmp_path):
    days = pd.Index(range(20, 81, 10), name="day")
    shares = load("sir").simulate([0, *(days - 6)])["R/N"].to_numpy()[1:]
    tested = 1000 * days.to_numpy()
    pd.DataFrame({"positive": (shares * tested).round(), "tested": tested}, index=days).to_csv(tmp_path / "survey.csv")
    fit = "fit sir survey.csv --observe R/N=positive --estimate lag=0:20 --noise binomial"
    assert "needs --trials" in run(fit, status=1)
    run(fit, "--trials", "tested", "--delay", "Gamma(400, 400/lag)")
    assert pd.read_csv("sir_fit/summary.csv", index_col=0).loc["lag", "estimate"] == pytest.approx(6, abs=0.02)


def test_fit_counts_a_line_list_and_sums_it(tmp_path):
    onsets = pd.date_range("2024-03-02", "2024-05-31").repeat(2)
    pd.DataFrame({"onset": onsets, "age": 30}).to_csv(tmp_path / "list.csv", index=False)
    fit = "fit sir list.csv --start 2024-03-01 --observe Incidence(cases) --estimate beta=0:2"
    assert "count= is --count" in run(fit, status=1)
    assert "3 observations" in run(fit, "--count", "--sum-to", "months")


def test_latex_keeps_names_that_a_windows_code_page_lacks(tmp_path):
    source = (
        'from compartments import load\nmodel = load("sir").stratify("age", ["子", "親"], values={"gamma": [1, 2]})\n'
    )
    (tmp_path / "cjk.py").write_text(source, encoding="utf-8")
    result = CliRunner(charset="cp1252").invoke(main, ["equations", "cjk.py", "--latex"], catch_exceptions=False)
    assert "親".encode() in result.stdout_bytes
