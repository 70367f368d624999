"""Every block of Python in the manual runs, as does every `compartments` command, and the site shows the results."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import compartments
from docs.builder import cache, reference
from docs.builder.examples import FENCE, examples_of, run_commands, run_examples, run_python, setup_of, with_results
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return FENCE.findall(page.read_text(encoding="utf-8"))


def name_of(page):
    return f"tutorial-{page.stem}" if page.parent.name == "tutorial" else page.stem


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    """An `output` block is what the block before it prints."""
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, ""
    run_python(setup_of(page.read_text(encoding="utf-8"), page.parent), names)
    for language, code in blocks(page):
        if language == "output":
            assert printed.split() == code.split()
        elif language == "python":
            run_python(code, names)
        elif language == "sh":
            run_commands(code)
        printed = capsys.readouterr().out
        plt.close("all")


def test_results_stand_under_their_examples():
    page = (
        "```python\nprint(2 + 2)\n```\n\n```output\nstale\n```\n\n"
        "```python\nimport matplotlib.pyplot as plt\nplt.figure(figsize=(1, 1))\n```\n\n"
        "```python\n6 * 7\n```\n"
    )
    results = run_examples(examples_of(page), "pictures")
    shown = with_results(page, results)
    assert [code for language, code in FENCE.findall(shown) if language == "output"] == ["4\n", "42\n"]
    ((address, picture),) = results.files.items()
    assert picture.startswith(b"\x89PNG")
    assert shown.index("plt.figure") < shown.index(f"]({address})") < shown.index("6 * 7")


def test_examples_run_again_only_when_they_or_the_package_change(tmp_path, monkeypatch):
    def shown(code):
        return cache.cached_results([("python", f"import uuid\n{code}")], Path("page.md")).shown

    monkeypatch.setattr(cache, "CACHE", tmp_path)
    first = shown("uuid.uuid4()")
    assert shown("uuid.uuid4()") == first
    second = shown("uuid.uuid4()  # changed")
    assert second != first
    monkeypatch.setattr(cache, "_source_digest", lambda: "another package")
    assert shown("uuid.uuid4()  # changed") != second


def test_the_reference_has_every_public_name():
    entries = re.findall(r"::: compartments\.(\w+)", "".join(reference.subject_pages().values()))
    assert sorted(entries) == compartments.__all__


def test_the_site_has_no_broken_link_sets_its_mathematics_and_fetches_nothing(tmp_path):
    pytest.importorskip("material")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    environment = os.environ | {"SITE_FULL": "false"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    site = "".join(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html"))
    formulas = re.findall(r"<math.*?</math>", site, flags=re.DOTALL)
    assert len(formulas) > 100
    assert [formula for formula in formulas if "\\" in formula or "&amp;" in formula] == []
    assert not re.search(r'class="(arithmatex|math)"', site)
    assert not re.search(r'<(script|link|img|iframe)[^>]*="(https?:)?//', site)
