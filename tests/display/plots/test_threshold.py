import numpy as np
import pytest

from compartments import Parameter, Steps, load
from compartments.errors import ModelError

SIR = load("sir")


def marked(ax, label):
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata()[0]


def threshold_line(ax):
    (contours,) = (c for c in ax.collections if not c.filled)
    return contours.get_paths()[0].vertices.T


def test_the_curve_marks_the_threshold_and_the_model():
    ax = SIR.r0().plot("gamma")
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, 0.3 / x)
    assert marked(ax, "threshold") == pytest.approx([0.3, 1])
    assert marked(ax, "this model") == pytest.approx([0.1, 3])
    assert ax.get_xscale() == "linear"


@pytest.mark.parametrize(("parameter", "threshold"), [("beta_3", 1.1128e-5), ("beta_4", 3.8940e-6)])
def test_kashgars_thresholds(parameter, threshold):
    assert marked(load("vl_kashgar").r0().plot(parameter), "threshold")[0] == pytest.approx(threshold, rel=1e-4)


def test_a_distant_threshold_gets_log_axes():
    r0 = load("vl_south_sudan").r0()
    ax = r0.plot("a")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert marked(ax, "threshold")[0] == pytest.approx(0.25 / 1.390e-4, rel=1e-3)
    ax = r0.plot("a", "sigma")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    np.testing.assert_allclose(threshold_line(ax)[0], 0.25 / 1.390e-4, rtol=0.01)


def test_the_contour_of_one_is_where_r0_is_one():
    beta, gamma = threshold_line(SIR.r0().plot("beta", "gamma"))
    np.testing.assert_allclose(beta, gamma, rtol=5e-3)


def test_ranges_that_miss_the_threshold_say_so():
    ax = SIR.r0().plot("beta", "gamma", x_range=(0.5, 1), y_range=(0.1, 0.2))
    assert ax.get_xlim() == (0.5, 1) and "above 1 throughout" in ax.get_title()


def test_a_control_at_zero_and_a_parameter_with_a_formula():
    model = SIR.with_values(beta=0.3 * (1 - Parameter("cover", 0, bounds=(0, 1))))
    ax = model.r0().plot("cover")
    assert ax.get_xlim() == (0, 1)
    assert marked(ax, "threshold")[0] == pytest.approx(2 / 3)
    assert marked(model.r0().plot("beta"), "threshold")[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["betta"], {}, "Did you mean 'beta'"),
        (["beta", "beta"], {}, "Both axes are beta"),
        (["beta"], {"x_range": (1, 0)}, "the lower first"),
        (["beta"], {"x_range": (-1, 1)}, "outside the bounds of beta"),
        (["beta"], {"y_range": (0, 1)}, "range of a second parameter"),
    ],
)
def test_mistakes_are_refused(names, options, message):
    with pytest.raises(ModelError, match=message):
        SIR.r0().plot(*names, **options)


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
def test_a_schedule_is_no_axis():
    with pytest.raises(ModelError, match="beta changes with time"):
        SIR.with_values(beta=Steps({9: 0.1})).r0().plot("beta")
