"""Run a page's examples, and put under each what it prints, gives and draws."""

import ast
import contextlib
import io
import re
import shlex
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from click.testing import CliRunner
from IPython.core.formatters import DisplayFormatter
from matplotlib.artist import Artist

from compartments.apps.cli import main

FENCE = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
RUNNABLE = ("python", "sh")
_CONTINUES = re.compile(r"<!-- continues: (\S+) -->")
_COMPILING = re.compile(r"^Compiling .*\n", re.MULTILINE)  # said once on a computer, by whichever example is first
_DOTS_PER_INCH = 160
_CSS_PIXELS_PER_INCH = 96


@dataclass
class Results:
    """The Markdown to put under each example of a page, and the files to which it refers, by name."""

    folder: str
    shown: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)

    def add_file(self, name: str, content: bytes) -> str:
        """Keep a file, and give its address from the page."""
        address = f"{self.folder}/{len(self.files) + 1}-{name}"
        self.files[address] = content
        return address


def examples_of(page: str) -> list[tuple[str, str]]:
    """The language and the code of each block that is run."""
    return [(language, code) for language, code in FENCE.findall(page) if language in RUNNABLE]


def setup_of(page: str, folder: Path) -> str:
    """The code of the page in `folder` that this one continues, which is run first and not shown."""
    earlier = _CONTINUES.search(page)
    examples = examples_of((folder / earlier[1]).read_text(encoding="utf-8")) if earlier else []
    return "\n".join(code for _, code in examples)


def run_python(code: str, names: dict[str, object]) -> object:
    """Run code as a notebook runs a cell, and give the value of its last line."""
    statements = ast.parse(code).body
    has_value = statements and isinstance(statements[-1], ast.Expr) and not code.rstrip().endswith(";")
    last = statements.pop().value if has_value else ast.Constant(None, lineno=1, col_offset=0)
    exec(compile(ast.Module(statements, []), "example", "exec"), names)  # noqa: S102
    return eval(compile(ast.Expression(last), "example", "eval"), names)  # noqa: S307


def run_commands(code: str) -> None:
    """Run the `compartments` commands of a shell block, and print what they print."""
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("compartments "):
            result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
            if result.exit_code:
                raise RuntimeError(f"{line} failed: {result.output}")
            print(result.stdout, end="")


def run_examples(examples: list[tuple[str, str]], folder: str, setup: str = "") -> Results:
    """Run a page's examples in order, in an empty directory. Their pictures are to be kept in `folder`."""
    plt.switch_backend("agg")
    results, names = Results(folder), {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        run_python(setup, names)
        plt.close("all")
        for language, code in examples:
            before = set(Path().rglob("*"))
            printed, value = _run_and_capture(language, code, names)
            written = sorted(set(Path().rglob("*")) - before)
            pictures = _open_figures(results) or _saved_pictures(written, results)
            parts = [_as_output(printed), _as_markdown(value, results), *pictures, *_saved_pages(written, results)]
            results.shown.append("\n\n".join(filter(None, parts)))
    return results


def with_results(page: str, results: Results) -> str:
    """The page with the results under its examples, in place of the `output` blocks that it has."""
    shown = iter(results.shown)

    def replace(fence: re.Match[str]) -> str:
        if fence[1] == "output":
            return ""
        return f"{fence[0]}\n\n{next(shown)}\n" if fence[1] in RUNNABLE else fence[0]

    return FENCE.sub(replace, page)


def _run_and_capture(language: str, code: str, names: dict[str, object]) -> tuple[str, object]:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed), warnings.catch_warnings():
        # Python's own format would name a file on the computer that builds the site.
        warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
        value = run_python(code, names) if language == "python" else run_commands(code)
    return _COMPILING.sub("", printed.getvalue()), value


def _as_output(text: str) -> str:
    return f"```output\n{text.rstrip()}\n```" if text.strip() else ""


def _as_markdown(value: object, results: Results) -> str:
    """A value in the richest form that a notebook would show. Axes and paths are left to their pictures."""
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    if first is None or isinstance(first, Artist | Path):
        return ""
    forms, _ = DisplayFormatter().format(value)
    if "application/vnd.jupyter.widget-view+json" in forms:
        picture = results.add_file("sliders.png", bytes(value.children[-1].value))
        return f"![The curves under the sliders]({picture})\n\n*In Jupyter, sliders above this picture move it.*"
    if "text/html" in forms:
        table = re.sub(r"<style.*?</style>| border=\"1\"| class=\"dataframe\"", "", forms["text/html"], flags=re.DOTALL)
        return f'<div class="shown">\n{table}\n</div>'
    if words := forms.get("text/markdown") or forms.get("text/latex"):
        return f'<div class="shown" markdown>\n\n{words}\n\n</div>'
    if "image/svg+xml" in forms:
        return f"![The diagram]({results.add_file('diagram.svg', forms['image/svg+xml'].encode())})"
    return _as_output(forms["text/plain"])


def _open_figures(results: Results) -> list[str]:
    pictures = []
    for figure in map(plt.figure, plt.get_fignums()):
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
        address = results.add_file("plot.png", png.getvalue())
        width = round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH)
        pictures.append(f"![The plot that the code above draws]({address}){{ width={width} }}")
    plt.close("all")
    return pictures


def _saved_pictures(written: list[Path], results: Results) -> list[str]:
    pictures = []
    for path in written:
        if path.suffix in (".png", ".svg"):
            address = results.add_file(path.name, path.read_bytes())
            pictures.append(f"![{path.name}]({address}){{ .saved-{path.suffix[1:]} }}")
    return pictures


def _saved_pages(written: list[Path], results: Results) -> list[str]:
    frames = []
    for path in written:
        if path.suffix == ".html":
            address = results.add_file(path.name, path.read_bytes())
            frame = f'<iframe src="{address}" title="{path.name}"></iframe>'
            frames.append(f"{frame}\n\n[Open {path.name} by itself]({address})")
    return frames
