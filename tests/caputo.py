"""Answers for Caputo derivatives that owe nothing to a sum of exponentials."""

from math import gamma

import numpy as np
from scipy.integrate import quad


def mittag_leffler_decay(order, time):
    """E_order(-time^order), from its spectrum (Gorenflo and Mainardi 1997) after a change of variable."""
    angle = np.pi * order

    def term(turn):
        return np.exp(-time * (np.sin(turn) / np.sin(angle - turn)) ** (1 / order))

    edges = angle * np.array([0, *np.geomspace(1e-9, 0.5, 10), 0.99, 1])
    return sum(quad(term, a, b, epsabs=1e-14)[0] for a, b in zip(edges, edges[1:], strict=False)) / angle


def product_integration(rates, initial, order, times, steps=40):
    """The state at each time, by the implicit trapezoidal rule on two graded meshes, and Richardson's extrapolation.

    The coarser mesh has `steps` steps between two times, so it holds any jump of the rates that falls on one.
    """
    coarse, fine = (_trapezoidal(rates, np.array(initial, float), order, times, n) for n in (steps, 2 * steps))
    return (4 * fine - coarse) / 3


def _trapezoidal(rates, initial, order, times, steps):
    shares = np.linspace(0, 1, steps + 1)[1:]
    gaps = zip(times, times[1:], strict=False)
    mesh = np.concatenate([[times[0]], *(a + (b - a) * shares ** (2 if a > times[0] else 3) for a, b in gaps)])
    states, (opening, closing) = [initial], np.zeros((2, len(mesh), len(initial)))
    for n in range(1, len(mesh)):
        ago, lengths = mesh[n] - mesh[: n + 1], np.diff(mesh[: n + 1])
        once, twice = ago**order / gamma(order + 1), ago ** (order + 1) / gamma(order + 2)
        mean = -np.diff(twice) / lengths
        on_opening, on_closing = once[:-1] - mean, mean - once[1:]
        opening[n - 1] = rates(mesh[n - 1], states[-1])
        state = states[-1]
        known = initial + on_opening @ opening[:n] + on_closing[:-1] @ closing[: n - 1]
        for _ in range(200):
            closing[n - 1] = rates(np.nextafter(mesh[n], -np.inf), state)
            state, before = known + on_closing[-1] * closing[n - 1], state
            if np.abs(state - before).max() <= 1e-13 * np.abs(state).max():
                break
        states.append(state)
    return np.array(states[::steps])
