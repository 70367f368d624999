"""Optimal control beside CasADi with IPOPT, on the problems in tests/reference/control.

    python benchmarks/control.py

Each must reach the reference's cost to 2e-5, or to 1e-4 where the control jumps. Times are CPU time on one core, the
best of several rounds taken in turn. They include building and compiling each problem, but not imports.

CasADi has Radau collocation of degree 3 with scaled states, exact Hessians and one start. It is timed only on the
coarsest even mesh that is accurate enough, which is found beforehand from the known answer. The package's time includes
its five starts, its refinement and its checks. CasADi comes with `pip install ".[benchmarks]"`.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import gc
import sys
import time
from pathlib import Path

import casadi
import numpy as np
import sympy

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support import CONTROL_PROBLEMS, formula, reference, reference_plan

ROUNDS, MESHES, DEGREE = 3, (25, 50, 100, 200, 400, 800, 1600), 3


def casadi_functions(spec):
    """From the state and the controls: the rates, the cost and the budgets' integrands, and the limited amounts."""
    x, u = casadi.SX.sym("x", len(spec["initial"])), casadi.SX.sym("u", len(spec["controls"]))
    names = spec["parameters"] | dict(zip(spec["initial"], casadi.vertsplit(x), strict=True))
    names |= dict(zip(spec["controls"], casadi.vertsplit(u), strict=True))
    names |= {each["total"]: sum(names[name] for name in each["compartments"]) for each in spec["populations"]}

    def translated(expression):
        if expression.is_Atom:
            return names[expression.name] if expression.is_Symbol else float(expression)
        parts = [translated(part) for part in expression.args]
        if expression.is_Pow:
            return parts[0] ** parts[1]
        return sum(parts) if isinstance(expression, sympy.Add) else np.prod(np.array(parts, dtype=object))

    def column(texts):
        return casadi.vertcat(*(translated(formula(text)) for text in texts))

    rates = dict.fromkeys([*spec["initial"], None], 0)
    for flow in spec["flows"]:
        flux = column([flow["rate"]])
        rates[flow["from"]], rates[flow["to"]] = rates[flow["from"]] - flux, rates[flow["to"]] + flux
    integrands = column([spec["running_cost"], *(budget["integrand"] for budget in spec.get("budgets", []))])
    limited = column(limit["expression"] for limit in spec.get("path_limits", []))
    return casadi.Function(
        "f", [x, u], [casadi.vertcat(*(rates[name] for name in spec["initial"])), integrands, limited]
    )


def by_casadi(name, intervals):
    spec = reference(name)
    initial, step = np.array(list(spec["initial"].values()), float), spec["horizon"] / intervals
    totals = {
        c: sum(spec["initial"][m] for m in p["compartments"]) for p in spec["populations"] for c in p["compartments"]
    }
    scale = casadi.DM([totals[compartment] for compartment in spec["initial"]])
    low, high = np.array(list(spec["controls"].values()), float).T
    slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(DEGREE, "radau"))

    first, stages = casadi.SX.sym("first", len(initial)), casadi.SX.sym("stages", len(initial), DEGREE)
    control = casadi.SX.sym("control", len(low))
    rates, integrands, limited = casadi_functions(spec).map(DEGREE)(casadi.diag(scale) @ stages, control)
    defects = casadi.horzcat(first, stages) @ slopes - step * casadi.diag(1 / scale) @ rates
    outputs = [casadi.vec(defects), step * integrands @ weights, casadi.vec(limited)]
    interval = casadi.Function("interval", [first, stages, control], outputs)

    states = casadi.MX.sym("states", len(initial), DEGREE * intervals)
    controls = casadi.MX.sym("controls", len(low), intervals)
    starts = casadi.horzcat(initial / scale, states[:, DEGREE - 1 : -1 : DEGREE])
    defects, integrals, limited = interval.map(intervals)(starts, states, controls)
    integrals = casadi.sum2(integrals)
    greatest = [budget["max"] for budget in spec.get("budgets", [])]
    greatest += [limit["max"] for limit in spec.get("path_limits", [])] * (DEGREE * intervals)
    budgets = [integrals[row] for row in range(1, integrals.numel())]
    problem = {"x": casadi.veccat(states, controls), "f": integrals[0], "g": casadi.veccat(defects, *budgets, limited)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}
    found = casadi.nlpsol("solver", "ipopt", problem, options)(
        x0=np.append(
            np.tile((initial / scale).full().ravel(), DEGREE * intervals), np.tile((low + high) / 2, intervals)
        ),
        lbx=np.append(np.zeros(states.numel()), np.tile(low, intervals)),
        ubx=np.append(np.full(states.numel(), np.inf), np.tile(high, intervals)),
        lbg=np.append(np.zeros(defects.numel()), np.full(len(greatest), -np.inf)),
        ubg=np.append(np.zeros(defects.numel()), greatest),
    )
    return float(found["f"])


def by_package(name):
    return reference_plan(name).solve().cost


def error(name, cost):
    return abs(cost / reference(name)["cost"] - 1)


def timed(solve, *arguments):
    gc.collect()  # which frees the machine code of the round before
    began = time.process_time()
    cost = solve(*arguments)
    return time.process_time() - began, cost


def main():
    by_package("sir_bang_bang")  # imports
    print(f"{'':26}{'seconds':>8}{'error':>9}{'CasADi':>10}{'error':>9}{'intervals':>11}")
    totals = np.zeros(2)
    for name in CONTROL_PROBLEMS:
        accuracy = 1e-4 if "switch_times" in reference(name) else 2e-5
        mesh = next((mesh for mesh in MESHES if error(name, by_casadi(name, mesh)) <= accuracy), MESHES[-1])
        rounds = [(timed(by_package, name), timed(by_casadi, name, mesh)) for _ in range(ROUNDS)]
        (ours, our_cost), (theirs, their_cost) = map(min, zip(*rounds, strict=True))
        totals += ours, theirs
        print(f"{name:26}{ours:8.2f}{error(name, our_cost):9.0e}{theirs:10.2f}{error(name, their_cost):9.0e}{mesh:11}")
    print(f"{'total':26}{totals[0]:8.2f}{totals[1]:19.2f}")


if __name__ == "__main__":
    main()
