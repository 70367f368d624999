import pytest
from click.testing import CliRunner

from compartments import CompartmentsError, load
from compartments.apps.cli import main

SEIR = "dS/dt = -βSI/N\ndE/dt = βSI/N - σE\ndI/dt = σE - γI\ndR/dt = γI\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1253"])
def test_encodings(tmp_path, encoding):
    path = tmp_path / "My model.TXT"
    path.write_bytes(SEIR.replace("\n", "\r\n").encode(encoding))
    model = load(path)
    assert (model.name, str(model.r0().expr)) == ("My model", "beta/gamma")


@pytest.mark.parametrize(
    ("data", "words"),
    [(SEIR.encode("cp1252", "replace"), "Greek letter was lost"), (b"%PDF-1.4", "not plain text"), (b"", "No diff")],
)
def test_a_refusal_names_the_file(tmp_path, data, words):
    path = tmp_path / "paper.tex"
    path.write_bytes(data)
    with pytest.raises(CompartmentsError, match=f"paper.tex.*{words}"):
        load(path)


def test_commands_need_no_values_and_take_the_infected(tmp_path):
    path = tmp_path / "paper.tex"
    path.write_text(SEIR, encoding="utf-8")

    def run(*arguments):
        return CliRunner().invoke(main, ["r0", *map(str, arguments)]).output

    output = run(path, "--latex")
    assert r"\frac{\beta}{\gamma}" in output and "infected: E and I" in output
    output = run(path, "--infected", "E,I", *(f"--set={pair}" for pair in ("beta=7", "gamma=2", "sigma=1", "N=50")))
    assert "3.5" in output and "Taken to be infected" not in output
    assert "has no equation" in run(path, "--infected", "X")
    assert "declares which" in run("sir", "--infected", "I")
