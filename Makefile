# Each target sets up what it needs in .venv, so it works on a fresh machine with Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs benchmark

demo: .venv/installed
	$(BIN)/sccsformula fit "event ~ age(6) + expo(0:14,15:28) + diag(delta=42) | case(id)" docs/examples/vaccine.csv
	$(BIN)/sccsformula run docs/examples/vaccine.sccs --out build/demo

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. A broken link or reference stops the build.
docs: .venv/installed-dev
	$(BIN)/python -m zensical build --clean --strict

# The R peers come from Debian; docs/performance.md lists the packages.
benchmark: .venv/installed-benchmark
	$(BIN)/python -m benchmarks.ratios

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/installed
