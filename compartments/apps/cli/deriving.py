"""The subcommands that need only the declaration: list, equations, r0, diagram and convert."""

from pathlib import Path

import click

from compartments.apps.cli.arguments import FILE, as_number, pairs, say, say_latex, takes_model, writable
from compartments.display.printing import table
from compartments.io.loading import load_model, shipped
from compartments.model import Model
from compartments.structure.names import as_name

_latex = click.option("--latex", is_flag=True, help="Print LaTeX, to paste into a paper.")


@click.command("list")
def list_models() -> None:
    """List the shipped models."""
    say(table((name, load_model(name).description.partition("\n")[0]) for name in shipped()))


@click.command()
@takes_model
@_latex
def equations(model: Model, latex: bool) -> None:
    """Print the differential equations."""
    if latex:
        say_latex(model.equations().latex())
    else:
        say(model.equations())


@click.command()
@takes_model
@_latex
@click.option("--explain", is_flag=True, help="Print the whole derivation.")
@click.option("--check", "formula", metavar="TEXT", help="Compare your own formula with R0.")
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Fix a compartment of the disease-free state.")
def r0(model: Model, latex: bool, explain: bool, formula: str | None, at: tuple[str, ...]) -> None:
    """Print the basic reproduction number."""
    fixed = {name: as_number(text, f"--at {name}") for name, text in pairs(at, "--at").items()}
    number = model.r0(at=fixed or None)
    result = number.explain() if explain else number
    if latex:
        say_latex(result.latex())
    else:
        say(result)
    if formula is not None:
        say(f"\n{number.check(formula)}")


@click.command()
@takes_model
@click.option("-o", "--output", type=FILE, help="A .svg, .pdf, .png, .tex, .dot or .mmd file.  [default: MODEL.svg]")
@click.option("--labels/--no-labels", default=True, help="Show the rates.")
@click.option("--demography/--no-demography", default=True, help="Show births and deaths.")
def diagram(model: Model, output: Path | None, labels: bool, demography: bool) -> None:
    """Draw the flow diagram."""
    output = output or Path(f"{as_name(model.name)}.svg")
    model.diagram(labels=labels, demography=demography).save(output)
    say(f"Wrote {output}", err=True)


@click.command()
@takes_model
@click.option("-o", "--output", type=FILE, callback=writable(".py", ".xml"), help="A .py file, or .xml for SBML.")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
def convert(model: Model, output: Path | None, force: bool) -> None:
    """Write the model as declarations to edit, or as SBML. Without -o, print the declarations."""
    from compartments.io.declarations import to_python
    from compartments.io.sbml import to_sbml

    if output is None:
        say(to_python(model))
        return
    if output.exists() and not force:
        raise click.ClickException(f"{output} exists, and may hold your edits. Give another name, or add --force.")
    write = to_python if output.suffix.lower() == ".py" else to_sbml
    write(model, output)
    say(f"Wrote {output}", err=True)
