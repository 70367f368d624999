import concurrent.futures
import ctypes
import importlib.util
import os
import signal
import sys

import pytest

# Set before NumPy and Matplotlib load. The workers already fill the cores.
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A job started in the background inherits an ignored Ctrl-C, and the tests of interrupting would run to their end.
signal.signal(signal.SIGINT, signal.default_int_handler)

HAS_NUTPIE = importlib.util.find_spec("nutpie") is not None
UNDER_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip whatever reaches a library that is written in Rust, where Wine cannot load it."""
    try:
        return (yield)
    except ImportError as error:
        if not HAS_NUTPIE and "needs the library nutpie" in str(error):
            pytest.skip("nutpie is not installed")
        if UNDER_WINE and "_python_calamine" in str(error):
            pytest.skip("python-calamine's library does not load under Wine")
        raise


@pytest.fixture(autouse=True)
def skip_process_pools_under_wine(monkeypatch):
    def skip(*args, **kwargs):
        pytest.skip("Under Wine, Python's process pool hangs on the empty message with which it wakes itself")

    if UNDER_WINE:
        monkeypatch.setattr(concurrent.futures.ProcessPoolExecutor, "__init__", skip)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
