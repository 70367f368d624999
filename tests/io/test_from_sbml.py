"""SBML that is written here, against libRoadRunner, and what is refused."""

import re

import numpy as np
import pytest

from compartments import CompartmentsWarning, Incidence, Pulse, Seasonal, Steps, from_sbml, load, to_sbml
from compartments.errors import ModelError

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")


class Sir:
    """An SIR model in SBML, to which a test adds."""

    def __init__(self, level=3, size=1):
        self.document = libsbml.SBMLDocument(level, 4 if level == 2 else 2)
        self.model = self.document.createModel()
        self.add("Compartment", Id="town", Size=size, Constant=True, SpatialDimensions=3)
        for name, start in {"S": 990, "I": 10, "R": 0}.items():
            self.species(name, start)
        self.parameter("beta", 0.0005)
        self.reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "town * beta * S * I")
        self.reaction("recovery", {"I": 1}, {"R": 1}, "town * k * I", k=0.1)

    def add(self, kind, formula=None, to=None, **fields):
        element = getattr(to or self.model, f"create{kind}")()
        for name, value in fields.items():
            getattr(element, f"set{name}")(value)
        if formula is not None:
            element.setMath(libsbml.parseL3Formula(formula))
        return element

    def species(self, name, start, **fields):
        usual = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        return self.add("Species", Id=name, Compartment="town", InitialConcentration=start, **usual | fields)

    def parameter(self, name, value):
        self.add("Parameter", Id=name, Value=value, Constant=False)

    def reaction(self, name, reactants, products, rate, **local):
        reaction = self.add("Reaction", Id=name, Reversible=False)
        for kind, side in (("Reactant", reactants), ("Product", products)):
            for species, count in side.items():
                self.add(kind, to=reaction, Species=species, Stoichiometry=count, Constant=True)
        law = self.add("KineticLaw", rate, reaction)
        for key, value in local.items():
            self.add("LocalParameter" if self.model.getLevel() == 3 else "Parameter", to=law, Id=key, Value=value)
        return reaction

    def event(self, trigger, delay=None, late=False, **assignments):
        event = self.add("Event", UseValuesFromTriggerTime=not late)
        self.add("Trigger", trigger, event, InitialValue=False, Persistent=not late)
        if delay is not None:
            self.add("Delay", delay, event)
        for variable, formula in assignments.items():
            self.add("EventAssignment", formula, event, Variable=variable)

    def rule(self, name, formula):
        self.parameter(name, 0)
        self.add("AssignmentRule", formula, Variable=name)

    def save(self, folder):
        libsbml.writeSBMLToFile(self.document, str(folder / "model.xml"))
        return folder / "model.xml"


def functions_and_rules(sir):
    sir.add("FunctionDefinition", "lambda(x, beta, x / (1 + beta * x))", Id="saturated")
    sir.rule("N", "S + I + R")
    sir.rule("care", "piecewise(0.2, I < 50 && time > 3, 0.05) * log10(100) * root(3, 8) / 4")
    sir.reaction("treatment", {"I": 1}, {"R": 1}, "town * care * saturated(I, 0.01) * S / N")
    sir.reaction("waning", {"R": 1}, {"S": 1}, "k * R + recovery / 10", k=0.02)


def boundary_species_and_rate_rules(sir):
    sir.species("source", 5, BoundaryCondition=True)
    sir.reaction("births", {"source": 1}, {"S": 2}, "0.3 * source")
    sir.parameter("fear", 0.1)
    sir.add("RateRule", "I / 1000 - fear / 5", Variable="fear")
    sir.reaction("hiding", {"S": 1}, {"R": 1}, "town * fear * S / 20")


def amounts_and_initial_assignments(sir):
    sir.species("_dead", 2, HasOnlySubstanceUnits=True)
    sir.parameter("size", 0)
    sir.parameter("seeds", 4)
    sir.add("InitialAssignment", "2 * seeds", Symbol="I")
    sir.add("InitialAssignment", "S + I + _dead", Symbol="size")
    sir.reaction("death", {"I": 1}, {"_dead": 1}, "20 * I / size + I * _dead / 9000")


def steps(sir):
    sir.parameter("lockdown", 8)
    sir.event("time > lockdown", beta="beta / 2")
    sir.event("time >= 12 && time < 13", delay="2.5", beta="3 * beta")
    sir.event("time >= 0", beta="0.0006")
    sir.parameter("peak", 0)
    sir.event("I > 20", peak="time")


def pulses(sir):
    sir.event("time >= 5.5", S="0.6 * S", R="0.5 * R + 0.3 * S")
    sir.event("time >= 9.5", R="0", S="S + R")
    sir.event("time >= 12.5", I="0.5 * I + 7")


@pytest.mark.parametrize(("level", "size"), [(2, 1), (3, 2.5)])
@pytest.mark.parametrize(
    "add", [functions_and_rules, boundary_species_and_rate_rules, amounts_and_initial_assignments, steps, pulses]
)
def test_runs_agree_with_libroadrunner(add, level, size, tmp_path):
    sir = Sir(level, size)
    add(sir)
    runner = roadrunner.RoadRunner(str(sir.save(tmp_path)))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-11
    expected = runner.simulate(0, 30, 31, ["[S]", "[I]", "[R]"])
    run = from_sbml(sir.save(tmp_path)).simulate(range(31), rtol=1e-9)
    np.testing.assert_allclose(np.column_stack([run[name] for name in "SIR"]), expected, rtol=1e-6, atol=1e-6)


