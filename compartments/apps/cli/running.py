"""The subcommands that run a model: simulate, sensitivity, report and page."""

from pathlib import Path
from typing import Any

import click

from compartments.apps.cli.arguments import (
    FILE,
    PICTURES,
    distribution,
    pairs,
    save_plot,
    say,
    say_latex,
    seed_option,
    takes_model,
    with_options,
    writable,
)
from compartments.apps.cli.controlling import PLAN_OPTIONS, control_options, make_plan
from compartments.apps.cli.fitting import data_options, fit_options, make_fitter, observed_series, run_fitter
from compartments.apps.notes import warnings_as_notes
from compartments.errors import ModelError
from compartments.io.loading import is_saved_result
from compartments.model import Model, system_of
from compartments.structure.distributions import Distribution
from compartments.structure.names import as_name
from compartments.structure.quantities import Extreme, resolve_quantity

_until = click.option("--until", type=float, metavar="TIME", help="When a run ends.  [default: after the first wave]")
_saving = with_options(
    click.option("-o", "--output", type=FILE, callback=writable(".csv"), help="Write the table to a .csv file."),
    click.option("--plot", type=FILE, callback=writable(*PICTURES), help="Draw to a .png, .pdf or .svg file."),
)


@click.command()
@takes_model
@_until
@click.option("--quantity", "quantities", multiple=True, help='Such as I/N, "Incidence(cases)" or "Peak(I)".')
@_saving
def simulate(
    model: Model, until: float | None, quantities: tuple[str, ...], output: Path | None, plot: Path | None
) -> None:
    """Run a model, and print or save the result."""
    from compartments.apps.horizon import horizon
    from compartments.display.tables import write_csv

    extremes = [q for q in quantities if isinstance(resolve_quantity(system_of(model), q), Extreme)]
    curves = [q for q in quantities if q not in extremes]
    run = model.simulate(horizon(model) if until is None else until)
    frame = run.to_frame(curves or None)
    say(frame.to_string(max_rows=20, float_format="{:.6g}".format) if curves else run)
    for quantity in extremes:
        say(f"{quantity} = {run[quantity]:.6g}")
    if output is not None:
        write_csv(frame, output)
        say(f"Wrote {output}", err=True)
    if plot is not None:
        save_plot(lambda: run.plot(*curves), plot)


@click.command()
@takes_model
@click.option(
    "--method", type=click.Choice(["prcc", "sobol", "morris", "fast", "local"]), default="prcc", show_default=True
)
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=RANGE",
    help='An input: a=0.2:0.4, a=10% or "a=Normal(0.3, 0.05, low=0)". A percentage alone varies all.  [default: 20%]',
)
@click.option("--quantity", "quantities", multiple=True, help='Such as "Cumulative(cases)".  [default: R0]')
@_until
@click.option("--over-time", is_flag=True, help="Give indices at 50 times, not at the end alone.")
@click.option("--samples", type=int, help="The size of the sample.")
@seed_option
@click.option("--latex", is_flag=True, help="Print the table as LaTeX.")
@_saving
def sensitivity(
    model: Model,
    method: str,
    vary: tuple[str, ...],
    quantities: tuple[str, ...],
    until: float | None,
    over_time: bool,
    samples: int | None,
    seed: int,
    latex: bool,
    output: Path | None,
    plot: Path | None,
) -> None:
    """Rank the inputs that matter to R0, or to a simulated quantity."""
    from compartments.apps.horizon import horizon
    from compartments.sensitivity.study import Sensitivity

    times: float | list[float] | None = None
    if quantities:
        end = horizon(model) if until is None else until
        times = [end * step / 50 for step in range(1, 51)] if over_time else end
    elif over_time or until is not None:
        raise ModelError('R0 does not change with time. Add a quantity that does, such as --quantity "Peak(I)".')
    with warnings_as_notes() as notes:
        study = Sensitivity(model, _ranges(vary), output=list(quantities) or None, times=times)
        size = () if samples is None else (samples,)
        result = study.elasticities() if method == "local" else getattr(study, method)(*size, seed=seed)
    if latex:
        say_latex(result.latex())
    else:
        say(result)
    for note in notes:
        if latex or note not in result.notes:
            say(f"Warning: {note}", err=True)
    if output is not None:
        result.to_csv(output)
        say(f"Wrote {output}", err=True)
    if plot is not None:
        save_plot(result.plot, plot)


