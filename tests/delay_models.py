"""Synthetic models with fixed stays, and an independent way to solve them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from compartments import Compartment, Flow, Infection, Model, Parameter, Population, load


@cache
def reference(name):
    return json.loads((Path(__file__).parent / "reference" / "dynamics" / f"{name}.json").read_text("utf-8"))


def people(infected="I", **initial):
    members = [Compartment(name, value, infected=name[0] in infected) for name, value in initial.items()]
    return [Population("people", members, total="N")]


@cache
def sirs():
    """Immunity lasts for a fixed time."""
    [population] = people(S=990, I=10, R=0)
    S, I, R = population
    flows = [
        Infection(S, I, rate=Parameter("beta", 0.4) * I / population.total, name="cases"),
        Flow(I, R, rate=Parameter("gamma", 0.2)),
        Flow(R, S, after=Parameter("tau", 60), name="waning"),
    ]
    return Model("sirs", [population], flows)


@cache
def malaria():
    return load("ross_macdonald_delay")


REFERENCES = {"delay_ross_macdonald": malaria, "delay_sirs_fixed_immunity": sirs}


def method_of_steps(rates, initial, end, step):
    """The solution as a function of time, where every delay and every jump's time is a multiple of `step`.

    `rates(t, y, past)` may call `past(delay)` for the state that long ago, which is None before the start.
    `past.piece` counts the steps so far.
    """
    pieces, y = [], np.array(initial, float)

    def past_from(t):
        def past(delay):
            piece = len(pieces) - round(delay / step)
            return pieces[piece](t - delay) if piece >= 0 else None

        past.piece = len(pieces)
        return past

    for start in step * np.arange(int(end / step) + 1):
        found = solve_ivp(
            lambda t, y: rates(t, y, past_from(t)),
            (start, start + step),
            y,
            "DOP853",
            dense_output=True,
            rtol=1e-11,
            atol=1e-12,
        )
        pieces.append(found.sol)
        y = found.y[:, -1].copy()
    return lambda times: np.array([pieces[int(t / step)](t) for t in times])
