PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup train test test-gpu test-petsc lint docs

setup: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[fast,sweeps,benchmark,pardiso,cholmod,dask,docs,dev]"
	touch $@

train: setup
	$(BIN)/python train.py $(ARGS)

test: setup
	$(BIN)/python -m pytest -q -n 2 $(ARGS)

# Without a GPU, the tests for one are skipped, and those on the stand-in still run.
test-gpu: setup
	$(BIN)/python -m pytest -q -rs tests/training/test_devices.py

test-petsc: setup
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[petsc]"
	$(BIN)/python -m pytest -q -m petsc tests/test_petsc.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	$(BIN)/mkdocs build
