"""The compiled solver beside SciPy, libRoadRunner, diffrax and heyoka, and then its other costs.

    python benchmarks/solver.py [peers] [stiff] [gradients] [costs]

Each solver does the same 4,096 runs on one core, with every parameter within 20% of its value, at rtol 1e-6, and
gives the cumulative cases. solve_ivp is timed on the first 256 of them. Times are CPU time, the best of several
rounds taken in turn, after any compiling. The error is the greatest relative one in the first 32 runs, against DOP853
at rtol 1e-12. The peers come with `pip install ".[benchmarks]"` and `pip install --only-binary :all: heyoka`.
"""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1")

import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import solve_ivp

from compartments import Cumulative, Incidence, Parameter, Steps, load, to_sbml
from compartments.simulation.batch import prepare
from compartments.simulation.solvers.adjoint import prepare_adjoint, weighted_gradients
from compartments.simulation.solvers.compiled import Tsit5

RUNS, SLOW_RUNS, CHECKED, ROUNDS = 4096, 256, 32, 3
RTOL, ATOL = 1e-6, 1e-6  # the peers' absolute tolerance is a millionth of an individual
CASES = {"dengue_gedaref": np.arange(1.0, 181), "vl_kashgar": np.arange(1.0, 14)}
COUNT = Cumulative("cases")


class Problem:
    """A model's equations with a last one for its cases, in plain symbols, and a table of values."""

    def __init__(self, name, runs=RUNS):
        self.model, self.times = load(name), CASES[name]
        structure = self.model._system.structure
        self.names = [parameter.name for parameter in self.model.parameters]
        centre = np.array([parameter.value for parameter in self.model.parameters])
        self.values = centre * np.random.default_rng(1).uniform(0.8, 1.2, (runs, len(centre)))
        self.frame = pd.DataFrame(self.values, columns=self.names)
        self.initial = np.array([*self.model._system.initial_state(), 0.0])
        self.y, self.p = sympy.symbols(f"y:{len(self.initial)}"), sympy.symbols(f"p:{len(centre)}")
        plain = dict(zip((*structure.parameters, *structure.compartments), (*self.p, *self.y), strict=False))
        cases = sum(transfer.flux for transfer in structure.transfers if transfer.flow.name == "cases")
        self.rates = [structure.expand(rate).xreplace(plain) for rate in (*structure.rates_of_change.values(), cases)]


def ours(problem, rtol=RTOL):
    return lambda: problem.model.simulate_many(problem.frame, problem.times, outputs=[COUNT], rtol=rtol)[COUNT]


def scipy(problem, method="LSODA", rtol=RTOL, atol=ATOL, runs=SLOW_RUNS):
    rates = sympy.lambdify([problem.y, problem.p], problem.rates, "math", cse=True)
    options = {"method": method, "t_eval": problem.times, "rtol": rtol, "atol": atol}

    def one(row):
        return solve_ivp(lambda t, y: rates(y.tolist(), row), (0, problem.times[-1]), problem.initial, **options).y[-1]

    return lambda: np.array([one(row) for row in problem.values[:runs].tolist()])


def roadrunner(problem):
    import libsbml
    import roadrunner

    document = libsbml.readSBMLFromString(to_sbml(problem.model))
    model = document.getModel()
    counter = model.createSpecies()
    counter.initDefaults()
    counter.setId("counted")
    counter.setCompartment(model.getCompartment(0).getId())
    counter.setInitialAmount(0)
    counter.setHasOnlySubstanceUnits(True)
    for reaction, transfer in zip(model.getListOfReactions(), problem.model._system.structure.transfers, strict=True):
        if transfer.flow.name == "cases":
            reaction.addProduct(counter, 1)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = RTOL, ATOL
    runner.timeCourseSelections = ["counted"]
    known = list(runner.model.getGlobalParameterIds())
    ids = {(parameter.getName() or parameter.getId()): parameter.getId() for parameter in model.getListOfParameters()}
    positions = np.array([known.index(ids.get(name, name)) for name in problem.names], dtype=np.int32)

    def one(row):
        runner.reset()
        runner.model.setGlobalParameterValues(positions, row)
        return np.array(runner.simulate(0, problem.times[-1], len(problem.times) + 1))[1:, 0]

    return lambda: np.array([one(row) for row in problem.values])


def diffrax(problem):
    import diffrax
    import jax
    import jax.numpy as jnp

    rates = sympy.lambdify([problem.y, problem.p], problem.rates, "jax", cse=True)

    def one(row):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.stack(rates(y, p))),
            diffrax.Tsit5(),
            0.0,
            problem.times[-1],
            None,
            jnp.asarray(problem.initial),
            row,
            saveat=diffrax.SaveAt(ts=jnp.asarray(problem.times), fn=lambda t, y, p: y[-1]),
            stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=ATOL),
        ).ys

    many, values = jax.jit(jax.vmap(one)), jnp.asarray(problem.values)
    return lambda: np.asarray(many(values))


