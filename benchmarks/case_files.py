"""The CPU time and peak memory of `read_cases` on 90 MB of synthetic counts, beside pandas. Needs Linux or a Mac."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

DISTRICTS, DAYS = 1400, 1000
TIME_TARGET, MEMORY_TARGET = 5, 2
TASKS = {
    "One district": (
        'read_cases(path, value="cases", where={"district": "District 700"})',
        'pd.read_csv(path, parse_dates=["date"]).query("district == \'District 700\'").set_index("date")["cases"]',
    ),
    "The refusal that asks for where=": ('read_cases(path, value="cases")', "pd.read_csv(path)"),
    "The sum of all districts": (
        'read_cases(path, value="cases", repeated="sum")',
        'pd.read_csv(path, parse_dates=["date"]).groupby("date")["cases"].sum()',
    ),
    "The rows of each day, counted": (
        "read_cases(path, count=True)",
        'pd.read_csv(path, parse_dates=["date"]).groupby("date").size()',
    ),
}
MEASURE = """
import resource, sys, time
import pandas as pd
from compartments import read_cases
from compartments.errors import DataError
path, began = sys.argv[1], time.process_time()
try:
    total = float(({}).sum(numeric_only=True).sum())
except DataError:
    total = -1
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print([time.process_time() - began, peak, total])
"""


def write_counts(path: Path) -> None:
    generator = np.random.default_rng(1)
    dates = pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d")
    with path.open("w", encoding="utf-8") as file:
        file.write("code,state,district,date,cases,deaths,total_cases,rate,population\n")
        for number in range(DISTRICTS):
            place, population = f"{10000 + number},State {number // 50},District {number}", 50_000 + 997 * number
            cases = generator.poisson(population / 5000, DAYS)
            for date, new, total in zip(dates, cases, cases.cumsum(), strict=True):
                file.write(f"{place},{date},{new},{new // 50},{total},{1e5 * new / population:.2f},{population}\n")


def measure(call: str, path: Path) -> list[float]:
    """The seconds, the megabytes and the sum of the counts, in a process of its own."""
    command = [sys.executable, "-W", "ignore", "-c", MEASURE.format(call), str(path)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.csv"
        write_counts(path)
        print(f"{path.stat().st_size / 1e6:.0f} MB. Targets: {TIME_TARGET} times the time, {MEMORY_TARGET} the memory.")
        for task, calls in TASKS.items():
            (seconds, peak, total), (their_seconds, their_peak, their_total) = (measure(call, path) for call in calls)
            if total != (-1 if "refusal" in task else their_total):
                sys.exit(f"{task}: the counts add up to {total}, but to {their_total} in pandas.")
            print(
                f"{task:34} {seconds:.1f} s against {their_seconds:.1f} s ({seconds / their_seconds:.1f} times), "
                f"{peak:.0f} MB against {their_peak:.0f} MB ({peak / their_peak:.1f} times)"
            )
