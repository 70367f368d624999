"""The page in a real browser."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from compartments import Compartment, Flow, Infection, Model, Parameter, Population, load, load_cases, to_page
from compartments.apps.controls import choose_sliders
from compartments.io.loading import shipped


@pytest.fixture
def opened(page, tmp_path):
    """Opens a model's page. Any request for more than that file, and any message in the console, fails the test."""
    faults = []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))

    def open_page(model, **options):
        path = to_page(model, tmp_path / f"{len(list(tmp_path.iterdir()))}.html", **options)
        assert path.stat().st_size < 1e6
        page.goto(path.as_uri())

    yield open_page
    assert not faults


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").press("Enter")
    return pd.read_csv(download.value.path(), index_col=0)


def in_address(page):
    return {name: float(value) for name, value in page.evaluate("[...new URLSearchParams(location.hash.slice(1))]")}


def test_shipped_models_agree_with_simulate_and_r0_after_their_sliders_move(page, opened):
    for name in shipped():
        model = load(name)
        opened(model)
        for k, slider in enumerate(page.get_by_role("slider").all()):
            slider.press("PageDown" if k % 2 else "PageUp")
        page.evaluate("new Promise(requestAnimationFrame)")
        values, run = in_address(page), downloaded(page)
        assert list(values) == [slider.name for slider in choose_sliders(model, None)]
        moved = model.with_values(values)
        assert_allclose(run, moved.simulate(run.index).to_frame(list(run)), rtol=1e-4, atol=1e-12, err_msg=name)
        assert float(page.locator("#r0").get_attribute("data-value")) == pytest.approx(moved.r0().value, rel=1e-9)


def test_the_controls(page, opened):
    opened(load("sir").with_values(S=762), data={"I": load_cases("boarding_school")}, parameters={"beta": (0, 3)})
    r0, chart, box = page.locator("#r0"), page.locator(".chart > svg"), page.get_by_label("Value of β")

    def lines():
        return [page.locator(f"polyline.{kind}").get_attribute("points") for kind in ("first", "run")]

    assert page.locator("circle").count() == 14
    assert "Time (days) since 1978-01-21" in chart.text_content()
    assert len(set(lines())) == 1
    box.fill("1.5")
    box.press("Enter")
    assert (r0.inner_text(), in_address(page), len(set(lines()))) == ("R₀ = 15", {"beta": 1.5}, 2)

    infectious = load("sir").with_values(S=762, beta=1.5).simulate(14)["I"]
    chart.press("End")
    assert page.locator(".legend").inner_text() == f"I {infectious[14]:.4g}"
    chart.hover()
    time = float(chart.locator("g text").text_content().removeprefix("Time "))
    assert 6 < time < 8
    readout = float(page.locator(".legend b").inner_text())
    assert readout == pytest.approx(np.interp(time, infectious.index, infectious), 0.05)

    linear = lines()
    page.get_by_label("Log scale").press("Space")
    logarithmic = lines()
    assert logarithmic != linear
    page.reload()
    assert (r0.inner_text(), box.input_value(), lines()) == ("R₀ = 15", "1.5", logarithmic)
    page.get_by_role("button", name="Reset").press("Enter")
    assert (r0.inner_text(), box.input_value(), len(set(lines()))) == ("R₀ = 3", "0.3", 1)

    for address, shown in (("beta=7", "R₀ = 30"), ("beta=many", "R₀ = 3")):
        page.goto(f"{page.url.partition('#')[0]}#{address}")
        page.get_by_text(shown, exact=True).wait_for()
        assert "β goes from 0 to 3" in page.get_by_role("alert").inner_text()


def test_users_text_stays_text_and_fits_a_phone(page, opened):
    words = '</script><i id="mine">"&\'<!--'
    S, I = Compartment("S", 99, description=words), Compartment("I", 1, infected=True)
    beta = Parameter("beta", 0.003, description=words)
    flows = [Infection(S, I, rate=beta * I), Flow(I, S, rate=0.1)]
    page.set_viewport_size({"width": 360, "height": 640})
    opened(
        Model(words, [Population(words, [S, I])], flows, description=words, time_unit=words), outputs=["I", "-I + S"]
    )
    assert page.locator("#mine").count() == 0
    assert page.title() == page.locator("h1").inner_text() == page.locator("label small").inner_text() == words
    assert words in page.locator(".chart > svg").text_content()
    assert list(downloaded(page)) == ["I", "'-I + S"]
    assert page.evaluate("document.documentElement.scrollWidth") == 360
