"""One HTML page on a model, which opens offline."""

from collections.abc import Iterator
from pathlib import Path

import jinja2

from compartments import __version__
from compartments.apps import sections
from compartments.apps.notes import warnings_as_notes
from compartments.display.document import Block, Document, Note
from compartments.errors import CompartmentsError, ModelError, not_a_model
from compartments.fitting.best_fit import BestFit
from compartments.fitting.posterior import Posterior
from compartments.model import Model
from compartments.sensitivity.inputs import Ranges
from compartments.structure.argument_types import FilePath, Seed, Times

_DEFAULT_RANGES = "20%"


def report(
    model: Model,
    path: FilePath,
    *,
    times: Times | None = None,
    ranges: Ranges = _DEFAULT_RANGES,
    fit: BestFit | Posterior | None = None,
    seed: Seed = 1,
) -> Path:
    """Write the diagram, parameters, equations, R0, a run and a sensitivity analysis of R0 to an HTML file.

    The page opens offline. A part that the model does not allow, such as a run without values, is replaced by the
    reason.

    Parameters
    ----------
    model : Model
        The model to describe.
    path : str or path
        A .html file, in a folder that exists.
    times : float or array of float, optional
        The end of the run, or its times. By default it ends after the first wave.
    ranges : str or mapping, default "20%"
        How the inputs vary in the sensitivity analysis, as for `Sensitivity`.
    fit : BestFit or Posterior, optional
        A fit to add. The other sections describe `model`, so pass ``fit.model`` to have them at the estimates.
    seed : int or numpy.random.Generator, default 1
        The seed of the sensitivity analysis.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> from compartments import load, report
    >>> report(load("sir"), "sir.html").name
    'sir.html'
    """
    if not isinstance(model, Model):
        raise not_a_model("report", model)
    if fit is not None and not isinstance(fit, BestFit | Posterior):
        raise ModelError(f"fit= takes what Fitter.optimize or Fitter.sample returns, not a {type(fit).__name__}.")
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
        raise ModelError(f"The report cannot be written to {path}. Give a .html file in a folder that exists.")

    own_ranges = not (isinstance(ranges, str) and ranges == _DEFAULT_RANGES)
    documents = {
        "Diagram": _section(sections.diagram(model)),
        "Compartments and parameters": _section(sections.declaration(model, fit)),
        "Equations": _section(sections.equations(model)),
        "Basic reproduction number": _section(sections.reproduction(model, fit)),
        "Simulation": _section(sections.simulation(model, times), required=times is not None),
        "Sensitivity of R₀": _section(sections.sensitivity(model, ranges, seed), required=own_ranges),
    }
    if fit is not None:
        documents["Fit to data"] = _section(sections.fitted(fit), required=True)
    documents["Derivation of R₀"] = _section(sections.derivation(model))

    pages = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = pages.from_string(Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8"))
    path.write_text(template.render(model=model, documents=documents, version=__version__), encoding="utf-8")
    return path


def _section(content: Iterator[Block], *, required: bool = False) -> Document:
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
