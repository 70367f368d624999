import pytest

from compartments import CompartmentsError, load, load_cases
from compartments.io.loading import shipped

HEAD = """import math
import numpy
from compartments import Compartment, Death, Model, Parameter, Population
k = Parameter('k', 1)
X = Compartment('X', 1)
"""
MODEL = "Model('mine', [Population('p', [X])], [Death(X, rate=k)])"


def test_the_seven_models_ship_with_descriptions():
    names = [
        "dengue_gedaref",
        "ross_macdonald",
        "ross_macdonald_delay",
        "seir",
        "sir",
        "vl_gedaref",
        "vl_kashgar",
        "vl_south_sudan",
    ]
    assert shipped() == names
    for model in map(load, names):
        assert model.description
        assert all(part.description for part in (*model.parameters, *model.compartments))


def test_the_boarding_school_counts():
    cases = load_cases("boarding_school")
    assert list(cases) == [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    assert str(cases.index[0].date()) == "1978-01-22"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_users_file_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "my modèle.py"
    path.write_text(f"{HEAD}model = {MODEL}  # β\n", encoding=encoding, newline="\r\n")
    assert load(path).name == load(str(path)).name == "mine"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (f"other = {MODEL}", "add the line model = other"),
        ("Death(X, rate=math.exp(k))", "line 6.*sympy.exp"),
        ("Death(X, rate=numpy.exp(k))", "line 6.*NumPy's functions"),
        ("Death(X, rate=k ^ 2)", r"line 6.*with \*\*"),
        ("Death(X, rate=min(k, 2))", "line 6.*Min"),
        ("Death(X, rate=kk)", "line 6: NameError"),
        ("model = (", "line 6"),
        ("Death(X, rate=k(1 - k))", r"line 6.*product with \*"),
        ("Death(X, k)", "line 6.*rate= if it is per head"),
        ("from compartments import Infection; Infection(X, X, k)", "line 6.*rate= if it is per head"),
        ("Parameter('p', 0,25, 'a share')", "line 6.*without commas"),
        ("Compartment('S', 20,000)", "line 6.*without commas"),
        ("Compartment('S', 20,000, 'people')", "line 6.*without commas"),
        ("[k k]", r"forgot a comma\?\n"),
    ],
)
def test_a_mistake_in_a_file_gives_its_line(tmp_path, body, message):
    (tmp_path / "m.py").write_text(HEAD + body, encoding="utf-8")
    with pytest.raises(CompartmentsError, match=message):
        load(tmp_path / "m.py")


@pytest.mark.parametrize(
    ("name", "message"), [("vl_kashgr", "Did you mean 'vl_kashgar'"), ("absent/model.py", "no model file")]
)
def test_an_unknown_model(name, message):
    with pytest.raises(CompartmentsError, match=message):
        load(name)
