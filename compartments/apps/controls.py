"""Which values get sliders, over what ranges, and which curves follow them: in a notebook and on a page alike."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from compartments.errors import CompartmentsError, ModelError
from compartments.model import Model, system_of
from compartments.structure.argument_types import Quantities, Quantity, SymbolOrName
from compartments.structure.distributions import Distribution, as_distribution
from compartments.structure.names import unicode_name
from compartments.structure.old_names import find_input, is_old_name, present_value
from compartments.structure.quantities import Extreme, resolve_quantity
from compartments.structure.symbols import Compartment, Parameter

_MOST_SLIDERS = 8
_MOST_CURVES = 7
_SMALLEST_LINEAR = 1e-3  # the browser's linear slider rounds smaller steps away

SliderRange = tuple[float, float] | Distribution | None
Sliders = SymbolOrName | Iterable[SymbolOrName] | Mapping[SymbolOrName, SliderRange]


@dataclass(frozen=True)
class Slider:
    """A parameter or an initial value, with where its slider starts and ends."""

    name: str
    label: str
    description: str
    value: float
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and (self.high / self.low >= 99 or self.high < _SMALLEST_LINEAR)

    @property
    def step(self) -> float:
        """A power of ten that cuts a linear range into 50 to 500 parts."""
        return 10.0 ** math.floor(math.log10((self.high - self.low) / 50))


def choose_sliders(model: Model, parameters: Sliders | None) -> list[Slider]:
    """The sliders that `parameters=` asks for: by default, for the parameters that move R0 most."""
    return [_slider(model, key, span) for key, span in _slider_ranges(model, parameters).items()]


def _slider_ranges(model: Model, parameters: Sliders | None) -> Mapping[SymbolOrName, SliderRange]:
    """What gets a slider, each with its range if the user gave one."""
    if isinstance(parameters, Mapping):
        return parameters
    if parameters is not None:
        return dict.fromkeys([parameters] if isinstance(parameters, str | Parameter | Compartment) else parameters)
    system = system_of(model)
    held = dict(system.held)  # by with_r0
    names = [p.name for p in system.structure.inputs if p.bounds[0] < p.bounds[1] and p.name not in held]
    if len(names) > _MOST_SLIDERS:
        try:
            weights = model.r0().elasticities().abs()
        except CompartmentsError:
            weights = {}
        names.sort(key=lambda name: -round(weights.get(name, 0), 9))
    return dict.fromkeys(names[:_MOST_SLIDERS])


def _slider(model: Model, key: SymbolOrName, span: SliderRange) -> Slider:
    system = system_of(model)
    symbol = find_input(system, key)
    value = present_value(system, symbol.name) if is_old_name(system, key) else system.setting(symbol)
    if not isinstance(value, float):
        raise ModelError(f"{symbol} is {value}, not a number, so it has no slider. Choose the parameters in it.")
    bounds = getattr(symbol, "bounds", (0, math.inf))
    if span is None:
        reach = 2 * abs(value) or 1
        low, high = max(bounds[0], value - reach), min(bounds[1], value + reach)
        if 0 < value < _SMALLEST_LINEAR:
            low, high = max(bounds[0], value / 10), min(bounds[1], value * 10)
    else:
        low, high = as_distribution(span, symbol.name, bounds).support
        if not math.isfinite(high - low):
            raise ModelError(f"The slider for {symbol} needs a finite range, (low, high), not {span!r}.")
    if low == high:
        raise ModelError(f"The bounds of {symbol} hold it at {low:g}, so it has no slider. Widen them.")
    label = unicode_name(symbol.name) + ("(0)" if isinstance(symbol, Compartment) else "")
    return Slider(symbol.name, label, symbol.description, min(max(value, low), high), low, high)


def choose_panels(model: Model, outputs: Quantities | None, caller: str) -> dict[str, dict[str, Quantity]]:
    """The quantities of each panel, by its title and their labels."""
    if outputs is None:
        whole = system_of(model).unstratified or system_of(model)
        panels = {}
        for population in whole.structure.populations:
            # Beside a large susceptible class the infected would lie flat on the axis.
            infected = [c for c in population if c.infected]
            shown = infected if infected and len(whole.structure.populations) > 1 else population.compartments
            panels[population.name] = {c.name: c.name for c in shown[:_MOST_CURVES]}
        return panels
    quantities = outputs if isinstance(outputs, list | tuple) else [outputs]
    resolved = [resolve_quantity(system_of(model), quantity) for quantity in quantities]
    if not resolved or any(isinstance(output, Extreme) for output in resolved):
        raise ModelError(f"{caller} draws quantities over time, so outputs= needs one, and no Peak or PeakTime.")
    return {"": {output.label: quantity for output, quantity in zip(resolved, quantities, strict=True)}}
