"""A batch of runs with a fixed stay, beside the method of steps on SciPy's solve_ivp.

    python benchmarks/delays.py

Every run has its own delay and transmission rate. An error is the largest in any run, as a share of that compartment's
greatest value, against the method of steps at rtol=1e-12. SciPy gets the quickest of its methods and tolerances that
is within the error allowed. Times are CPU time.
"""

import time
from functools import partial
from math import exp

import numpy as np
from scipy.integrate import solve_ivp

from compartments import Flow, Parameter, load

TIMES = np.arange(0.0, 401, 5)
RUNS, PEER_RUNS, ALLOWED_ERROR = 4000, 6, 1e-6


def malaria_rates(t, y, past, a, tau):
    S_h, I_h, S_v, E_v, I_v = y
    cases, bitten = a * 0.5 * S_h * I_v / 1000, a * 0.5 * S_v * I_h / 1000
    then = past(t - tau) if past else (0, 0, 0)
    onsets = exp(-0.1 * tau) * a * 0.5 * then[2] * then[1] / 1000
    return [
        0.02 * I_h - cases,
        cases - 0.02 * I_h,
        0.1 * (E_v + I_v) - bitten,
        bitten - onsets - 0.1 * E_v,
        onsets - 0.1 * I_v,
    ]


def sirs_rates(t, y, past, beta, tau):
    S, I, _ = y
    cases, waning = beta * S * I / 1000, 0.2 * past(t - tau)[1] if past else 0
    return [waning - cases, cases - 0.2 * I, 0.2 * I - waning]


def method_of_steps(rates, initial, rows, method, rtol):
    """Runs by compartments by times. Each stretch of one delay reads the dense output of the one before."""
    found = np.empty((len(rows), len(initial), len(TIMES)))
    for run, (transmission, tau) in zip(found, rows, strict=True):
        past, y = None, initial
        for start in np.arange(0, TIMES[-1], tau):
            span = start, min(start + tau, TIMES[-1])
            options = {"args": (past, transmission, tau), "rtol": rtol, "atol": 1e-3 * rtol, "dense_output": True}
            solved = solve_ivp(rates, span, y, method, **options)
            past, y = solved.sol, solved.y[:, -1]
            if (within := (span[0] <= TIMES) & (span[1] >= TIMES)).any():
                run[:, within] = past(TIMES[within])
    return found


def compiled(model, names, rows, rtol):
    runs = model.simulate_many(dict(zip(names, rows.T, strict=True)), TIMES, rtol=rtol, progress=False)
    return np.stack([runs[compartment][:PEER_RUNS] for compartment in model.compartments], axis=1)


def quickest(solve, runs, truth):
    """Seconds a run, the error and the tolerance, at the loosest tolerance that is within the error allowed."""
    for rtol in 10.0 ** -np.arange(5, 12):
        began = time.process_time()
        found = solve(rtol)
        seconds = (time.process_time() - began) / runs
        error = (np.abs(found - truth) / truth.max(axis=2, keepdims=True)).max()
        if error <= ALLOWED_ERROR:
            return seconds, error, rtol
    return np.inf, error, rtol


def side_by_side(model, rates, ranges):
    rows = np.random.default_rng(1).uniform(*np.transpose(list(ranges.values())), (RUNS, 2))
    peer = partial(method_of_steps, rates, [c.initial for c in model.compartments], rows[:PEER_RUNS])
    truth = peer("DOP853", 1e-12)
    compiled(model, ranges, rows[:8], 1e-6)  # which compiles
    results = {"compartments": quickest(partial(compiled, model, ranges, rows), RUNS, truth)}
    results |= {method: quickest(partial(peer, method), PEER_RUNS, truth) for method in ("RK45", "DOP853", "LSODA")}
    print(model.name)
    for name, (seconds, error, rtol) in results.items():
        ratio = seconds / results["compartments"][0]
        print(f"  {name:13}{1e6 * seconds:10,.0f} µs a run  ratio {ratio:6,.0f}  error {error:.0e}  rtol {rtol:.0e}")


if __name__ == "__main__":
    side_by_side(load("ross_macdonald_delay"), malaria_rates, {"a": (0.2, 0.4), "tau": (7, 14)})
    sirs = load("sir").extend(flows=[Flow("R", "S", after=Parameter("tau", 60))], name="sirs with fixed immunity")
    side_by_side(sirs.with_values(gamma=0.2, S=990, I=10), sirs_rates, {"beta": (0.3, 0.5), "tau": (30, 70)})
