"""How long R0 takes, and how long its formula is, for each reference model and each further example.

Run it from the project's root: python -m benchmarks.r0. Times are CPU seconds, with SymPy's cache emptied first.
"""

import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import sympy

from compartments import load
from compartments.display.printing import table
from compartments.errors import AnalysisError
from tests.analysis.r0_models import MODELS, example, mixed_groups
from tests.support import HARD_REFERENCES, REFERENCES, formula, reference, reference_model


def timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def measure(model, expected):
    """The time to find and print R0, and the operations in its formula and in the expected one."""

    def work():
        r0 = model.r0()
        str(r0)
        return r0.expr

    sympy.core.cache.clear_cache()
    seconds, found = timed(work)
    if expected is None:
        return seconds, 0, 0
    return seconds, np.inf if found is None else sympy.count_ops(found), sympy.count_ops(formula(expected))


def compare(title, cases):
    results = {name: measure(model, expected) for name, model, expected in cases}
    rows = [
        (name, f"{seconds:.2f}", f"{ours or '-'}", f"{theirs or '-'}")
        for name, (seconds, ours, theirs) in results.items()
    ]
    print(table([(title, "seconds", "operations", "expected"), *rows]))
    print(f"slowest: {max(seconds for seconds, *_ in results.values()):.2f} s (target: under 1)")
    print(f"longest: {max(ours / theirs for _, ours, theirs in results.values() if theirs):.2f} times (target: 2)\n")


def answer_or_refusal(work):
    with suppress(AnalysisError), warnings.catch_warnings(action="ignore"):
        return work()


def hard_models():
    """The time to print or refuse each hard model's R0, and that of its slowest threshold."""
    rows = []
    for name in HARD_REFERENCES:
        model = reference_model(name)
        sympy.core.cache.clear_cache()
        seconds, shown = timed(lambda model=model: answer_or_refusal(lambda: str(model.r0())))
        r0, thresholds = model.r0() if shown else None, {"-": 0.0}
        for key in reference(name)["parameters"] if shown else ():
            thresholds[key] = timed(lambda r0=r0, key=key: answer_or_refusal(lambda: r0.threshold(key)))[0]
        slowest = max(thresholds, key=thresholds.get)
        rows.append((name, f"{seconds:.2f}", f"{thresholds[slowest]:.2f}", slowest))
    print(table([("hard model", "R0", "slowest threshold", "of"), *rows]))
    slowest_r0, slowest_threshold = (max(float(row[column]) for row in rows) for column in (1, 2))
    print(f"slowest: R0 {slowest_r0:.2f} s, threshold {slowest_threshold:.2f} s (target: each under 1)\n")


def wall(code):
    """The least wall time of five fresh processes."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    str(load("sir").r0())
    load("sir").r0().threshold("beta")
    hard_models()
    compare("reference model", ((name, reference_model(name), reference(name)["r0_formula"]) for name in REFERENCES))
    compare("further model", ((name, example(name), MODELS[name][3]) for name in MODELS))

    for groups in (40, 80, 160):
        model, expected = mixed_groups(groups)
        seconds, value = timed(lambda model=model: model.r0().value)
        error = abs(value / expected - 1)
        print(f"{4 * groups} compartments, {groups**2:,} terms: {seconds:.2f} s, error {error:.0e} (target: a few s)")

    rng = np.random.default_rng(0)
    for name in ("vl_kashgar", "malaria_chitnis", "multigroup_3_vaccination"):
        r0, values = reference_model(name).r0(), reference(name)["parameters"]
        rows = {key: value * rng.uniform(0.8, 1.2, 20_000) for key, value in values.items()}
        seconds = timed(lambda r0=r0, rows=rows: r0.values_over(rows))[0]
        print(f"{name}, 20,000 rows of all its parameters: {seconds:.2f} s")

    command = "import sys; from compartments.apps.cli import main; sys.argv[1:] = ['r0', 'vl_kashgar']; main()"
    print(f"compartments r0 vl_kashgar: {wall(command) / wall('import sympy'):.2f} times import sympy (target: 4)")


if __name__ == "__main__":
    main()