def heyoka(problem):
    import heyoka

    size, y = heyoka.recommended_simd_size(), heyoka.make_vars(*map(str, problem.y))
    rates = sympy.lambdify([problem.y, problem.p], problem.rates, "math")(
        y, [heyoka.par[i] for i in range(len(problem.p))]
    )
    initial = np.repeat(problem.initial[:, None], size, axis=1)
    solver = heyoka.taylor_adaptive_batch(list(zip(y, rates, strict=True)), initial, tol=RTOL)
    grid = np.repeat(np.append(0, problem.times)[:, None], size, axis=1)

    def group(rows):
        solver.set_time(0.0)
        solver.state[:], solver.pars[:] = initial, rows.T
        return solver.propagate_grid(grid)[-1][1:, -1].T

    return lambda: np.concatenate([group(rows) for rows in problem.values.reshape(-1, size, len(problem.p))])


SOLVERS = {
    "compartments": (ours, None),
    "solve_ivp (LSODA)": (scipy, 500),
    "libRoadRunner": (roadrunner, 25),
    "diffrax (Tsit5, vmap)": (diffrax, 15),
    "heyoka (batch mode)": (heyoka, None),
}


def seconds(work, repeats=1):
    best = np.inf
    for _ in range(repeats):
        began = time.process_time()
        work()
        best = min(best, time.process_time() - began)
    return best


def verdict(met):
    return "met" if met else "MISSED"


def peers():
    for name, times in CASES.items():
        problem = Problem(name)
        truth = scipy(problem, "DOP853", 1e-12, 1e-12, CHECKED)()
        print(f"\n{name}: {RUNS:,} runs, {len(times)} cumulative counts each")
        ready = {}
        for label, (make, _) in SOLVERS.items():
            try:
                work = make(problem)
            except ImportError as error:
                print(f"  {label}: not measured, as {error.name} is not installed")
                continue
            ready[label] = work, work()
        best = dict.fromkeys(ready, np.inf)
        for _ in range(ROUNDS):
            for label, (work, found) in ready.items():
                best[label] = min(best[label], seconds(work, 5 if label == "compartments" else 1) / len(found))
        print(f"  {'solver':<24}{'us a run':>10}{'error':>10}{'ratio':>9}  target")
        for label, (_, found) in ready.items():
            error, ratio = np.abs(found[:CHECKED] / truth - 1).max(), best[label] / best["compartments"]
            target = SOLVERS[label][1]
            ending = f"  {target} {verdict(ratio >= target)}" if target else ""
            print(f"  {label:<24}{1e6 * best[label]:>10,.1f}{error:>10.1e}{ratio:>9,.1f}{ending}")


def stiff():
    """vl_kashgar with its betas from U(0, 1), at the same tolerance and at the loosest that is no less accurate."""
    problem = Problem("vl_kashgar", SLOW_RUNS)
    betas = [problem.names.index(f"beta_{i}") for i in range(1, 5)]
    problem.values[:] = [parameter.value for parameter in problem.model.parameters]
    problem.values[:, betas] = np.random.default_rng(1).uniform(size=(SLOW_RUNS, 4))
    problem.frame = pd.DataFrame(problem.values, columns=problem.names)
    truth = scipy(problem, "LSODA", 1e-13, 1e-13, CHECKED)()
    works = {"libRoadRunner, rtol 1e-06": roadrunner(problem)}
    works |= {f"compartments, rtol {rtol:.0e}": ours(problem, rtol) for rtol in (1e-6, 1e-5, 1e-4, 1e-3)}
    errors = {label: np.abs(work()[:CHECKED] / truth - 1).max() for label, work in works.items()}
    best = np.min([[seconds(work) for work in works.values()] for _ in range(ROUNDS)], axis=0) / SLOW_RUNS
    print(f"\nStiff runs of vl_kashgar\n  {'solver':<28}{'us a run':>10}{'error':>10}{'ratio':>9}  target")
    peer_error = next(iter(errors.values()))
    for (label, error), took in zip(errors.items(), best, strict=True):
        ending = f"  3 {verdict(best[0] >= 3 * took and error <= peer_error)}" if "compartments" in label else ""
        print(f"  {label:<28}{1e6 * took:>10,.0f}{error:>10.1e}{best[0] / took:>9.1f}{ending}")


