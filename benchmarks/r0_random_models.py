"""R0 of seeded random host-vector-reservoir models, against a long run and complex steps in plain SciPy.

Run it from the project's root: python -m benchmarks.r0_random_models [count [first seed]]. The count is 2,000.
"""

import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.analysis.random_ecologies import compare


def main(count=2000, first=0):
    outcomes = Counter()
    for seed in range(first, first + count):
        outcome = compare(seed)
        outcomes[outcome.partition(":")[0]] += 1
        if not outcome.startswith("right"):
            print(f"seed {seed}: {outcome}", flush=True)
        if outcomes.total() % 100 == 0 or outcomes.total() == count:
            print(", ".join(f"{number} {outcome}" for outcome, number in outcomes.most_common()), flush=True)
    print(f"{time.process_time():.0f} CPU seconds (target: none wrong, none wrongly refused)")
    return int(any(outcome.startswith("wrong") for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
