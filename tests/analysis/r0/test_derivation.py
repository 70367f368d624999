import shutil
import subprocess

import pytest

from compartments import Model, Population, load
from compartments.display.document import Heading
from tests.support import reference_model


def test_the_steps_of_a_derivation():
    explanation = load("ross_macdonald").r0().explain()
    assert [block.text for block in explanation.document().blocks if isinstance(block, Heading)] == [
        "Infected compartments",
        "Disease-free equilibrium",
        "New infections",
        "Transitions",
        "Time spent infected",
        "Next-generation matrix",
        "Result",
        "Convention",
    ]
    words = " ".join(str(explanation).split())
    for expected in ("F = [", "V = [", "V⁻¹ = [", "K = [", "R0 = sqrt(", "per generation", "hence the square root"):
        assert expected in words
    assert "hence" not in str(load("sir").r0().explain())


def odd_names():
    model = load("vl_kashgar")
    names = ["<b>50% & $more$</b>", r"flies_\{#", "dogs"]
    populations = [Population(n, p, total=p.total) for n, p in zip(names, model.populations, strict=True)]
    return Model("odd", populations, model.flows)


def test_users_words_stay_words_in_a_notebook():
    found = odd_names().type_reproduction_number("<b>50% & $more$</b>")
    for shown in (found.explain()._repr_markdown_(), found._repr_markdown_()):
        assert "<b>" not in shown
        assert "$more$" not in shown


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_and_fits_the_page(tmp_path):
    names = ["vl_gedaref", "malaria_chitnis", "erlang_seir_12_stages", "multigroup_3_vaccination", "sidarthe"]
    numbers = [reference_model(name).r0() for name in (*names, "zika_sexual_and_vector")]
    numbers.append(odd_names().type_reproduction_number(r"flies_\{#"))
    body = "\n\n".join(f"{r0.explain().latex()}\n\\[{r0.latex()}\\]" for r0 in numbers)
    source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "r0.tex").write_text(source, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "r0.tex"], cwd=tmp_path, capture_output=True, check=False)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log[-2000:]
    assert "Overfull" not in log
