"""The reference: a page for each subject, which mkdocstrings fills from the docstrings of the public names."""

import inspect

import compartments

# Each page's title, and the modules whose public names it holds. A name goes to the module that fits it most closely.
PAGES = {
    "model": ("Model", ("model",)),
    "declaring": ("Declarations", ("structure",)),
    "schedules": ("Schedules", ("structure.schedules", "structure.triggers")),
    "distributions": ("Distributions", ("structure.distributions",)),
    "simulation": ("Quantities and runs", ("structure.quantities", "simulation")),
    "r0": ("R0", ("analysis.r0",)),
    "studies": ("Sensitivity, scenarios and control", ("sensitivity", "control", "analysis.cost_effectiveness")),
    "analysis": ("Equations, diagrams and equilibria", ("analysis", "display")),
    "fitting": ("Fitting", ("fitting",)),
    "files": ("Files, reports and sliders", ("io", "apps")),
    "errors": ("Errors and warnings", ("errors",)),
}
_TIME = "The symbol for time, for use in formulas."  # an object, which has no docstring of its own


def subject_pages() -> dict[str, str]:
    """The Markdown of each page, by its path in the manual."""
    pages = {}
    for page, names in _names_by_page().items():
        entries = "\n\n".join(map(_entry, names))
        pages[f"reference/{page}.md"] = f"# {PAGES[page][0]}\n\n{entries}\n"
    return pages


def overview() -> str:
    """A table for each subject: its names, each with the first sentence of its docstring."""
    sections = []
    for page, names in _names_by_page().items():
        rows = "\n".join(f"| [`{name}`][compartments.{name}] | {_summary(name)} |" for name in names)
        sections.append(f"## {PAGES[page][0]}\n\n| Name | Meaning |\n|---|---|\n{rows}\n")
    return "\n".join(sections)


def _names_by_page() -> dict[str, list[str]]:
    names: dict[str, list[str]] = {page: [] for page in PAGES}
    page_of = {module: page for page, (_, modules) in PAGES.items() for module in modules}
    for name in sorted(compartments.__all__, key=_is_result):
        module = getattr(compartments, name).__module__.removeprefix("compartments.")
        names[page_of[max(filter(module.startswith, page_of), key=len)]].append(name)
    return names


def _is_result(name: str) -> bool:
    """Whether it is a class that users are given, and do not construct."""
    thing = getattr(compartments, name)
    return inspect.isclass(thing) and "\nParameters\n" not in (inspect.getdoc(thing) or "")


def _entry(name: str) -> str:
    options = "{merge_init_into_class: false, inherited_members: true}" if _is_result(name) else "{}"
    return f"::: compartments.{name}\n    options: {options}"


def _summary(name: str) -> str:
    docstring = _TIME if name == "time" else inspect.getdoc(getattr(compartments, name)) or ""
    return " ".join(docstring.split("\n\n")[0].split())
