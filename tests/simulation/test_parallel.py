import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from compartments import load
from compartments.model import system_of


def test_threads_that_miss_the_cache_together_get_the_same_entry():
    structure, barrier = system_of(load("sir")).structure, threading.Barrier(4)

    def make():
        barrier.wait(timeout=60)
        return object()

    with ThreadPoolExecutor(4) as pool:
        entries = list(pool.map(lambda _: structure.cached("entry", make), range(4)))
    assert len(set(entries)) == 1


def test_threads_may_share_a_model_that_has_compiled_nothing():
    def run(model):
        many = model.simulate_many({"beta": [0.3, 0.4]}, 20, outputs="I", gradients=True)
        return np.append(model.simulate_stochastic(20, runs=8, seed=1)["I"], many.gradient("I", "beta"))

    fresh = pickle.loads(pickle.dumps(load("seir")))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(run, [fresh] * 4))
    np.testing.assert_array_equal(found, [run(load("seir"))] * 4)


def test_a_dask_worker_with_several_threads_gives_the_same_runs():
    distributed = pytest.importorskip("distributed")
    sir, values = load("sir"), {"beta": np.linspace(0.2, 0.5, 64)}
    stochastic, many = sir.simulate_stochastic(100, runs=256, seed=1), sir.simulate_many(values, 50)
    options = {"n_workers": 1, "threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(processes=True, **options) as cluster, distributed.Client(cluster) as client:
        workers = set(client.nthreads())
        there = sir.simulate_stochastic(100, runs=256, seed=1, executor=client)
        np.testing.assert_array_equal(there["I"], stochastic["I"])
        np.testing.assert_array_equal(sir.simulate_many(values, 50, executor=client)["I"], many["I"])
        assert set(client.nthreads()) == workers  # none died and was replaced
