PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest

demo: .venv/installed
	$(BIN)/jaxmp solve examples/cost-times-time.json

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

# The pins are the lower bounds in pyproject.toml, with each ">=" turned into "==".
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '[a-z]+(\[distributed\])?>=[0-9.]+' pyproject.toml | sed -E 's/(\[.*\])?>=/==/' > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/pins.txt -e ".[dev]"
	.venv-oldest/bin/pytest -q -n 2 --dist loadfile
