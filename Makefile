PYTHON ?= python3
VENV ?= .venv
# CI passes an empty value, to test a plain install.
EDITABLE ?= --editable
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt $(EDITABLE)

.PHONY: demo test validate lint gallery

demo: $(VENV)/.examples  ## Analyse real data, and write the results to flcm-demo/
	$(BIN)/flcm demo

test: $(VENV)/.dev  ## The tests that run on every change
	$(BIN)/pytest -n auto --maxprocesses 4

validate: $(VENV)/.dev  ## The long statistical checks
	$(BIN)/pytest -n auto --maxprocesses 4 -m validate

# The sugar study needs DATA, the folder of real data. A stopped run resumes.
STUDIES ?= goldsmith-schwartz synthetic-ambulatory pbcseq vb-mcmc gertheiss-toy gertheiss covariance $(if $(DATA),sugar)
gallery: $(VENV)/.dev  ## Run the studies in full, and replace their files in figures/gallery/
	set -e; for name in $(STUDIES); do \
	  $(BIN)/flcm study $$name $$(test $$name != sugar || echo --data $(DATA)); \
	  for file in figures/gallery/$$name.*; do cp flcm-$$name/$${file#figures/gallery/$$name.} $$file; done; \
	done

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) ".[$*]"
	touch $@
