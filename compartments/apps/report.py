"""One HTML page on a model, which opens offline."""

from pathlib import Path

from compartments import __version__
from compartments.apps import sections
from compartments.apps.html_files import html_path, render, section
from compartments.control.optimal_control import OptimalControl
from compartments.control.optimum import Optimum
from compartments.control.strategies import Strategies
from compartments.errors import ModelError, not_a_model
from compartments.fitting.best_fit import BestFit
from compartments.fitting.posterior import Posterior
from compartments.model import Model
from compartments.sensitivity.inputs import Ranges
from compartments.structure.argument_types import FilePath, Seed, Times

_DEFAULT_RANGES = "20%"


def report(
    model: Model | BestFit | Posterior,
    path: FilePath,
    *,
    times: Times | None = None,
    ranges: Ranges = _DEFAULT_RANGES,
    fit: BestFit | Posterior | None = None,
    control: OptimalControl | Optimum | Strategies | None = None,
    seed: Seed = 1,
) -> Path:
    """Write the diagram, parameters, equations, R0, a run and a sensitivity analysis of R0 to an HTML file.

    The page opens offline. A part that the model does not allow, such as a run without values, is replaced by the
    reason.

    Parameters
    ----------
    model : Model, BestFit or Posterior
        The model to describe, or a fit, which stands for its model at the estimates and for `fit`.
    path : str or path
        A .html file, in a folder that exists.
    times : float or array of float, optional
        The end of the run, or its times. By default it ends after the first wave.
    ranges : str or mapping, default "20%"
        How the inputs vary in the sensitivity analysis, as for `Sensitivity`.
    fit : BestFit or Posterior, optional
        A fit to add. The other sections describe `model`, so pass ``fit.model`` to have them at the estimates.
    control : OptimalControl, Optimum or Strategies, optional
        A plan to add, with its conditions and its optimum. Strategies also add their table and their plane.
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
    if isinstance(model, BestFit | Posterior):
        fit = model if fit is None else fit
        model = model.model
    if not isinstance(model, Model):
        raise not_a_model("report", model)
    if fit is not None and not isinstance(fit, BestFit | Posterior):
        raise ModelError(f"fit= takes what Fitter.optimize or Fitter.sample returns, not a {type(fit).__name__}.")
    if control is not None and not isinstance(control, OptimalControl | Optimum | Strategies):
        raise ModelError(
            f"control= takes an OptimalControl, its optimum or its strategies, not a {type(control).__name__}."
        )
    path = html_path(path, "The report")

    own_ranges = not (isinstance(ranges, str) and ranges == _DEFAULT_RANGES)
    documents = {
        "Diagram": section(sections.diagram(model)),
        "Compartments and parameters": section(sections.declaration(model, fit)),
        "Equations": section(sections.equations(model)),
        "Basic reproduction number": section(sections.reproduction(model, fit)),
        "Simulation": section(sections.simulation(model, times), required=times is not None),
        "Sensitivity of R₀": section(sections.sensitivity(model, ranges, seed), required=own_ranges),
    }
    if fit is not None:
        documents["Fit to data"] = section(sections.fitted(fit), required=True)
    if control is not None:
        best = control.solve() if isinstance(control, OptimalControl) else control
        optimum = best[max(best, key=len)] if isinstance(best, Strategies) else best  # that with every control
        documents["Optimal control"] = section(sections.optimal_control(optimum), required=True)
        if isinstance(best, Strategies):
            documents["Cost-effectiveness"] = section(sections.strategies(best), required=True)
        documents["Conditions for the optimum"] = section(sections.conditions(optimum))
    documents["Derivation of R₀"] = section(sections.derivation(model))

    template = Path(__file__).with_name("report.html.jinja")
    path.write_text(render(template, model=model, documents=documents, version=__version__), encoding="utf-8")
    return path
