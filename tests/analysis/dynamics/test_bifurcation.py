import numpy as np
import pytest

from compartments import CompartmentsWarning, load
from compartments.errors import AnalysisError, ModelError
from tests.analysis import examples
from tests.analysis.examples import build, sir, sis
from tests.support import REFERENCES, reference, reference_model


@pytest.mark.parametrize("name", [name for name in REFERENCES if "bifurcation" in reference(name)])
def test_reference_directions(name):
    spec = reference(name)
    assert reference_model(name).bifurcation(spec["bifurcation_parameter"]).direction == spec["bifurcation"]


def test_sis_in_closed_form():
    result = sis().bifurcation("beta", span=(0.05, 0.4))
    assert (result.threshold, result.a, result.b) == pytest.approx((0.1, -2 * 0.1 / 1000, 1))
    free, endemic = (rows for _, rows in result.branches.groupby("branch"))
    assert list(free.stable) == list(free.beta < 0.1)
    assert endemic.stable.all()
    assert endemic.I.to_numpy() == pytest.approx(1000 * (1 - 1 / endemic.R0.to_numpy()), abs=1e-6)
    assert (endemic.beta.min(), endemic.beta.max()) == pytest.approx((0.1, 0.4), rel=1e-5)
    assert result.folds.empty


def test_the_direction_does_not_depend_on_which_way_the_parameter_acts():
    assert sis().bifurcation("gamma").b == pytest.approx(-1)
    assert sis().bifurcation("gamma").direction == load("dengue_gedaref").bifurcation("b").direction == "forward"
    assert examples.exogenous_reinfection().bifurcation("beta").direction == "backward"
    model = examples.saturated_treatment()
    assert model.bifurcation("r").direction == model.bifurcation("beta").direction == "backward"


def test_the_fold_is_where_the_discriminant_vanishes():
    model = reference_model("leaky_vaccine_backward")
    result = model.bifurcation("beta")
    (beta,) = result.folds.beta
    sigma, c, phi, theta, mu = (model[name].value for name in ("sigma", "c", "phi", "theta", "mu"))
    middle = beta * sigma - mu - theta - sigma * (c + mu + phi)
    assert middle**2 == pytest.approx(4 * sigma * ((c + mu) * (mu + phi + theta) - beta * (mu + theta + sigma * phi)))
    endemic = result.branches.query("branch == 1")
    assert list(endemic.stable) == list(result.folds.I[0] < endemic.I)
    assert "fold at β = 19.04" in str(result)

    axis = result.plot("I/N", against="R0")
    assert [label.get_text() for label in axis.get_legend().get_texts()] == ["Stable", "Unstable", "$R_0 = 1$", "Fold"]
    assert max(np.max(line.get_ydata()) for line in axis.lines if line.get_label() == "Stable") == pytest.approx(
        endemic.I.max() / 1000
    )


def test_a_branch_that_stops_at_a_kink_says_so():
    with pytest.warns(CompartmentsWarning, match="stops short"):
        table = examples.limited_treatment().bifurcation("beta", span=(0.0018, 0.0022)).branches
    assert table.query("branch > 0").stable.nunique() == 2


def test_a_compartment_may_be_called_stable():
    model = build({"N": "stable=99 R0*=1"}, "stable>R0!: b*stable*R0/N; R0>stable: g*R0", b=0.3, g=0.1)
    assert list(model.bifurcation("b", span=(0.2, 0.21)).branches) == ["b", "R0_", "stable", "R0", "stable_", "branch"]


def test_what_has_no_direction_is_refused():
    with pytest.raises(AnalysisError, match="no endemic equilibria"):
        sir().bifurcation("beta")
    twins = build({"N": "S=98 A*=1 B*=1"}, "S>A!: b*S*A/N; S>B!: b*S*B/N; A>S: g*A; B>S: g*B", b=0.3, g=0.1)
    with pytest.raises(AnalysisError, match="Two cycles"):
        twins.bifurcation("b")
    border = build({"N": "S=99 I*=1"}, "S>I!: b*S*I/N*(1 + I/N); I>S: g*I", b=0.3, g=0.1)
    with pytest.raises(AnalysisError, match="on the border"):
        border.bifurcation("b")


@pytest.mark.parametrize(
    ("span", "message"), [((2, 1), "lower first"), (3, "two numbers"), ((-1, 1), "leaves the bounds")]
)
def test_a_bad_span_is_refused(span, message):
    with pytest.raises(ModelError, match=message):
        sis().bifurcation("beta", span=span)


@pytest.mark.parametrize(
    "force", ["I/(1 + k*I)", "(1 - exp(-2*k*I))/(2*k)", "log(1 + 2*k*I)/(2*k)", "min(I - k*I**2, 9)"]
)
def test_saturation_enters_the_coefficient(force):
    model = build({"N": "S=99 I*=1"}, f"S>I!: b*S*({force})/N; I>S: g*I", b=0.3, g=0.1, k=0.02)
    assert model.bifurcation("b").a == pytest.approx(-2 * 0.1 * (1 / 100 + 0.02))


def test_no_direction_without_a_second_derivative():
    model = build({"N": "S=99 I*=1"}, "S>I!: b*S*(I + I**1.5)/N; I>S: g*I", b=0.3, g=0.1)
    with pytest.raises(AnalysisError, match="no second derivative"):
        model.bifurcation("b")
