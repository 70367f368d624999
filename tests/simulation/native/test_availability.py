import pickle
import subprocess
import sys

import numpy as np
import pytest

from compartments import CompartmentsWarning, load
from compartments.errors import SimulationError
from compartments.simulation.native import availability, jit

WITHOUT_NUMBA = """
import sys, warnings
sys.modules["numba"] = sys.modules["llvmlite"] = None
from compartments import Fitter, Observation, load
from compartments.errors import SimulationError

sir = load("sir")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    runs = sir.simulate_many({"beta": [0.3, 0.4]}, 20)
    assert abs(runs["I"][1, -1] / sir.with_values(beta=0.4).simulate(20)["I"].iloc[-1] - 1) < 1e-6
    data = Observation("I", sir.with_values(beta=0.5).simulate([5, 10, 15])["I"].round())
    fit = Fitter(sir.with_values(beta=0.45), [data], {"beta": (0.4, 0.6)}).optimize(search=False)
    assert abs(fit.values["beta"] - 0.5) < 0.01
print(*(warning.message for warning in caught), sep="\\n")
try:
    sir.simulate_stochastic(10)
except SimulationError as error:
    print("refused:", error)
"""


def uncompiled():
    return pickle.loads(pickle.dumps(load("sir")))


def test_without_numba_batches_and_fits_go_on_after_one_warning():
    done = subprocess.run([sys.executable, "-c", WITHOUT_NUMBA], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("solved by SciPy") == 1
    assert "refused: Machine code, which stochastic runs need" in done.stdout


@pytest.mark.parametrize("cause", ["LLVM IR parsing error", "NUMBA_DISABLE_JIT"])
def test_runs_and_gradients_are_the_same_where_compiling_fails(cause, monkeypatch):
    def run():
        return uncompiled().simulate_many({"beta": [0.3, 0.4]}, [10, 20], outputs="I", gradients=True)

    def fail(source):
        raise RuntimeError(cause)

    expected = run()
    availability.warn_of_fallback.cache_clear()
    monkeypatch.setattr(jit, "_ALIVE", {})
    if cause == "NUMBA_DISABLE_JIT":
        monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    else:
        monkeypatch.setattr(jit, "JitModule", fail)
    with pytest.warns(CompartmentsWarning, match=f"solved by SciPy.*{cause}"):
        run()
    found = run()  # with no second warning, which would be an error here
    np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-6)
    np.testing.assert_allclose(found.gradient("I", "beta"), expected.gradient("I", "beta"), rtol=1e-5)
    with pytest.raises(SimulationError, match=cause):
        uncompiled().simulate_stochastic(10)
