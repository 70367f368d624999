"""The subcommand `control`, and the options that it shares with `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartments.apps.cli.arguments import (
    FILE,
    PICTURES,
    as_number,
    pairs,
    save_plot,
    say,
    say_latex,
    takes_model,
    with_options,
    writable,
)
from compartments.apps.notes import warnings_as_notes
from compartments.errors import ModelError
from compartments.model import Model

if TYPE_CHECKING:
    from compartments.control.optimal_control import OptimalControl

control_options = with_options(
    click.option(
        "--control", "controls", multiple=True, metavar="NAME=LOW:HIGH", help="A parameter to choose over time."
    ),
    click.option("--cost", metavar="FORMULA", help='The cost per unit of time, such as "I + B*u^2".'),
    click.option("--horizon", type=float, metavar="TIME", help="When the plan ends."),
    click.option("--final-cost", metavar="FORMULA", help="A cost of the state at the horizon."),
    click.option("--limit", "limits", multiple=True, metavar="FORMULA=MOST", help="A limit at every time: I=500."),
    click.option("--budget", "budgets", multiple=True, metavar="FORMULA=MOST", help='A limit on a total: "u*S=2500".'),
    click.option("--weight", "weights", multiple=True, metavar="NAME=VALUE", help="A number that the model lacks."),
    click.option("--spending", metavar="FORMULA", help="Money per unit of time. Compares all subsets of the controls."),
    click.option("--cases", metavar="FLOW", help="What the strategies avert.  [default: the flow named cases]"),
)
PLAN_OPTIONS = ("controls", "cost", "horizon", "final_cost", "limits", "budgets", "weights", "spending", "cases")


def make_plan(model: Model, options: dict[str, Any]) -> "OptimalControl":
    """The problem that `control_options` describe."""
    from compartments.control.optimal_control import OptimalControl

    if not options["controls"] or options["cost"] is None or options["horizon"] is None:
        raise ModelError('Optimal control needs all of --control u=0:1, --cost "I + 100*u^2" and --horizon 100.')
    if options["cases"] is not None and options["spending"] is None:
        raise ModelError("--cases is for comparing strategies. Add --spending FORMULA.")
    controls = {}
    for name, text in pairs(options["controls"], "--control").items():
        if text.count(":") != 1:
            raise ModelError(f"The control {name} needs its bounds as LOW:HIGH, such as {name}=0:0.9, not {text!r}.")
        low, high = (as_number(end, f"Each bound of {name}") for end in text.split(":"))
        controls[name] = low, high
    return OptimalControl(
        model,
        controls,
        cost=options["cost"],
        horizon=options["horizon"],
        final_cost=options["final_cost"] or 0,
        limits=_numbers(options["limits"], "--limit"),
        budgets=_numbers(options["budgets"], "--budget"),
        values=_numbers(options["weights"], "--weight"),
    )


def _numbers(arguments: tuple[str, ...], option: str) -> dict[Any, float]:
    """A limit may also be written as I<=500."""
    found = pairs(arguments, option)
    return {key.removesuffix("<").strip(): as_number(text, f"{option} {key}") for key, text in found.items()}


@click.command()
@takes_model
@control_options
@click.option("--conditions", is_flag=True, help="Print Pontryagin's conditions, and do not solve.")
@click.option("--latex", is_flag=True, help="Print the conditions or the table as LaTeX.")
@click.option("-o", "--output", type=FILE, callback=writable(".csv"), help="Write the controls, or the strategies.")
@click.option("--plot", type=FILE, callback=writable(*PICTURES), help="Draw to a .png, .pdf or .svg file.")
def control(
    model: Model, conditions: bool, latex: bool, output: Path | None, plot: Path | None, **options: Any
) -> None:
    """Find the best controls over time, or compare strategies by cost-effectiveness."""
    from compartments.display.tables import write_csv

    plan = make_plan(model, options)
    if conditions:
        if output or plot or options["spending"]:
            raise ModelError("--conditions only prints formulas. Leave it out to use -o, --plot or --spending.")
        return say_latex(plan.conditions().latex()) if latex else say(plan.conditions())
    with warnings_as_notes() as notes:
        if options["spending"] is None:
            best = plan.solve()
            table, draw, document = best.controls, lambda: best.plot(), best.document()
        else:
            strategies = plan.strategies(options["spending"], options["cases"])
            table, draw, document = strategies.table, lambda: strategies.plot(), strategies.document()
    if latex:
        say_latex(document.latex())
        for note in notes:  # the text holds them already
            say(f"Warning: {note}", err=True)
    else:
        say(document.text())
    if output is not None:
        write_csv(table, output)
        say(f"Wrote {output}", err=True)
    if plot is not None:
        save_plot(draw, plot)
    return None
