"""One HTML page on a model, which opens offline."""

from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from compartments import __version__
from compartments.apps import sections
from compartments.apps.notes import warnings_as_notes
from compartments.display.markup import image, mathml
from compartments.errors import CompartmentsError, ModelError, not_a_model
from compartments.model import Model


def report(
    model: Model,
    path: str | PathLike[str],
    *,
    times: Any = None,
    ranges: Any = "20%",
    fit: Any = None,
    seed: Any = 1,
) -> Path:
    """Write the diagram, parameters, equations, R0, a run and a sensitivity analysis of R0 to an HTML file.

    `times` is the run's end or its times, `ranges` is as for Sensitivity, and `fit` is a best fit or a posterior.
    A part that the model does not allow, such as a run without values, is replaced by the reason.
    """
    if not isinstance(model, Model):
        raise not_a_model("report", model)
    if fit is not None and not hasattr(fit, "predictive"):
        raise ModelError(f"fit= takes what Fitter.optimize or Fitter.sample returns, not a {type(fit).__name__}.")
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise ModelError(f"The report cannot be written to {path}. Give a .html file in a folder that exists.")

    # Each is a title, what makes it, and whether the user's own arguments are in it, so that a fault is theirs to mend.
    parts = [
        ("Diagram", lambda: sections.diagram(model), False),
        ("Compartments and parameters", lambda: sections.declaration(model, fit), False),
        ("Equations", lambda: sections.equations(model), False),
        ("Basic reproduction number", lambda: sections.reproduction(model, fit), False),
        ("Simulation", lambda: sections.simulation(model, times), times is not None),
        ("Sensitivity of R₀", lambda: sections.sensitivity(model, ranges, seed), not _is_usual(ranges)),
        *[("Fit to data", lambda: sections.fitted(fit), True)] * (fit is not None),
        ("Derivation of R₀", lambda: sections.derivation(model), False),
    ]
    made = []
    for title, make, asked_for in parts:
        blocks: list[sections.Block] = []
        with warnings_as_notes() as notes:
            try:
                blocks.extend(make())
            except CompartmentsError as error:
                if asked_for:
                    raise
                notes.append(f"Not available. {error}")
        said = [block.content for block in blocks if block.kind == "note"]
        made.append((title, blocks + [sections.Block("note", note) for note in notes if note not in said]))

    pages = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    pages.filters["math"] = lambda latex, block=False: Markup(mathml(latex, block=block))
    pages.filters["image"] = lambda svg, description: Markup(image(svg, description))
    template = pages.from_string(Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8"))
    path.write_text(template.render(model=model, sections=made, version=__version__), encoding="utf-8")
    return path


def _is_usual(ranges: Any) -> bool:
    return isinstance(ranges, str) and ranges == "20%"
