SHELL = bash
PYTHON ?= python3
BIN = .venv/bin
# Where test-oldest and test-windows keep their environments, and what they pass on to pytest.
ENVS ?= .envs
ARGS ?= -n auto

.PHONY: demo test test-oldest test-windows lint docs

demo: .venv/installed
	mkdir -p output
	$(BIN)/compartments r0 vl_kashgar
	$(BIN)/compartments report vl_kashgar --output output/vl_kashgar.html
	$(BIN)/python examples/boarding_school.py --output output

test: .venv/installed-test
	$(BIN)/python -m pytest -q -n auto

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-test
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@ .venv/installed

UV = $(ENVS)/uv/bin/uv
EXTRAS = --extra notebook --extra sbml --extra cluster
TEST_TOOLS = arviz nbclient pytest pytest-xdist setuptools xlwt

$(UV):
	$(PYTHON) -m venv $(ENVS)/uv
	$(ENVS)/uv/bin/python -m pip install --quiet uv

# The lowest version of each dependency that pyproject.toml allows.
OLDEST = $(ENVS)/oldest

test-oldest: $(OLDEST)/installed
	$(UV) pip install --quiet --python $(OLDEST) --no-deps --editable .
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba $(OLDEST)/bin/python -m pytest -q $(ARGS)

$(OLDEST)/installed: pyproject.toml | $(UV)
	$(UV) venv --quiet --allow-existing --python $(PYTHON) $(OLDEST)
	$(UV) pip compile --quiet --python $(OLDEST) --resolution lowest-direct --extra nuts $(EXTRAS) \
		pyproject.toml > $(OLDEST)/pins.txt
	$(UV) pip install --quiet --python $(OLDEST) --compile-bytecode -r $(OLDEST)/pins.txt $(TEST_TOOLS)
	touch $@

# Windows' own Python and wheels, under Wine. Needs wine and micromamba.
WINDOWS = $(abspath $(ENVS))/windows
# Wine's ucrtbase lacks functions that NumPy calls, so Microsoft's, which comes with this Python, goes first.
# An editable install records a path without a drive, so PYTHONPATH gives it with one.
WINE = PYTHONPATH=Z:$(CURDIR) NUMBA_CACHE_DIR=Z:$(WINDOWS)/numba WINEPREFIX=$(WINDOWS)/wine WINEDEBUG=-all \
	WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase=n,b" wine
# This Python cannot start if its output is a file, so that goes through a pipe.
windows_python = set -o pipefail; $(WINE) $(WINDOWS)/python/python.exe $(1) </dev/null 2>&1 | cat
WINDOWS_INSTALL = $(UV) pip install --quiet --python $(PYTHON) --python-platform x86_64-pc-windows-msvc \
	--python-version 3.11 --target $(WINDOWS)/python/Lib/site-packages

test-windows: $(WINDOWS)/installed
	$(WINDOWS_INSTALL) --no-deps --editable .
	$(call windows_python,-m pytest -q $(ARGS))

$(WINDOWS)/python/python.exe:
	micromamba create --quiet --yes --prefix $(WINDOWS)/python --platform win-64 --channel conda-forge python=3.11
	rm -rf $(WINDOWS)/python/lib  # Wine would confuse it with Lib
	$(call windows_python,-m compileall -qq $(WINDOWS)/python/Lib) || true  # its own tests hold broken files

# What recent Rust builds needs bcryptprimitives.dll, which Wine 8 lacks. So nutpie is left out, and rpds-py is old.
$(WINDOWS)/installed: pyproject.toml | $(UV) $(WINDOWS)/python/python.exe
	$(WINDOWS_INSTALL) --only-binary :all: --compile-bytecode $(EXTRAS) -r pyproject.toml $(TEST_TOOLS) \
		"rpds-py<=0.18.0"
	touch $@
