import matplotlib.pyplot as plt
import pytest

from compartments import (
    Compartment,
    CompartmentsError,
    Fitter,
    Flow,
    Gaussian,
    Infection,
    Model,
    Observation,
    Parameter,
    Population,
    Seasonal,
    load,
    load_cases,
    report,
)

WORDS = '<script>document.title = "ran"</script> Smith & Jones, $5 and {{ 7 * 7 }}'


def sis(words, beta=0.3):
    S, I = Compartment("S", 99, words), Compartment("I", 1, infected=True)
    people = Population(words, [S, I], total="N")
    flows = [
        Infection(S, I, rate=Parameter("beta", beta, words, unit=words) * I / people.total, name=words),
        Flow(I, S, rate=Parameter("gamma", 0.1)),
    ]
    return Model(words, [people], flows, description=words)


def test_in_a_browser_it_renders_offline_and_words_stay_words(page, tmp_path):
    path = report(sis(WORDS), tmp_path / "report.html")
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(path.as_uri())
    assert [url for url in fetched if not url.startswith("data:")] == [path.as_uri()]
    assert page.title() == page.inner_text("h1") == page.inner_text("header p") == WORDS
    assert page.locator("script").count() == 0
    assert "Not available" not in page.inner_text("body")
    assert "\\" not in page.inner_text("body")
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth > 50).length") == 4
    above, below = (part.bounding_box() for part in page.locator("mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 660, "height": 1000})  # A4 less its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 660


def test_a_fit_is_included_and_no_figure_is_left_open(tmp_path):
    observed = [Observation("I", load_cases("boarding_school"), noise=Gaussian())]
    model = load("sir").with_values(S=762)
    best = Fitter(model, observed, estimate={"beta": (0, 5), "gamma": (0, 2)}, start="1978-01-21").optimize()
    text = report(best.model, tmp_path / "fit.html", fit=best).read_text(encoding="utf-8")
    assert all(part in text for part in ("Fit to data", "1.669", "PRCC", "Sobol, total", "eFAST", "Morris"))
    assert not plt.get_fignums()


def test_a_model_without_values_gets_its_formulas_and_the_reason_for_the_rest(tmp_path):
    text = report(sis("people", beta=None), tmp_path / "r.html").read_text(encoding="utf-8")
    assert "needs a value for beta" in text
    assert "<mfrac>" in text.partition("<h2>Basic reproduction number")[2].partition("</section>")[0]


def test_a_seasonal_model_is_ranked_at_its_mean(tmp_path):
    text = report(sis("people", beta=Seasonal(0.3, 0.5, 30)), tmp_path / "r.html").read_text(encoding="utf-8")
    assert "seasonal parameter at its mean" in text
    assert "Not available" not in text


def test_a_fault_in_what_was_asked_for_is_an_error_and_overwrites_nothing(tmp_path):
    path = tmp_path / "r.html"
    path.write_text("kept")
    with pytest.raises(CompartmentsError, match="Did you mean 'beta'"):
        report(load("sir"), path, ranges={"bta": (0, 1)})
    with pytest.raises(CompartmentsError, match="Give a .html file"):
        report(load("sir"), tmp_path / "model.py")
    assert path.read_text() == "kept"


def test_the_page_says_whether_its_r0_is_at_the_estimates(tmp_path):
    model = load("sir").with_values(S=762)
    observed = [Observation("I", load_cases("boarding_school"), noise=Gaussian())]
    best = Fitter(model, observed, estimate={"beta": (0, 5), "gamma": (0, 2)}, start="1978-01-21").optimize()
    text = report(model, tmp_path / "r.html", fit=best).read_text(encoding="utf-8")
    section = text.partition("<h2>Basic reproduction number")[2].partition("</section>")[0]
    assert "estimates of beta and gamma are not used here" in section
    assert "are not used here" not in report(best, tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_report_opens_no_window(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("pyplot would start the desktop's toolkit")

    monkeypatch.setattr("matplotlib.pyplot.figure", refuse)
    report(load("sir"), tmp_path / "sir.html")
    assert (tmp_path / "sir.html").read_text(encoding="utf-8").count("image/svg+xml") > 1