def _ranges(vary: tuple[str, ...]) -> str | dict[str, str | Distribution]:
    """The ranges that --vary gives: one percentage for every input, or a range for each that is named."""
    if len(vary) < 2 and "=" not in "".join(vary):
        return "".join(vary) or "20%"
    return {n: text if text.endswith("%") else distribution(n, text) for n, text in pairs(vary, "--vary").items()}


@click.command()
@takes_model
@click.option("-o", "--output", type=FILE, callback=writable(".html", ".htm"), help="[default: MODEL.html]")
@_until
@click.option("--vary", multiple=True, metavar="NAME=RANGE", help="As for sensitivity.  [default: 20%]")
@seed_option
@click.option("--data", metavar="FILE", help="Add a fit to this file, with the options below.")
@fit_options
@control_options
def report(
    model: Model,
    output: Path | None,
    until: float | None,
    vary: tuple[str, ...],
    seed: int,
    data: str | None,
    **options: Any,
) -> None:
    """Write one HTML page on a model, or on the result.zip of a fit, which opens offline."""
    from compartments.apps.report import report as write_report
    from compartments.io.saved_results import read_result

    if data is None and (options["observe"] or options["estimate"]):
        raise ModelError("A fit needs data. Add --data FILE.")
    ranges, planning = _ranges(vary), {key: options.pop(key) for key in PLAN_OPTIONS}
    has_plan = any(value not in (None, ()) for value in planning.values())
    if has_plan:
        make_plan(model, planning)  # so that a mistake is found before a long fit
    source = click.get_current_context().params["model"]
    fit = read_result(Path(source).expanduser()) if is_saved_result(source) else None
    if data is not None:
        fit = run_fitter(make_fitter(model, data, options), seed, options)
        model = fit.model
    path = output or f"{as_name(model.name)}.html"
    plan = make_plan(model, planning) if has_plan else None
    spending = planning["spending"]
    control = plan if plan is None or spending is None else plan.strategies(spending, planning["cases"])
    written = write_report(model, path, times=until, ranges=ranges, fit=fit, control=control, seed=seed)
    say(f"Wrote {written}", err=True)


@click.command()
@takes_model
@click.option("-o", "--output", type=FILE, callback=writable(".html", ".htm"), help="[default: MODEL_page.html]")
@_until
@click.option(
    "--slider",
    "sliders",
    multiple=True,
    metavar="NAME[=RANGE]",
    help="A slider: beta, or beta=0:1.  [default: the eight that move R0 most]",
)
@click.option("--quantity", "quantities", multiple=True, help='A curve, such as I/N or "Incidence(cases)".')
@click.option("--data", metavar="FILE", help="Add points to fit by eye, with the options below.")
@data_options
def page(
    model: Model,
    output: Path | None,
    until: float | None,
    sliders: tuple[str, ...],
    quantities: tuple[str, ...],
    data: str | None,
    **options: Any,
) -> None:
    """Write a page whose sliders run the model in any browser."""
    from compartments.apps.page.write import to_page

    if (data is None) == bool(options["observe"]):
        raise ModelError("Points need both a file and what it counts, as in --data cases.csv --observe I.")
    ranges = pairs((slider for slider in sliders if "=" in slider), "--slider")
    names = [slider.partition("=")[0].strip() for slider in sliders]
    written = to_page(
        model,
        output or f"{as_name(model.name)}_page.html",
        parameters={name: distribution(name, ranges[name]) if name in ranges else None for name in names} or None,
        times=until,
        outputs=list(quantities) or None,
        data=None if data is None else dict(observed_series(data, options)),
    )
    say(f"Wrote {written}", err=True)