def test_a_constant_that_stays_in_the_model_still_decides_its_condition(tmp_path):
    sir = Sir()
    sir.parameter("flag", 1)
    sir.reaction("care", {"I": 1}, {"R": 1}, "I * piecewise(0.4, beta > 0.001, 0) * piecewise(1, flag == 1, 0)")
    model = from_sbml(sir.save(tmp_path))
    assert "flag" not in model
    assert [model.with_values(beta=beta).r0().value for beta in (0.0005, 0.002)] == pytest.approx([5, 4])


def test_the_guess_can_be_overruled(tmp_path, capsys):
    path = Sir().save(tmp_path)
    assert [c.name for c in from_sbml(path).compartments if c.infected] == ["I"]
    assert "infected: I" in capsys.readouterr().err
    assert [c.name for c in from_sbml(path, infected=["I", "R"]).compartments if c.infected] == ["I", "R"]


def test_a_malformed_number_is_not_replaced_by_a_default(tmp_path):
    path = Sir(size=2.5).save(tmp_path)
    path.write_text(path.read_text().replace('size="2.5"', 'size="2,5"'))
    with pytest.raises(ModelError, match="not valid SBML at line"):
        from_sbml(path)


def test_a_total_that_starts_apart_from_its_compartments_is_pointed_out(tmp_path):
    sir = Sir()
    sir.parameter("N", 2000)
    sir.add("RateRule", "-0.1 * I", Variable="N")
    sir.reaction("death", {"I": 1}, {}, "0.1 * I")
    sir.reaction("contact", {"S": 1}, {"I": 1}, "S * I / N")
    with pytest.warns(CompartmentsWarning, match="2000, but its compartments start with 1000"):
        from_sbml(sir.save(tmp_path))


def using(formula):
    return lambda sir: sir.reaction("extra", {"R": 1}, {"S": 1}, formula)


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda sir: sir.add("AlgebraicRule", "S + I + R - 1000"), "algebraic rule"),
        (lambda sir: sir.event("I > 100", beta="0"), "the state triggers"),
        (lambda sir: sir.event("sin(time) > 0", beta="0"), "not at a fixed time"),
        (lambda sir: sir.event("time > 3", beta="1 / I"), "remembers the state"),
        (lambda sir: sir.event("time > 3", I="S * I"), "more than move shares"),
        (lambda sir: [sir.event("time > 3", beta=value) for value in "01"], "order matters"),
        (lambda sir: [sir.event("time > 3", late=True, R="R + S"), sir.event("time > 3", S="0")], "order matters"),
        (lambda sir: sir.event("time == 3", delay="2", late=True, beta="0"), "can be cancelled"),
        (lambda sir: sir.add("RateRule", "1", Variable="S"), "a rule and reactions"),
        (lambda sir: sir.add("RateRule", "1", Variable="town"), "size changes"),
        (lambda sir: sir.add("Reaction", Id="empty").createProduct().setSpecies("S"), "stoichiometry|kinetic law"),
        (using("delay(I, 3)"), "function delay"),
        (using("factorial(I)"), "function factorial"),
        (using("missing * R"), "uses missing"),
        (using("R * 9^9^9^9"), "no value"),
        (lambda sir: [sir.rule("a", "b"), sir.rule("b", "a"), using("a * R")(sir)], "circle"),
        (lambda sir: [sir.add("FunctionDefinition", "lambda(x, f(x))", Id="f"), using("f(R)")(sir)], "circle"),
    ],
)
def test_refusals_name_the_cause(add, words, tmp_path):
    sir = Sir()
    add(sir)
    with pytest.raises(ModelError, match=words):
        from_sbml(sir.save(tmp_path))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "valid XML"),
        ("<sbml><model>", "valid XML"),
        ("<html></html>", "no SBML model"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
        ("<a>" * 1000 + "</a>" * 1000, "nested"),
    ],
    ids=lambda value: value[:12],
)
def test_files_that_are_not_sbml(text, words, tmp_path):
    (tmp_path / "bad.xml").write_text(text)
    with pytest.raises(ModelError, match=words):
        from_sbml(tmp_path / "bad.xml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_export_keeps_its_strata_and_old_names(encoding, tmp_path):
    model = load("seir").in_stages("E", 2).stratify("age", ["young", "old"], shares=[0.3, 0.7], mixing=[[2, 1], [1, 3]])
    (tmp_path / "model.xml").write_text(to_sbml(model), encoding=encoding, newline="\r\n")
    copy = from_sbml(tmp_path / "model.xml")
    changed = [each.with_values(I=20, beta=0.4).simulate(9) for each in (copy, model)]
    for quantity in ("E", Incidence("cases_old")):
        np.testing.assert_allclose(changed[0][quantity], changed[1][quantity], rtol=1e-7)


def test_an_edited_export_is_read_by_its_equations(tmp_path):
    model = load("seir").with_values(sigma=Steps({10: 0.5}), beta=Seasonal(0.4, 0.2, 30))
    model = model.extend(flows=[Pulse("S", "R", fraction=0.2, times=[4.5, 8.5])])
    edited, count = re.subn(r'(<parameter id="gamma"[^>]* value=")[\d.]+', r"\g<1>0.25", to_sbml(model))
    (tmp_path / "model.xml").write_text(edited, encoding="utf-8")
    copy = from_sbml(tmp_path / "model.xml")
    assert count == 1 and copy.time_unit == "day"
    np.testing.assert_allclose(copy.simulate(40)["I"], model.with_values(gamma=0.25).simulate(40)["I"], rtol=1e-6)
