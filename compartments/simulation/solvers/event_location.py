"""Finds the first time in a step at which a switch flips, on the dense output. `equations/switches.py` has the rest.

A window moves through the step. It is halved while interval arithmetic cannot rule out a flip and a flip back inside
it. Once a switch has flipped by its end, regula falsi closes in on the root, and ends just past it.
"""

from collections.abc import Callable

# Bounds may be too wide ever to settle a doubt. So a window is judged by its ends alone below a least width. As a share
# of the run, that starts at the first number, and grows at each try up to the second.
FINEST_WINDOW, COARSEST_WINDOW, COARSENING = 1e-9, 1e-4, 1.1
# An estimate of the root is drawn a little towards the middle, so that the bracket closes from both sides.
SECANT_WEIGHT = 0.97
EVENT_WINDOW = 200  # events between estimates of how many are left


def first_event(
    watch: Callable[[float, float], list[float]], low: float, high: float, instant: float, span: float
) -> float | None:
    """The first flip between two times, if there is one. `watch` looks at a window, and `span` is the run's length."""
    end, least, is_bracketed = high, FINEST_WINDOW * span, False
    while True:
        crossing, doubt = watch(low, end)
        width = end - low
        least = min(COARSENING * least, COARSEST_WINDOW * span)
        if crossing <= 1:
            if width <= instant:
                return end
            high, is_bracketed = end, True
            end = low + width * (0.5 + SECANT_WEIGHT * (crossing - 0.5))
        elif doubt and width > max(least, instant):
            end = low + width / 2
        elif end >= high:
            return None
        else:
            if width > COARSEST_WINDOW * span:
                least = FINEST_WINDOW * span
            low, end = end, high if is_bracketed else min(end + 2 * width, high)
