"""Reference models, random models and real data for the tests and the benchmarks."""

import json
import random
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pytest
import sympy

import compartments as cm
from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population, to_script
from compartments.structure.parsing import parse

ROOT = Path(__file__).resolve().parents[1]
_FILES = {path.stem: path for path in sorted((ROOT / "tests" / "reference").glob("*/*.json"))}
HARD_REFERENCES = [name for name, path in _FILES.items() if path.parent.name == "r0_hard"]
CONTROL_PROBLEMS = [name for name, path in _FILES.items() if path.parent.name == "control"]
REFERENCES = [name for name, path in _FILES.items() if path.parent.name in ("papers", "r0")]
PAPERS = [name for name, path in _FILES.items() if path.parent.name == "papers"]


def shared_data(name):
    """The path of a real data file. They may not be copied here, so the test skips where they are absent."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.is_file():
        pytest.skip(f"{name} is not part of the project, and ../shared/data does not hold it")
    return path


@cache
def reference(name):
    """The contents of a reference file. tests/reference/r0/README.md gives the format."""
    return json.loads(_FILES[name].read_text(encoding="utf-8"))


def reference_model(name):
    """A new model, declared from a reference file with every flow as a flux."""
    spec = reference(name)
    names = {key: Parameter(key, value) for key, value in spec["parameters"].items()}
    names |= {key: Compartment(key, v, infected=key in spec["infected"]) for key, v in spec["initial"].items()}
    populations = [
        Population(p["name"], [names[key] for key in p["compartments"]], total=p["total"]) for p in spec["populations"]
    ]
    names |= {population.total.name: population.total for population in populations}

    def flow(entry):
        source, target = names.get(entry["from"]), names.get(entry["to"])
        given = {"flux": parse(entry["rate"], names.__getitem__)}
        given["name"] = "cases" if entry["rate"] == spec.get("cases") else None
        if entry["new_infection"]:
            return Infection(source, target, **given)
        if source is None:
            return Birth(target, **given)
        return Death(source, **given) if target is None else Flow(source, target, **given)

    return Model(name, populations, map(flow, spec["flows"]), time_unit=spec.get("time_unit", "day"))


def reference_plan(name, **changes):
    """The optimal control problem of a reference file. tests/reference/control/README.md gives the format."""
    spec = reference(name)
    arguments = {
        "cost": spec["running_cost"],
        "horizon": spec["horizon"],
        "final_cost": spec.get("terminal_cost", 0),
        "limits": {limit["expression"]: limit["max"] for limit in spec.get("path_limits", [])},
        "budgets": {budget["integrand"]: budget["max"] for budget in spec.get("budgets", [])},
        "values": spec["parameters"],
    }
    return cm.OptimalControl(reference_model(name), spec["controls"], **arguments | changes)


def exported_script(model):
    """The names that a model's exported script defines."""
    names = {"__name__": "exported"}
    exec(to_script(model), names)  # noqa: S102
    return names


def run_page(model, settings, **options):
    """What the model's page gives in Node for each list of sliders' values: the run and R0, or why there is none."""
    if shutil.which("node") is None:
        pytest.skip("Node is not installed")
    # The diagram and the mathematics take most of the time, and no script reads them.
    with TemporaryDirectory() as folder, patch("compartments.apps.page.write._documents", return_value={}):
        text = cm.to_page(model, Path(folder) / "page.html", **options).read_text(encoding="utf-8")
    ending = f"""
        const outcomes = (values) => [simulate, reproductionNumber].map((compute) => attempt(() => compute(values)));
        console.log(JSON.stringify({json.dumps(settings)}.map(outcomes)));"""
    script = "".join(re.findall(r"<script>(.*?)</script>", text, re.DOTALL)) + ending
    printed = subprocess.run(["node"], input=script, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    return [[each.get("reason") or np.array(each["result"], float) for each in pair] for pair in json.loads(printed)]


def formula(text):
    """A reference file's formula, in plain SymPy symbols."""
    return parse(text, sympy.Symbol)


def evaluate(expression, values):
    """An expression's value, with its symbols given by name."""
    return float(expression.xreplace({s: sympy.Float(values[s.name], 30) for s in expression.free_symbols}))


def random_model(seed):
    """A synthetic model of one vector and one to three hosts, with varied stages and demography."""
    rng = random.Random(seed)

    def parameter(name, low, high):
        return Parameter(name, low * (high / low) ** rng.random())

    def species(tag, size, lifespan):
        S = Compartment(f"S_{tag}", size * rng.uniform(0.7, 1))
        stages = ["E"] * (rng.random() < 0.5) + ["I"]
        infected = [Compartment(f"{stage}_{tag}", rng.randint(1, 5), infected=True) for stage in stages]
        immune = [Compartment(f"R_{tag}")] * (tag != "v" and rng.random() < 0.5)
        group = Population(f"species {tag}", [S, *infected, *immune], total=f"N_{tag}")
        mu = parameter(f"mu_{tag}", 0.5 / lifespan, 2 / lifespan)
        flows = []
        if len(infected) == 2:
            flows.append(Flow(*infected, rate=parameter(f"sigma_{tag}", 0.05, 0.5)))
        if tag != "v":
            flows.append(Flow(infected[-1], (immune or [S])[0], rate=parameter(f"gamma_{tag}", 0.02, 0.3)))
        births = rng.choice(["balanced", "constant", "logistic"])
        if births == "balanced":
            flows += [Birth(S, flux=mu * group.total), Death(group, rate=mu)]
        elif births == "constant":
            flows += [Birth(S, flux=Parameter(f"Lambda_{tag}", size * mu.value)), Death(group, rate=mu)]
        else:
            r, K = Parameter(f"r_{tag}", 2 * mu.value), Parameter(f"K_{tag}", size)
            flows += [Birth(S, flux=(mu + r) * group.total), Death(group, rate=mu + r * group.total / K)]
        return group, S, infected, flows

    vector, S_v, infected_v, flows = species("v", rng.uniform(2000, 9000), 15)
    populations, force = [vector], 0
    for tag in "hdc"[: rng.randint(1, 3)]:
        host, S, infected, own = species(tag, rng.uniform(300, 3000), 400)
        rate = parameter(f"b_{tag}", 0.005, 0.2) * infected_v[-1] / host.total
        flows += [*own, Infection(S, infected[0], rate=rate, name="cases")]
        if rng.random() < 0.3:
            flows.append(Infection(S, infected[0], rate=parameter(f"d_{tag}", 0.005, 0.1) * infected[-1] / host.total))
        force += parameter(f"c_{tag}", 0.005, 0.2) * infected[-1] / host.total
        populations.append(host)
    return Model(f"random {seed}", populations, [*flows, Infection(S_v, infected_v[0], rate=force)])
