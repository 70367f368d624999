"""`compartments fit`, and the options with which `report` makes a fit too."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartments.apps.cli.arguments import (
    as_number,
    delay,
    distribution,
    pairs,
    save_plot,
    say,
    seed_option,
    takes_model,
    with_options,
)
from compartments.apps.notes import warnings_as_notes
from compartments.errors import DataError, ModelError, listed
from compartments.io.loading import load_cases, shipped
from compartments.model import Model
from compartments.structure.distributions import Exponential
from compartments.structure.names import as_name

if TYPE_CHECKING:
    import pandas as pd

    from compartments import BestFit, Fitter, Posterior

_SAMPLERS = ("emcee", "metropolis", "nuts")
# What each noise model calls its scale.
_SCALES = {
    "poisson": None,
    "negative-binomial": "dispersion",
    "binomial": None,
    "gaussian": None,
    "log-gaussian": "log_sd",
}
_READING = {
    "time": click.option("--time", multiple=True, metavar="COLUMN", help="The column of times. Repeat for year, week."),
    "value": click.option("--value", metavar="COLUMN", help="The column of counts."),
    "where": click.option("--where", multiple=True, metavar="[COLUMN=]TEXT", help="Keep only these rows."),
    "sheet": click.option("--sheet", help="The sheet of a workbook."),
    "blank": click.option("--blank", type=click.Choice(["missing", "zero"]), help="What an empty cell means."),
    "missing": click.option("--missing", multiple=True, metavar="TEXT", help="A mark for a missing count."),
    "repeated": click.option("--repeated", type=click.Choice(["sum", "first", "last"]), help="For rows of one time."),
    "decimal": click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    "date_order": click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"])),
    "weeks": click.option("--weeks", type=click.Choice(["iso", "cdc"]), help="How weeks are numbered."),
    "year": click.option("--year", type=int, help="The year of the first row, if the times have none."),
    "time_as": click.option("--time-as", metavar="KIND", help="numbers, dates, weeks, months or years."),
    "encoding": click.option("--encoding", help="The code page of a text file, such as cp1256."),
    "sum_to": click.option("--sum-to", type=click.Choice(["months", "quarters", "years"]), help="Add the counts up."),
    "count": click.option("--count", is_flag=True, help="Count the rows of a line list."),
}
_observe = click.option(
    "--observe",
    multiple=True,
    metavar="QUANTITY[=COLUMN]",
    help='What the data count: I, or "Incidence(cases)". Repeat it, with columns, for several series.',
)
data_options = with_options(_observe, *_READING.values())
fit_options = with_options(
    _observe,
    click.option(
        "--estimate",
        multiple=True,
        metavar="NAME=RANGE",
        help='A value to fit: beta=0:5, or "beta=Normal(2, 1, low=0)". Repeat it for each.',
    ),
    click.option("--start", metavar="WHEN", help="When the initial values hold: a time, or a date as 1978-01-21."),
    click.option("--noise", type=click.Choice(list(_SCALES)), default="poisson", show_default=True),
    click.option("--trials", metavar="COLUMN", help="For binomial noise, how many were tested: a column, or a number."),
    click.option("--sd", metavar="COLUMN", help="For gaussian noise, each row's sd: a column, or a number."),
    click.option("--delay", default="0", help='From event to report: a number, a name to fit, or "Gamma(4, 4/mean)".'),
    click.option("--reporting", default="1", metavar="SHARE", help="The share reported: a number, or a name to fit."),
    click.option(
        "--method",
        type=click.Choice(["likelihood", "nelder-mead", "mode", *_SAMPLERS]),
        default="likelihood",
        show_default=True,
        help="Maximise the likelihood (least squares with gaussian noise) or the posterior, or sample it.",
    ),
    click.option("--draws", type=int, help="Iterations of each chain after the warm-up."),
    click.option("--warmup", type=int),
    click.option("--chains", type=int),
    click.option("--thin", type=int, default=1),
    *_READING.values(),
)


@click.command()
@takes_model
@click.argument("data")
@fit_options
@click.option("--forecast", metavar="WHEN", help="Forecast to this time or date.")
@click.option("--profile", is_flag=True, help="Add profile-likelihood intervals to a best fit.")
@click.option("--identifiability", is_flag=True, help="Say which combinations of values the data determine.")
@seed_option
@click.option(
    "-o", "--output", type=click.Path(file_okay=False, path_type=Path), help="A folder.  [default: MODEL_fit]"
)
def fit(
    model: Model,
    data: str,
    forecast: str | None,
    profile: bool,
    identifiability: bool,
    seed: int,
    output: Path | None,
    **options: Any,
) -> None:
    """Fit a model to a file of cases, and write the result, its summary and plots.

    \b
    compartments fit sir boarding_school --set S=762 --start 1978-01-21
        --observe I --estimate beta=0:5 --estimate gamma=0:2 --noise gaussian
    """
    from compartments import BestFit, Posterior
    from compartments.display.tables import write_csv

    sampled = options["method"] in _SAMPLERS
    if profile and sampled:
        raise ModelError("--profile goes with a best fit. A sampler's summary has its own intervals, so leave it out.")
    fitter = make_fitter(model, data, options)
    output = output or Path(f"{as_name(model.name)}_fit")
    output.mkdir(parents=True, exist_ok=True)
    result = run_fitter(fitter, seed, options)
    say(result)
    say(f"Wrote {result.save(output / 'result.zip')}", err=True)
    if any("NegativeBinomial" in note for note in result.notes):
        say("Here NegativeBinomial is --noise negative-binomial.")
    tables = {"summary": result.summary()}
    plots: dict[str, Callable[[], object]] = {"fit": result.plot, "residuals": result.plot_residuals}
    if isinstance(result, Posterior):
        tables["draws"] = result.draws
        plots |= {"trace": result.plot_trace, "pairs": result.plot_pairs}
    for name, frame in tables.items():
        write_csv(frame, output / f"{name}.csv")
        say(f"Wrote {output / name}.csv", err=True)
    for name, draw in plots.items():
        save_plot(draw, output / f"{name}.png")
    if forecast is not None:
        ahead = result.forecast(_time_or_date(forecast), seed=seed)
        write_csv(ahead.summary(), output / "forecast.csv")
        save_plot(ahead.plot, output / "forecast.png")
    unwritten = [] if sampled else ["draws.csv", "trace.png", "pairs.png"]
    if forecast is None:
        unwritten += ["forecast.csv", "forecast.png"]
    if stale := [name for name in unwritten if (output / name).exists()]:
        say(f"Note: {output} still holds {listed(stale)} from an earlier fit. Use -o to keep fits apart.", err=True)
    if profile and isinstance(result, BestFit):
        for name in result.values:
            say(result.profile(name))
    if identifiability:
        say(fitter.identifiability())


def make_fitter(model: Model, data: str, options: dict[str, Any]) -> Fitter:
    """The Fitter that `fit_options` describe."""
    from compartments.fitting import noise as noises
    from compartments.fitting.fitter import Fitter
    from compartments.fitting.observation import Observation

    if not options["observe"]:
        named = [f'"Incidence({flow.name})"' for flow in model.flows if flow.name][:1]
        choices = [*named, *(c.name for c in model.compartments if c.infected)][:2] or [model.compartments[0].name]
        raise ModelError(f"Say what the data count, such as --observe {' or --observe '.join(choices)}.")
    if not options["estimate"]:
        example = next((p.name for p in model.parameters), "NAME")
        raise ModelError(f"Say what to fit and within what range, such as --estimate {example}=0:5.")
    estimate = {name: distribution(name, text) for name, text in pairs(options["estimate"], "--estimate").items()}
    for flag, owner in {"trials": "binomial", "sd": "gaussian"}.items():
        if options[flag] is not None and options["noise"] != owner:
            raise ModelError(f"--{flag} goes with --noise {owner}.")
    scale = _SCALES[options["noise"]]
    if scale is not None and scale not in model:
        estimate.setdefault(scale, Exponential(1))
    kind = getattr(noises, options["noise"].title().replace("-", ""))
    given = _given_scale(data, options) if scale is None else scale
    noise = kind() if given is None else kind(given)
    reporting = options["reporting"]
    if reporting[:1] in "0123456789.":
        reporting = as_number(reporting, "--reporting")
    observations = [
        Observation(quantity, cases, noise=noise, reporting=reporting, delay=delay(options["delay"]))
        for quantity, cases in observed_series(data, options)
    ]
    return Fitter(model, observations, estimate=estimate, start=_time_or_date(options["start"]))


def observed_series(data: str, options: dict[str, Any]) -> list[tuple[str, pd.Series]]:
    """Each quantity that --observe names, with its series from the file."""
    found = []
    for entry in options["observe"]:
        quantity, _, column = entry.partition("=")
        if len(options["observe"]) > 1 and not column:
            raise ModelError(f"With several series, say which column each is in: --observe {quantity}=COLUMN.")
        found.append((quantity.strip(), _cases(data, options | {"value": column or options["value"]})))
    return found


def _given_scale(data: str, options: dict[str, Any]) -> float | pd.Series | None:
    """The trials or the sd, from a number or a column of the data's file."""
    if options["noise"] == "binomial" and options["trials"] is None:
        raise ModelError("--noise binomial needs --trials, the number tested or the column that holds it.")
    text = options["trials"] or options["sd"]
    if text is None:
        return None
    if options["sd"] and (options["sum_to"] or options["repeated"] == "sum"):
        raise ModelError("--sd cannot go with rows that are added up, since their sds do not add.")
    try:
        return float(text)
    except ValueError:
        if data in shipped(".csv"):
            raise ModelError(f"{data} has no column {text!r}. Give a number.") from None
        return _cases(data, options | {"value": text})


