"""Rewrite the generated parts of the models' pages: python docs/models/generate.py

A part lies between <!-- generated: NAME --> and <!-- end -->, and is what the function NAME below makes of the model.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from compartments import Cumulative, Model, Normal, Peak, PeakTime, Sensitivity, load

FOLDER = Path(__file__).resolve().parent
REGION = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
CLASSICS = ("sir", "seir", "ross_macdonald", "ross_macdonald_delay")
Rows = Iterator[tuple[str, str, str]]


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.{digits}g}".replace("e-0", "e-")


def marked(description: str) -> str:
    return re.sub(r"\(([^()]*assumed[^()]*)\)", r"(**\1**)", description)


def equations(model: Model) -> str:
    return f"```math\n{model.equations().latex()}\n```"


def r0(model: Model) -> str:
    found = model.r0()
    rows = [
        (", ".join(route.populations), route.arrows, number(route.value), _share(route.share)) for route in found.routes
    ]
    return f"```math\n{found.latex()}\n```\n\n{table(('Route', 'Path', 'Once round', 'Share'), rows)}"


def _share(share: float) -> str:
    return "below 0.1%" if share < 0.0005 else f"{share:.1%}"


def parameters(model: Model) -> str:
    rates = [(f"`{p.name}`", number(p.value, 5), p.unit or "", marked(p.description)) for p in model.parameters]
    state = [(f"`{c.name}`", number(c.initial, 5), marked(c.description)) for c in model.compartments]
    return "\n\n".join(
        [
            table(("Parameter", "Value", "Unit", "Meaning"), sorted(rates, key=lambda row: row[0].lower())),
            table(("Compartment", "Initial value", "Meaning"), state),
        ]
    )


def published(model: Model) -> str:
    return table(("Quantity", "Published", "Computed"), PAPERS[model.name](model))


def overview(_: None) -> str:
    def row(model: Model) -> tuple[str, ...]:
        name = f"[`{model.name}`]({model.name}.md)" if model.name in PAPERS else f"`{model.name}`"
        parts = "; ".join(f"{p.name}: {', '.join(c.name for c in p)}" for p in model.populations)
        subject = re.split(r"[:.]", model.description)[0]
        return name, subject, parts, model.time_unit, number(model.r0().value)

    return table(("Name", "Model", "Compartments", "Time unit", "R0"), [row(load(n)) for n in (*CLASSICS, *PAPERS)])


# What each paper prints, beside what its model gives.


def _prcc(model: Model, ranges: dict) -> dict[str, float]:
    return Sensitivity(model, ranges).prcc(50_000, seed=1).table["prcc"].to_dict()


def dengue_gedaref(model: Model) -> Rows:
    yield "R0", "1.245 (1.112 to 1.403)", f"{model.r0().value:.4f}, by construction"
    ranges = {"beta_h": (0.68, 0.7), "beta_v": (0.1, 0.11), "b": (0.4, 0.41)}
    prcc = _prcc(model, ranges | {"gamma_r": (0.21, 0.23), "gamma_d": (0.02, 0.04)})
    for name, value in prcc.items():
        yield f"PRCC of R0 with `{name}`", "positive" if name in ranges else "negative", f"{value:.2f}"
    (endemic,) = model.endemic_equilibria()
    yield "Endemic equilibrium, without `D_h`", "stable if R0 > 1", "stable" if endemic.stable else "unstable"


def vl_kashgar(model: Model) -> Rows:
    found = model.r0()
    yield "R0", "1.76 (1.49 to 1.93)", f"{found.value:.4f}"
    for name, printed in (("beta_3", "6.8549e-6"), ("beta_4", "2.3987e-6")):
        yield f"`{name}` at which R0 = 1", printed, f"{found.threshold(name):.4e}".replace("e-0", "e-")
    spread = {"omega": 0.15, "delta_1": 0.2, "delta_2": 0.2, "gamma": 0.02, "mu_h": 0.0006, "mu_r": 0.005}
    spread |= {"mu_v": 1.28, "beta_1": 1e-8, "beta_2": 2e-17, "beta_3": 1.5e-5, "beta_4": 5e-6}
    prcc = _prcc(model, {name: Normal(model[name].value, sd, low=0) for name, sd in spread.items()})
    for name, printed in (("beta_3", "0.914"), ("beta_4", "0.906"), ("delta_2", "-0.247"), ("mu_v", "-0.233")):
        yield f"PRCC of R0 with `{name}`", printed, f"{prcc.pop(name):.2f}"
    yield "Largest size of the other seven PRCCs", "0.007", f"{max(map(abs, prcc.values())):.2f}"
    runs = [model.with_values(beta_3=f"{factor} * beta_3").simulate(40) for factor in (0.5, 1, 2, 4)]
    heights = " → ".join(f"{run[Peak('I_h')]:,.0f}" for run in runs)
    yield "Peak of `I_h`, for `beta_3` × 0.5, 1, 2, 4", "rises", heights
    yield "Year of that peak", "comes sooner", " → ".join(f"{run[PeakTime('I_h')]:.1f}" for run in runs)


def vl_gedaref(model: Model) -> Rows:
    def detected(variant: Model) -> str:
        return f"{variant.simulate([0, 22], rtol=1e-8)[Cumulative('cases')].iloc[-1]:,.0f}"

    yield "R0", "not printed", number(model.r0().value)
    yield "Detected cases in 22 years", "Figure 6", detected(model)
    size = {population.name: sum(c.initial for c in population) for population in model.populations}
    ecosystem = model.with_values(
        {"S_h": 990_000, "E_h": 0, "I_d": 0, "I_u": 10_000, "P_h": 0, "R_h": 0}
        | {"S_r": 495_000, "I_r": 5000, "S_v": 1_980_000, "I_v": 20_000},
        lambda_h=model["lambda_h"].value * 1e6 / size["humans"],
        lambda_r=model["lambda_r"].value * 5e5 / size["reservoir"],
        lambda_v=model["lambda_v"].value * 2e6 / size["sandflies"],
    )
    for name, printed in (("epsilon", "rise"), ("alpha_h", "fall"), ("alpha_v", "fall"), ("alpha_r", "change little")):
        cases = [detected(ecosystem.with_values({name: value})) for value in (0.1, 0.3, 0.5, 0.7, 0.9)]
        yield f"Detected cases as `{name}` rises", printed, " → ".join(cases)


def vl_south_sudan(model: Model) -> Rows:
    yield "R0", "not printed; formula (16) gives 3.081e-4", f"{model.r0().value:.3e}".replace("e-0", "e-")
    for alpha, name, printed in (("α₁", "b_1", "3e-5"), ("α₂", "b_2", "0.025")):
        yield f"{alpha} = `a·{name}`", printed, number(model["a"].value * model[name].value)
    for name, values, printed in (("a", (0.25, 0.55, 0.75), "rises"), ("sigma", (0.015, 0.045, 0.075), "falls")):
        exposed = [f"{model.with_values({name: value}).simulate(30)['E'].iloc[-1]:.2f}" for value in values]
        yield f"`E` at day 30, for `{name}` = {', '.join(map(str, values))}", printed, " → ".join(exposed)


PAPERS = {paper.__name__: paper for paper in (dengue_gedaref, vl_kashgar, vl_gedaref, vl_south_sudan)}
PARTS = {part.__name__: part for part in (equations, r0, parameters, published, overview)}


def refreshed(name: str) -> str:
    """The page's text, with each generated part made anew."""
    model = load(name) if name in PAPERS else None
    text = (FOLDER / f"{name}.md").read_text(encoding="utf-8")
    return REGION.sub(lambda region: f"{region[1]}\n{PARTS[region[2]](model)}\n\n{region[3]}", text)


def main() -> None:
    for name in ("index", *PAPERS):
        (FOLDER / f"{name}.md").write_text(refreshed(name), encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
