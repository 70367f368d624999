import runpy
import subprocess
import sys
from enum import Enum

import numpy as np
import pytest
import sympy

from compartments import (
    Birth,
    Compartment,
    CompartmentsError,
    Derived,
    Flow,
    Infection,
    Interpolated,
    Model,
    Parameter,
    Population,
    Pulse,
    Seasonal,
    Steps,
    load,
    time,
    to_sbml,
    to_script,
)
from compartments.io.loading import shipped
from compartments.structure.functions import FUNCTIONS
from compartments.structure.system import Structure

SIR = load("sir")


def scheduled():
    share = Parameter("share", Steps({0: 0.1, 20: 0.4}))
    flows = [Pulse("S", "R", fraction=share, times=[0, 20, 33.5]), Pulse("R", fraction=0.5, times=[20])]
    flows += [Flow("R", "S", rate=Parameter("waning", Seasonal(0.02, 0.5, 30, 4)))]
    flows += [Birth("S", flux=sympy.Piecewise((500, (time > Parameter("opens", 80)) & (time < 80.1)), (0, True)))]
    brief = Steps({0: 0.3, 50: 9, 50.2: Parameter("later", 0.2)})
    return SIR.extend(flows=flows).with_values(
        beta=brief, gamma=Interpolated({10: 0.1, 40: 0.2}), I=Derived("seeds", 10 * Parameter("later", 0.2))
    )


def call_of(row, x, k):
    """A row of the table of functions, applied within its domain to an x that runs from -1 to 2.5."""
    arguments = {
        sympy.tan: [x / 4],
        sympy.log: [x + 2],
        sympy.Min: [x, k, 2],
        sympy.Max: [x, k],
        sympy.Mod: [x, 0.9],
        sympy.Piecewise: [(1, sympy.Not((x < 0) | (x > k)) & sympy.Ne(k, 2)), (2, x >= 2), (0, True)],
    }
    return row.sympy_class(*arguments.get(row.sympy_class, [x]))


def every_function():
    X, k = Compartment("X", 1), Parameter("k", 0.7)
    x = k * time / 20 - 1
    parts = [call_of(row, x, k) for row in FUNCTIONS]
    assert all(part.has(row.sympy_class) for part, row in zip(parts, FUNCTIONS, strict=True))
    parts += [sympy.pi, sympy.Mod(x, -0.9)]
    parts += [sympy.sqrt(X), X ** -sympy.Rational(1, 3), k**x, sympy.E / (1 + X) ** 2, 1e-20 * X, -(k - x) * x**2 / 3]
    places = [Compartment(f"Y_{j}", 200) for j in range(len(parts))]
    flows = [Birth(place, flux=part) for place, part in zip(places, parts, strict=True)]
    return Model("functions", [Population("all", [X, *places])], [Birth(X, flux=0.1), *flows])


def awkward_names():
    S, I = Compartment("t", 99, 'say """\x00 <b>&\nimport os'), Compartment("λ", 1, infected=True)
    empty = Population("pi", [Compartment("np", 0), Compartment("人", 0, infected=True)])
    rates = [Parameter(name, 0.1 + j / 50) for j, name in enumerate(("lambda", "β", "beta", "pi", "time", "max", "y"))]
    group = Population("all <of> us", [S, I], total="ratio")
    force = Derived("derivatives", sum(rates) * I / group.total + empty.compartments[1] / empty.total)
    flows = [Infection(S, I, rate=force / 5, name="a\nb"), Flow(I, S, rate=sympy.Max(*rates[:2]))]
    return Model('1 "odd"\nname\\', [group, empty], flows, time_unit="moon's\n", description="x\ry\n\nraise <p>")


def shared_sums():
    """Derived quantities that several flows use, first inside a guarded division or a branch."""
    alarm = Derived("alarm", SIR["I"] / 10_000)
    flows = [Flow("S", "R", rate=sympy.Piecewise((alarm, time > 20), (0, True))), Flow("R", "S", rate=alarm)]
    return SIR.extend(flows=flows).stratify("town", ["a", "b"], shares=[0.3, 0.7])


