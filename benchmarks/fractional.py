"""A batch of fractional runs beside pycaputo, at no greater error.

    python benchmarks/fractional.py

The model is an SEIR model with births and each rate raised to the order, over 200 days. In each run the order lies
between 0.5 and 1, and every rate within 20% of its value. Times are CPU time on one core, after any compiling.
The error is the greatest in any compartment at every tenth day, as a share of that compartment's greatest value,
against `simulate`, which the tests check against closed forms. Each of pycaputo's methods halves its step until it is
as accurate or too slow, on the first few runs. It comes with `pip install ".[benchmarks]"`.
"""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import time

import numpy as np
import pandas as pd
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve

from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population

RUNS, CHECKED, MOST_HALVINGS = 512, 3, 3
TIMES = np.arange(10.0, 201, 10)
RATES = {"beta": 0.6, "sigma": 0.25, "gamma": 0.15, "mu": 0.001}
INITIAL = {"S": 990.0, "E": 0.0, "I": 10.0, "R": 0.0}


def seir():
    beta, sigma, gamma, mu = (Parameter(name, value, unit="1/day") for name, value in RATES.items())
    S, E, I, R = (Compartment(name, value, infected=name in "EI") for name, value in INITIAL.items())
    people = Population("people", [S, E, I, R], total="N")
    flows = [Infection(S, E, rate=beta * I / people.total), Flow(E, I, rate=sigma), Flow(I, R, rate=gamma)]
    flows += [Birth(S, flux=mu * people.total), Death(people, rate=mu)]
    return Model("seir", [people], flows).fractional(0.8, raise_rates=True)


def by_pycaputo(method, row, step):
    beta, sigma, gamma, mu = (row[name] ** row["alpha"] for name in RATES)
    size = sum(INITIAL.values())

    def source(_, y):
        S, E, I, R = y
        cases = beta * S * I / size
        return np.array(
            [mu * (size - S) - cases, cases - (sigma + mu) * E, sigma * E - (gamma + mu) * I, gamma * I - mu * R]
        )

    def jacobian(_, y):
        by_s, by_i = beta * y[2] / size, beta * y[0] / size
        return np.array(
            [[-mu - by_s, 0, -by_i, 0], [by_s, -sigma - mu, by_i, 0], [0, sigma, -gamma - mu, 0], [0, 0, gamma, -mu]]
        )

    stepper = method(
        ds=(CaputoDerivative(row["alpha"]),) * len(INITIAL),
        control=make_fixed_controller(step, tstart=0.0, tfinal=TIMES[-1]),
        source=source,
        y0=(np.array(list(INITIAL.values())),),
        **({"corrector_iterations": 1} if method is caputo.PECE else {"source_jac": jacobian}),
    )
    states = np.array([event.y for event in evolve(stepper, dtinit=step) if isinstance(event, StepCompleted)])
    return states[np.rint(TIMES / step).astype(int)]


def error(found, exact):
    return (np.abs(found - exact) / exact.max(axis=1, keepdims=True)).max()


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def main():
    model, generator = seir(), np.random.default_rng(1)
    table = pd.DataFrame({name: value * generator.uniform(0.8, 1.2, RUNS) for name, value in RATES.items()})
    table["alpha"] = generator.uniform(0.5, 1, RUNS)
    rows = table.iloc[:CHECKED].to_dict("records")
    exact = np.array([model.with_values(row).simulate(TIMES).to_frame() for row in rows])

    _, compiling = timed(model.simulate_many, table[:1], TIMES, rtol=1e-6)
    runs, seconds = timed(model.simulate_many, table, TIMES, rtol=1e-6)
    ours, found = seconds / RUNS, np.stack([runs[name][:CHECKED] for name in INITIAL], axis=-1)
    print(f"compartments: {1e3 * ours:.2f} ms a run, error {error(found, exact):.1e}, {compiling:.1f} s to compile")
    for method in (caputo.PECE, caputo.Trapezoidal):
        for step in 0.5 ** np.arange(1, MOST_HALVINGS + 1):
            results = [timed(by_pycaputo, method, row, step) for row in rows]
            worst, each = error(np.array([states for states, _ in results]), exact), np.mean([s for _, s in results])
            print(
                f"pycaputo {method.__name__}, step {step:g}: {1e3 * each:.0f} ms a run, error {worst:.1e}, "
                f"{each / ours:.0f} times as long"
            )
            if worst <= error(found, exact):
                break

    for span in (1e2, 1e3, 1e4, 1e5):
        model.simulate_many(table[:1], span * TIMES / TIMES[-1], rtol=1e-6)
        _, seconds = timed(model.simulate_many, table[:64], span * TIMES / TIMES[-1], rtol=1e-6)
        print(f"{span:g} days: {1e3 * seconds / 64:.2f} ms a run")


if __name__ == "__main__":
    main()
