"""MkDocs hooks, which add the lessons, the reference, the examples' results and the mathematics to the site.

With SITE_FULL=false it has no results, docstrings, highlighting or search, and is quick enough for a test of its links.
"""

from pathlib import Path

from builder import reference
from builder.cache import ROOT, cached_results
from builder.examples import examples_of, setup_of, with_results
from builder.lessons import lesson_page, with_links_to_lessons
from builder.mathematics import with_mathml
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files

log = get_plugin_logger("examples")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(path: str, content: str | bytes) -> None:
        file = File(path, None, config.site_dir, config.use_directory_urls)
        file.content_bytes = content.encode() if isinstance(content, str) else content
        files.append(file)

    for notebook in sorted((ROOT / "examples" / "course").rglob("[0-9]*.ipynb")):
        path = notebook.relative_to(ROOT / "examples")
        if ".ipynb_checkpoints" not in path.parts:
            add(path.as_posix(), notebook.read_bytes())
            add(path.with_suffix(".md").as_posix(), lesson_page(notebook))
    for path, text in reference.subject_pages().items():
        add(path, text)

    for page in files.documentation_pages():
        text = with_links_to_lessons(page.content_string)
        if page.src_uri == "reference.md":
            text += f"\n{reference.overview()}"
        if config.extra["full"] and (examples := examples_of(text)):
            log.info(page.src_uri)
            path = Path(page.src_uri)
            results = cached_results(examples, path, setup_of(text, ROOT / "docs" / path.parent))
            text = with_results(text, results)
            for address, content in results.files.items():
                add((path.parent / address).as_posix(), content)
        page.content_string = text
    return files


def on_page_content(content: str, **_: object) -> str:
    return with_mathml(content)
