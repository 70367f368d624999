"""Sliders for a notebook, with the curves and R0 following them."""

from __future__ import annotations

import html
import io
import math

import numpy as np
from matplotlib.figure import Figure

from compartments.apps.controls import Slider, Sliders, choose_panels, choose_sliders
from compartments.apps.horizon import horizon
from compartments.display.formulas import number
from compartments.display.plots.style import line_style, plain, symbol_label, time_label
from compartments.errors import CompartmentsError, not_a_model, require
from compartments.model import Model, system_of
from compartments.structure.argument_types import Quantities, Times
from compartments.structure.lazy_imports import ipywidgets


def explore(
    model: Model, parameters: Sliders | None = None, *, times: Times | None = None, outputs: Quantities | None = None
) -> ipywidgets.VBox:
    """Make a notebook widget with a slider for each parameter, the model's curves and its R0.

    It needs ipywidgets, which the extra ``compartments[notebook]`` installs.

    Parameters
    ----------
    model : Model
        A model with a value for every parameter.
    parameters : list or mapping, optional
        The parameters that get sliders, and compartments for their initial values. A mapping gives each its
        range, (low, high). The default is every parameter, or the eight that move R0 most.
    times : float or array of float, optional
        An end time, or the times to draw. By default the run ends after the first wave.
    outputs : quantity or list of quantities, optional
        What to draw, such as "I/N" or "Incidence(cases)". The default is a panel of compartments for each population.

    Returns
    -------
    ipywidgets.VBox
        The widget, which shows when it is the value of a cell. Its ``model`` has the values that the sliders show.

    Examples
    --------
    >>> from compartments import explore, load
    >>> widget = explore(load("sir"), {"beta": (0.1, 1.0)}, times=100)  # doctest: +SKIP
    >>> widget.model.r0()  # doctest: +SKIP
    """
    require("ipywidgets", "notebook", "explore")
    if not isinstance(model, Model):
        raise not_a_model("explore", model)
    system_of(model).require_values("explore")
    sliders = {slider.name: _widget(slider) for slider in choose_sliders(model, parameters)}
    times = horizon(model) if times is None else times
    curves = _Curves(model, np.linspace(0, times, 301) if isinstance(times, int | float) else times, outputs)
    picture = ipywidgets.Image(format="png", layout={"max_width": "100%", "align_self": "flex-start"})
    caption = ipywidgets.HTML()
    box = ipywidgets.VBox([ipywidgets.HBox([*sliders.values()], layout={"flex_flow": "row wrap"}), caption, picture])

    def update(_change: object = None) -> None:
        try:
            box.model = model.with_values({name: slider.value for name, slider in sliders.items()})
            picture.value = curves.draw(box.model)
        except CompartmentsError as error:
            caption.value, picture.layout.visibility = html.escape(str(error)), "hidden"
        else:
            caption.value, picture.layout.visibility = _r0_caption(box.model), "visible"

    for slider in sliders.values():
        slider.observe(update, names="value")
    update()
    return box


def _widget(slider: Slider) -> ipywidgets.Widget:
    low, high = slider.low, slider.high
    shared = {
        "value": slider.value,
        "description": slider.label,
        "tooltip": slider.description,
        "readout_format": ",.0f" if low >= 0 and 100 <= high < 1e9 else ".3g",
    }
    if slider.is_logarithmic:
        return ipywidgets.FloatLogSlider(min=math.log10(low), max=math.log10(high), step=0.01, **shared)
    return ipywidgets.FloatSlider(min=low, max=high, step=slider.step, **shared)


def _r0_caption(model: Model) -> str:
    try:
        value = model.r0().value
    except CompartmentsError as error:
        return html.escape(f"No R₀: {error}")
    verdict = f"a few cases {'can' if value > 1 else 'cannot'} start an epidemic"
    return f"<strong>R₀ = {number(value)}</strong>: {verdict}"


class _Curves:
    """One figure, kept so that a slider's move changes only its lines. The first run stays behind them, faintly."""

    def __init__(self, model: Model, times: Times, outputs: Quantities | None) -> None:
        self.times = times
        panels = choose_panels(model, outputs, "explore")
        columns = min(len(panels), 3)
        rows = math.ceil(len(panels) / columns)
        self.figure = Figure(figsize=(max(6.0, 3.4 * columns), 3.1 * rows), layout="constrained")
        self.lines = []
        run = model.simulate(times)
        for position, (title, quantities) in enumerate(panels.items()):
            ax = self.figure.add_subplot(rows, columns, position + 1)
            ax.spines[["top", "right"]].set_visible(False)
            ax.set(title=plain(title), xlabel=time_label(model.time_unit))
            for order, (label, quantity) in enumerate(quantities.items()):
                first = run[quantity]
                ax.plot(first, alpha=0.25, linewidth=1, **line_style(order))
                self.lines.append((quantity, ax.plot(first, label=symbol_label(label), **line_style(order))[0]))
            ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.6, borderaxespad=0)

    def draw(self, model: Model) -> bytes:
        run = model.simulate(self.times)
        for quantity, line in self.lines:
            line.set_ydata(np.asarray(run[quantity]))
        for ax in self.figure.axes:
            ax.relim()
            ax.update_datalim([(ax.dataLim.x0, 0)])
            ax.autoscale_view()
        png = io.BytesIO()
        self.figure.savefig(png, format="png", dpi=100, pil_kwargs={"compress_level": 1})
        return png.getvalue()