def gradients():
    """The gradient of a sum of squares of weekly cases, by the levels of a transmission rate that changes in steps."""
    print("\nGradients in SEIR, as multiples of one run")
    print(f"  {'values':>6}{'rows':>6}{'us a run':>10}{'forward':>9}{'adjoint':>9}  target")
    for count in (8, 16, 24, 100, 400):
        levels = [Parameter(f"level_{k}", 0.4) for k in range(count)]
        model = load("seir").with_values(beta=Steps({300 * k / count: level for k, level in enumerate(levels)}))
        batch = prepare(model._system, levels, [Incidence("cases")], np.arange(7.0, 301, 7), rtol=RTOL)
        problem, never = batch._problem, np.zeros(1, dtype=bool)
        for rows in (1, 32):
            values = np.random.default_rng(1).uniform(0.1, 0.4, (rows, count))
            works = [
                partial(Tsit5().solve, problem, values, False, never),
                partial(Tsit5().solve, problem, values, True, never),
                partial(weighted_gradients, problem, values, lambda _, outputs: outputs, never),
            ]
            run, forward, adjoint = (seconds(work, 3 if work is works[1] else 30) for work in works)
            ending = f"  6 {verdict(adjoint <= 6 * run)}" if count == 100 else ""
            print(f"  {count:>6}{rows:>6}{1e6 * run / rows:>10.0f}{forward / run:>9.1f}{adjoint / run:>9.1f}{ending}")


def first_use():
    script = (
        "import time; from compartments.simulation.solvers import adjoint, compiled; began = time.process_time(); "
        "compiled.compiled_kernel(); adjoint.compiled_sweep(); print(time.process_time() - began)"
    )
    with tempfile.TemporaryDirectory() as folder:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "capture_output": True, "check": True}
        cold, warm = (float(subprocess.run([sys.executable, "-c", script], **options).stdout) for _ in range(2))
    print(f"  once-only compilation: {cold:.1f} s (under 15: {verdict(cold < 15)}); loading it later: {warm:.2f} s")
    for name in ("vl_south_sudan", "vl_gedaref"):
        system = load(name)._system
        took = seconds(lambda system=system: prepare(system, [], [COUNT], [1.0]).run(np.empty((1, 0))))
        print(f"  compiling {name}: {took:.3f} s (under 0.1: {verdict(took < 0.1)})")
        problem = prepare(system, [p.name for p in system.structure.inputs], [COUNT], [1.0])._problem
        for label, work in {
            "stiff": partial(problem.compiled, False, True),
            "adjoint": partial(prepare_adjoint, problem),
        }.items():
            took = seconds(work)
            print(f"    and for the {label} method: {took:.3f} s (under 0.2: {verdict(took < 0.2)})")


def scaling():
    took, spare = [], []
    for runs in (10_000, 100_000):
        problem = Problem("dengue_gedaref", runs)
        work = ours(problem)
        took.append(seconds(work, 4))
        tracemalloc.start()
        size = work().nbytes
        spare.append((tracemalloc.get_traced_memory()[1] - size - 2 * problem.values.nbytes) / 1e6)
        tracemalloc.stop()
    ratio = took[1] / took[0]
    print(f"  100,000 runs: {took[1]:.2f} s, {ratio:.1f} times 10,000 (at most 11: {verdict(ratio <= 11)})")
    print(f"  memory beyond the output and copies of the values: {spare[0]:.1f} MB, and then {spare[1]:.1f} MB")


def small_calls():
    model = load("vl_gedaref")
    names, row = [p.name for p in model.parameters[:17]], np.array([[p.value for p in model.parameters[:17]]])
    idle, batch = (prepare(model._system, names, [COUNT], t, rtol=RTOL) for t in ([0.0], np.arange(1.0, 23)))
    calls = {
        "a call's overhead": idle.run,
        "one run of vl_gedaref": batch.run,
        "with 17 gradients": batch.run_with_gradients,
    }
    for label, call in calls.items():
        print(f"  {label}: {1e6 * seconds(lambda call=call: [call(row) for _ in range(200)], 3) / 200:,.0f} us")


def large():
    for groups in (80, 160):
        mixing = np.random.default_rng(1).uniform(0.5, 1.5, (groups, groups))
        model = load("seir").stratify("group", [f"g{i}" for i in range(groups)], mixing=mixing / mixing.sum(1)[:, None])
        frame = pd.DataFrame({"beta": np.linspace(0.8, 1.2, 64) * model["beta"].value})
        alone = seconds(lambda model=model: model.simulate(365))
        first, again = (seconds(lambda m=model, f=frame: m.simulate_many(f, 365, outputs=[COUNT])) for _ in range(2))
        print(
            f"  {len(model.compartments)} compartments, densely mixed, for a year: simulate {alone:.1f} s; "
            f"compiling {first - again:.1f} s, then {1e3 * again / len(frame):.1f} ms a run"
        )


def costs():
    print("\nOther costs")
    ours(Problem("dengue_gedaref", 8))()
    for part in (first_use, scaling, small_calls, large):
        part()


if __name__ == "__main__":
    import llvmlite.binding

    print(f"{platform.system()}, {llvmlite.binding.get_host_cpu_name()}, one core, Python {platform.python_version()}")
    for chosen in sys.argv[1:] or ["peers", "stiff", "gradients", "costs"]:
        {"peers": peers, "stiff": stiff, "gradients": gradients, "costs": costs}[chosen]()
