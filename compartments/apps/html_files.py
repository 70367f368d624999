"""What the report and the page share: where a file may go, its template, and its sections."""

from collections.abc import Iterator
from pathlib import Path

import jinja2

from compartments.apps.notes import warnings_as_notes
from compartments.display.document import Block, Document, Note
from compartments.errors import CompartmentsError, ModelError
from compartments.structure.argument_types import FilePath


def html_path(path: FilePath, what: str) -> Path:
    """The path, checked before any long work. `what` is such as "The report"."""
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise ModelError(f"{what} cannot be written to {path}. Give a .html file in a folder that exists.")
    return path


def render(template: Path, **fields: object) -> str:
    """A template filled in, with users' text escaped."""
    pages = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return pages.from_string(template.read_text(encoding="utf-8")).render(fields)


def section(content: Iterator[Block], *, required: bool = False) -> Document:
    """A section with its warnings. An error becomes a note too, unless the user's own arguments make it `required`."""
    blocks: list[Block] = []
    with warnings_as_notes() as notes:
        try:
            blocks.extend(content)  # a generator, whose work is done here
        except CompartmentsError as error:
            if required:
                raise
            notes.append(f"Not available. {error}")
    said = {block.text for block in blocks if isinstance(block, Note)}
    return Document(blocks, (Note(note) for note in notes if note not in said))
