"""Tables of results as text, LaTeX and CSV. In each of them a user's words stay words."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

from compartments.display.formulas import escape_latex, latex_number, number
from compartments.errors import ModelError
from compartments.structure.argument_types import FilePath
from compartments.structure.names import NAME, latex_name

if TYPE_CHECKING:
    import pandas as pd

_SYMBOL_COLUMNS = ("parameter", "other")


def write_csv(frame: pd.DataFrame, path: FilePath | IO[str] | None = None) -> str | None:
    """Write `frame` and its index as CSV, or return the text if there is no path."""
    flat = frame.reset_index()
    buffer = io.StringIO()
    rows: Iterable[Iterable[object]] = (flat.columns, *flat.itertuples(index=False))
    csv.writer(buffer).writerows([_escape_formula(cell) for cell in row] for row in rows)
    if path is None:
        return buffer.getvalue()
    if hasattr(path, "write"):
        path.write(buffer.getvalue())
        return None
    # Excel takes a file for UTF-8 only if it starts with a byte order mark.
    encoding = "utf-8" if buffer.getvalue().isascii() else "utf-8-sig"
    try:
        Path(path).write_text(buffer.getvalue(), encoding=encoding, newline="")
    except OSError as error:
        raise ModelError(
            f"The table could not be written to {path} ({error.strerror}). "
            "Check that the folder exists, and that no spreadsheet has the file open."
        ) from None
    return None


def latex_table(frame: pd.DataFrame) -> str:
    """`frame` and its index as a tabular, with parameters' names as mathematics. A cell may be a (low, high) pair."""
    flat = frame.reset_index(allow_duplicates=True)
    rows = [
        [_latex_cell(cell, column in _SYMBOL_COLUMNS) for column, cell in zip(flat.columns, row, strict=True)]
        for row in flat.itertuples(index=False)
    ]
    return tabular([str(column) for column in flat.columns], rows, "l" * frame.index.nlevels + "r" * frame.shape[1])


def tabular(header: Sequence[str], rows: Iterable[Sequence[str]], alignment: str) -> str:
    """A LaTeX tabular. The header is plain text, and the cells are LaTeX."""
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    if header:
        lines += [" & ".join(map(escape_latex, header)) + r" \\", r"\hline"]
    for row in rows:
        line = " & ".join(row) + r" \\"
        # After \\, LaTeX would read a leading [ or * as an option.
        lines.append("{}" + line if line.lstrip().startswith(("[", "*")) else line)
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def formatted(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with each number written for a reader, and a dash for one that is missing."""
    return frame.map(_cell)


def _escape_formula(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula (CWE-1236)."""
    if isinstance(cell, str):
        runs = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@＝＋－＠"))
        return f"'{cell}" if runs else cell
    return "" if isinstance(cell, float) and math.isnan(cell) else cell


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "-" if math.isnan(value) else number(value)


def _latex_cell(value: str | float | tuple[float, float], is_symbol: bool) -> str:
    if isinstance(value, str):
        return f"${latex_name(value)}$" if is_symbol and NAME.fullmatch(value) else escape_latex(value)
    if isinstance(value, tuple):
        return f"({' to '.join(_latex_cell(end, False) for end in value)})"
    return "--" if math.isnan(value) else f"${latex_number(value)}$"
