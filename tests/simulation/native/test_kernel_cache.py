import importlib.util
import sys

import numba
import pytest
from numba.core import caching

from compartments.simulation.native.kernel_cache import compile_once, imported_sources


def fresh(folder):
    path = folder / "doubling.py"
    if not path.exists():
        path.write_text("def double(x):\n    return 2 * x\n", encoding="utf-8")
    spec = importlib.util.spec_from_file_location("doubling", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_it_says_what_it_is_doing_only_the_first_time(tmp_path, capsys, monkeypatch):
    for said in (True, False):
        module = fresh(tmp_path)
        monkeypatch.setitem(sys.modules, "doubling", module)
        assert compile_once(module.double, (numba.int64,), "the doubler")(4) == 8
        assert ("Compiling the doubler" in capsys.readouterr().err) == said


@pytest.mark.parametrize("ending", ["nbc", "nbi"])
def test_a_damaged_cache_is_replaced(ending, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for attempt, compiles in enumerate((True, True, False)):
        module = fresh(tmp_path)
        monkeypatch.setitem(sys.modules, "doubling", module)
        assert compile_once(module.double, (numba.int64,), "the doubler")(4) == 8
        assert ("Compiling the doubler" in capsys.readouterr().err) == compiles
        if attempt == 0:
            (file,) = tmp_path.rglob(f"*.{ending}")
            file.write_bytes(file.read_bytes()[:60])


def test_it_works_where_nothing_can_be_written(tmp_path, capsys, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compile_once(fresh(tmp_path).double, (numba.int64,), "the doubler")(4) == 8
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kernel", "read"),
    [("solvers.integrator", "solvers.tsit5_tableau"), ("stochastic.stepping", "stochastic.random_variates")],
)
def test_the_key_holds_what_a_kernel_imports_and_not_its_callers(kernel, read):
    module = importlib.import_module(f"compartments.simulation.{kernel}")
    names = {name.removeprefix("compartments.") for name in imported_sources(module.__name__)}
    assert {f"simulation.{read}", "simulation.native.simd", "equations.expression_graph"} <= names
    assert not {"simulation.batch", "simulation.stochastic.sampler", "structure.system"} & names
