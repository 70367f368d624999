"""The generated parts of docs/models are what the models give today."""

import runpy

import pytest

from tests.support import PAPERS, ROOT

FOLDER = ROOT / "docs" / "models"
GENERATE = runpy.run_path(str(FOLDER / "generate.py"))
FIX = "It is out of date. Run: python docs/models/generate.py"


def page(name):
    return (FOLDER / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["index", *PAPERS])
def test_the_text_is_current(name):
    assert page(name) == GENERATE["refreshed"](name), FIX


@pytest.mark.parametrize("name", PAPERS)
def test_each_page_has_every_part(name):
    parts = [region[2] for region in GENERATE["REGION"].finditer(page(name))]
    assert parts == ["equations", "r0", "parameters", "published"]


def test_the_index_lists_every_shipped_model():
    listed = GENERATE["REGION"].search(page("index"))[0]
    shipped = [path.stem for path in (ROOT / "models").glob("[!_]*.py")]
    assert len(shipped) >= 7
    assert [name for name in shipped if f"`{name}`" not in listed] == []
