PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Many tests wait on a broker or another process, so there are more workers than cores.
JOBS ?= $(shell $(PYTHON) -c 'import os; print((os.cpu_count() or 1) * 3 // 2)')
SEEDS ?= 20000

.PHONY: demo test lint schemas seeds studies sweep

demo: $(VENV)/.product
	@$(BIN)/gridmend demo

test: $(VENV)/.dev
	@$(BIN)/python -m compileall -q agent  # once, and not in each of the hundreds of processes that tests start
	$(BIN)/python -m pytest --numprocesses $(JOBS) --dist worksteal

sweep: $(VENV)/.dev
	$(BIN)/python -m pytest -m sweep --numprocesses 4

seeds: $(VENV)/.dev
	$(BIN)/python -m gridmend.sim.failures --seeds $(SEEDS) --jobs $(shell $(PYTHON) -c 'import os; print(os.cpu_count() or 1)')

studies: $(VENV)/.dev
	$(BIN)/python -m benchmarks.study

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: $(VENV)/.dev
	$(BIN)/python -m schemas.generate

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridmend needs Python 3.11 or later: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[console]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@
