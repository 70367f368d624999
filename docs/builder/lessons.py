"""The course's notebooks as pages."""

import json
import re
from pathlib import Path


def lesson_page(notebook: Path) -> str:
    """A notebook as Markdown, with a link to the notebook itself under its title."""
    parts = []
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source.replace(".ipynb)", ".md)"))
        elif source.strip():
            parts.append(f"```python\n{source}\n```")
    title, _, body = "\n\n".join(parts).partition("\n")
    plain_title = title.replace("$R_0", "R0$").replace("$", "")  # the menu and the window's title hold only text
    return f"{plain_title}\n\n[Download the notebook]({notebook.name}){{ download }}\n{body}\n"


def with_links_to_lessons(page: str) -> str:
    """A page whose links to the notebooks in the project lead to their pages on the site."""
    return re.sub(r"\.\./examples/course/([\w/]+)\.ipynb\)", r"course/\1.md)", page)