MODELS = {name: lambda name=name: load(name) for name in shipped() if name != "ross_macdonald_delay"}
MODELS |= {make.__name__: make for make in (scheduled, every_function, awkward_names, shared_sums)}
MODELS["stratified"] = lambda: SIR.in_stages("I", 2).stratify("age", ["a", "b"], mixing=[[2, 1], [1, 3]], moves=[0.1])


def ours(model):
    times = np.linspace(0, 100 if model.time_unit != "year" else 10, 11)
    run = model.simulate(times, rtol=1e-10)
    return times, np.array([run[compartment] for compartment in model.compartments]).T


@pytest.mark.parametrize("name", MODELS)
def test_sbml_is_valid_and_roadrunner_agrees(name, tmp_path):
    libsbml, roadrunner = pytest.importorskip("libsbml"), pytest.importorskip("roadrunner")
    model = MODELS[name]()
    text = to_sbml(model, tmp_path / "model.xml")
    assert (tmp_path / "model.xml").read_text(encoding="utf-8") == text
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    problems = [document.getError(k) for k in range(document.getNumErrors())]
    assert [p.getMessage() for p in problems if p.isError() or p.isFatal() or "unit" not in p.getMessage()] == []
    assert document.getLevel() == 3
    assert [s.getName() for s in document.getModel().getListOfSpecies()] == [c.name for c in model.compartments]
    times, expected = ours(model)
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-12
    runner.timeCourseSelections = [species.getId() for species in document.getModel().getListOfSpecies()]
    np.testing.assert_allclose(runner.simulate(0, times[-1], len(times)), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_script_agrees(name, tmp_path):
    model = MODELS[name]()
    text = to_script(model, tmp_path / "script.py")
    imports = {line.split()[1] for line in text.splitlines() if line.startswith(("import", "from"))}
    assert imports == {"sys", "collections.abc", "numpy", "scipy.integrate"}
    times, expected = ours(model)
    result = runpy.run_path(str(tmp_path / "script.py"))["simulate"](times)
    assert list(result) == [compartment.name for compartment in model.compartments]
    np.testing.assert_allclose(np.array(list(result.values())).T, expected, rtol=1e-6, atol=1e-8)


def test_script_runs_by_itself(tmp_path):
    text = to_script(SIR.with_values(beta=0.5), tmp_path / "script.py")
    assert "beta = 0.5  # transmission rate (assumed) [1/day]" in text
    done = subprocess.run([sys.executable, "script.py", "20"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert f"R = {SIR.with_values(beta=0.5).simulate(20)['R'].iloc[-1]:.6g}" in done.stdout


def test_what_cannot_be_exported_is_named(tmp_path, monkeypatch):
    with pytest.raises(CompartmentsError, match="A script needs a value for beta"):
        to_script(SIR.with_values(beta=None))
    with pytest.raises(CompartmentsError, match="folder that exists"):
        to_script(SIR, tmp_path / "absent" / "sir.py")
    with pytest.raises(CompartmentsError, match=r"to_sbml takes a Model.*load\(name\)"):
        to_sbml("sir")
    pytest.importorskip("libsbml")
    with pytest.raises(CompartmentsError, match=r"Pulse\(S, R\) acts at time -1, which SBML cannot hold"):
        to_sbml(SIR.extend(flows=[Pulse("S", "R", fraction=0.1, times=[-1])]))
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(CompartmentsError, match=r"pip install.*\[sbml\]"):
        to_sbml(SIR)


@pytest.mark.parametrize("export", [to_script, to_sbml, Model.equations])
def test_a_feature_that_an_export_does_not_know_is_refused(export, monkeypatch):
    unknown = Enum("Feature", {"DELAYS": "delays"}).DELAYS
    monkeypatch.setattr(Structure, "features", property(lambda _: {unknown: ["the delay"]}))
    with pytest.raises(CompartmentsError, match="takes no account of delays"):
        export(SIR)


def test_script_does_not_step_over_a_brief_smooth_rise(tmp_path):
    to_script(SIR.with_values(I=0).extend(flows=[Birth("S", flux=sympy.exp(-((time - 900) ** 2)))]), tmp_path / "s.py")
    run = runpy.run_path(str(tmp_path / "s.py"))["simulate"]([0, 3650])
    assert run["S"][1] - run["S"][0] == pytest.approx(np.sqrt(np.pi), rel=1e-5)
