import json
import random
import warnings
from contextlib import suppress

import pytest
import sympy

from compartments import CompartmentsError, CompartmentsWarning, Seasonal, from_equations, load
from compartments.errors import ModelError
from compartments.model import system_of
from tests.io.notation.texts import READ, REFUSED
from tests.support import ROOT, evaluate, formula, random_model

SHARED = ROOT.parent / "shared"
CORPUS = sorted((SHARED / "reference" / "equations").glob("*.json"))


def rates_of(model, keep=()):
    """The right-hand sides, with every definition written out but those of the names in `keep`."""
    model = model.with_values({name: 1.0 for name in keep if name in {p.name for p in model.parameters}})
    structure = system_of(model).structure
    return {c.name: structure.expand(rate, schedules=True) for c, rate in structure.rates_of_change.items()}


def assert_same_rates(model, expected):
    names = {symbol.name for rate in expected.values() for symbol in rate.free_symbols}
    found = rates_of(model, names)
    assert set(found) == set(expected)
    rng = random.Random(0)
    for moment in (1.3, 15.1, 25.7, 45.2, 100.9):
        point = {name: rng.uniform(0.1, 0.9) for name in sorted(names)} | {"t": moment}
        for name, rate in expected.items():
            assert evaluate(found[name], point) == pytest.approx(evaluate(rate, point), rel=1e-9), name


@pytest.mark.parametrize("path", CORPUS, ids=lambda path: path.stem)
def test_corpus(path):
    spec, text = json.loads(path.read_text("utf-8")), path.with_suffix(".txt").read_text("utf-8")
    values = None if spec["values_in_text"] else spec["values"]
    if spec["expect"] == "message":
        with pytest.raises((CompartmentsError, CompartmentsWarning), match=spec["word"]):
            from_equations(text, values=values)
        return
    model = from_equations(text, values=values)
    constants = {} if "pi" in spec["values"] else {sympy.Symbol("pi"): sympy.pi}
    assert_same_rates(model, {name: formula(rate).xreplace(constants) for name, rate in spec["rhs"].items()})
    arrows = [
        (t.source and t.source.name, t.target and t.target.name, t.is_infection)
        for t in system_of(model).structure.transfers
    ]
    assert {(s, t) for s, t, _ in arrows if s and t} == set(map(tuple, spec["transfers"]))
    assert {(s, t) for s, t, is_new in arrows if is_new} == set(map(tuple, spec["infections"]))
    assert {c.name for c in model.compartments if c.infected} == set(spec["infected"])
    groups = [[c.name for c in population] for population in model.populations]
    assert groups == spec["populations"] + [[counter] for counter in spec["counters"]]
    assert model.r0().value == pytest.approx(spec["r0"], rel=1e-6)
    assert "R" in from_equations(text).r0().latex()


@pytest.mark.parametrize("name", READ)
def test_styles(name):
    text, rates, r0 = READ[name]
    model = from_equations(text)
    assert_same_rates(model, {key: formula(rate) for key, rate in rates.items()})
    assert any(compartment.infected for compartment in model.compartments)
    if r0 is not None:
        assert model.r0().value == pytest.approx(r0, rel=0.002)


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name):
    text, words = REFUSED[name]
    with pytest.raises(ModelError, match=words):
        from_equations(text)


def test_a_refusal_marks_the_place():
    with pytest.raises(ModelError) as refusal:
        from_equations("S' = -b*S*I\nI' = b*S*I @ g*I")
    assert str(refusal.value).splitlines() == [
        "Line 2: @ was not expected in a formula.",
        "    I' = b*S*I @ g*I",
        "               ^",
    ]


@pytest.mark.parametrize(
    ("name", "lines"),
    [("dengue_gedaref", (85, 85)), ("vl_gedaref", (99, 113)), ("vl_gedaref", (99, 122)), ("vl_south_sudan", (64, 74))],
)
def test_the_papers_systems_give_the_shipped_r0(name, lines):
    path = SHARED / "papers" / f"{name}.txt"
    if not path.is_file():
        pytest.skip("the papers are not part of the project")
    text = "\n".join(path.read_text("utf-8").split("\n")[lines[0] - 1 : lines[1]])
    shipped = load(name)
    values = dict(system_of(shipped).values)
    if name == "vl_south_sudan":
        bites = values.pop("a")
        values |= {"alpha_1": bites * values.pop("b_1"), "alpha_2": bites * values.pop("b_2")}
    assert from_equations(text, values=values).r0().value == pytest.approx(shipped.r0().value, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("as_latex", [False, True])
def test_printed_equations_read_back(seed, as_latex):
    model = random_model(seed)
    again = from_equations(
        model.equations().latex() if as_latex else str(model.equations()), values=system_of(model).values
    )
    assert_same_rates(again, rates_of(model))
    assert again.r0().value == pytest.approx(model.r0().value, rel=1e-9)


def test_guesses_are_said_and_can_be_overruled(capsys):
    text = "S' = -b*S*I/N\nI' = b*S*I/N - g*I\nH' = g*I - r*H\nR' = r*H"
    model = from_equations(text)
    assert "infected: I and H" in model.description and "N has no definition" in model.description
    assert "--infected" in capsys.readouterr().err
    chosen = from_equations(text, infected=["I"], values={"N": 10, "S": 10})
    assert [c.name for c in chosen.compartments if c.infected] == ["I"] and chosen["N"].value == 10
    assert capsys.readouterr().err == ""


def test_a_cosine_is_seasonal_and_a_force_keeps_its_name():
    model = from_equations("S' = -f*S\nI' = f*S - g*I\nf = b*I\nb = 3*(1 + 0.2*sin(2*pi*t/12))")
    assert model["b"].value == Seasonal(3, sympy.Float(0.6000000000000001) / 3, 12, 3)
    assert model.flows[0].rate == model["f"]


def test_a_misspelt_value_is_refused():
    with pytest.raises(ModelError, match="Did you mean 'beta'"):
        from_equations(READ["cases"][0], values={"betta": 1})


def damaged(rng):
    """A text with a few pieces dropped, repeated, or taken from another text."""
    texts = [entry[0] for entry in (*READ.values(), *REFUSED.values()) if len(entry[0]) < 2000]
    text = rng.choice(texts)
    for _ in range(rng.randint(1, 4)):
        place, donor = rng.randint(0, len(text)), rng.choice([text, rng.choice(texts), "()[]{}^_\\$&=,.'\n\0²é∞0"])
        start = rng.randint(0, len(donor))
        text = (
            text[:place] + donor[start : start + rng.choice([0, 1, 1, 3, 20])] + text[place + rng.choice([0, 1, 4]) :]
        )
    return text


def test_any_text_gives_a_model_or_a_refusal():
    rng, models = random.Random(0), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompartmentsWarning)
        for _ in range(200):
            with suppress(CompartmentsError):
                models += bool(from_equations(damaged(rng)).compartments)
    assert 0 < models < 200
