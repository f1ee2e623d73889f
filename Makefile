PYTHON ?= python3
BIN := .venv/bin
# Whole files, in the order that tests/conftest.py gives them.
WORKERS := -n 2 --dist loadfile --no-loadscope-reorder
# Bytecode is written on first import: dozens of subprocesses need it, but only for a few of the modules.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo lint pytest test test-newest test-oldest

demo: .venv/installed
	$(BIN)/jaxmp solve examples/cost-times-time.json

test: .venv/installed-dev
	$(MAKE) --no-print-directory -j2 lint pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/installed-dev
	$(BIN)/pytest -q $(WORKERS) -m "not slow"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	touch $@

# A fresh environment, so pip takes the latest of everything. The newest JAX needs a recent PYTHON.
test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install -q -e ".[dev]"
	.venv-newest/bin/pytest -q $(WORKERS)

# The pins are the lower bounds in pyproject.toml, with each ">=" turned into "==".
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '[a-z]+(\[distributed\])?>=[0-9.]+' pyproject.toml | sed -E 's/(\[.*\])?>=/==/' > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/pins.txt -e ".[dev]"
	.venv-oldest/bin/pytest -q $(WORKERS)
