"""Every block of Python in the manual runs, as does every `compartments` command."""

import re
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

import compartments
from compartments.apps.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.stem)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    """An `output` block is what the block before it prints."""
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)  # noqa: S102
            printed = capsys.readouterr().out
        elif language == "output":
            assert printed.split() == code.split()
        elif language in ("sh", "console", "bash"):
            lines = code.replace("\\\n", " ").splitlines()
            commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("compartments ")]
            results = [CliRunner().invoke(main, command, catch_exceptions=False) for command in commands]
            assert [result.output for result in results if result.exit_code] == []
            printed = "".join(result.stdout for result in results)


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    members = [name for name in vars(compartments.Model) if not name.startswith("_")]
    assert [name for name in (*compartments.__all__, *members) if not re.search(rf"[`.]{name}\b", page)] == []


def test_the_site_builds_with_no_broken_link(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "reference.html").is_file()
