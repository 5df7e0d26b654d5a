PYTHON ?= python3
VENV ?= .venv
# CI passes an empty value, to test a plain install.
EDITABLE ?= --editable
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt $(EDITABLE)

.PHONY: demo test validate lint

demo: $(VENV)/.examples  ## Analyse real data, and write the results to flcm-demo/
	$(BIN)/flcm demo

test: $(VENV)/.dev  ## The tests that run on every change
	$(BIN)/pytest -n auto --maxprocesses 4

validate: $(VENV)/.dev  ## The long statistical checks
	$(BIN)/pytest -n auto --maxprocesses 4 -m validate

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) ".[$*]"
	touch $@