def run_fitter(fitter: Fitter, seed: int, options: dict[str, Any]) -> BestFit | Posterior:
    """The result of the method that `fit_options` choose."""
    method = options["method"]
    with warnings_as_notes():  # the result prints its own warnings
        if method in _SAMPLERS:
            return fitter.sample(method, seed=seed, **{k: options[k] for k in ("draws", "warmup", "chains", "thin")})
        return fitter.optimize(method if method == "nelder-mead" else "auto", prior=method == "mode", seed=seed)


def _cases(data: str, options: dict[str, Any]) -> pd.Series:
    from compartments.io.cases.read import read_cases

    if data in shipped(".csv"):
        return load_cases(data)
    reading = {key: options[key] for key in _READING if options[key] not in (None, ())}
    picks = [entry.partition("=") for entry in reading.get("where", ())]
    if any(sign for _, sign, _ in picks):
        if not all(sign for _, sign, _ in picks):
            raise ModelError("Give every --where as COLUMN=TEXT, or none.")
        reading["where"] = {column: [text for c, _, text in picks if c == column] for column, _, _ in picks}
    try:
        return read_cases(data, **reading)
    except DataError as error:
        mentioned = [f"{key}= is --{key.replace('_', '-')}" for key in _READING if f"{key}=" in str(error)]
        raise DataError(f"{error}\nHere {', '.join(mentioned)}." if mentioned else str(error)) from None


def _time_or_date(text: str | None) -> float | str | None:
    """A number if the text is one, or else the text, which may be a date."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
