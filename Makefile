PYTHON ?= python3
VENV ?= .venv
# CI passes an empty value, to test a plain install.
EDITABLE ?= --editable
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt $(EDITABLE)
PYTEST := pytest -n auto --maxprocesses 4 --dist worksteal
LOWEST := $(VENV)-lowest

.PHONY: demo test validate lowest lint docs gallery

demo: $(VENV)/.examples  ## Analyse real data, and write the results to flcm-demo/
	$(BIN)/flcm demo

test: $(VENV)/.dev  ## The tests that run on every change
	$(BIN)/$(PYTEST)

validate: $(VENV)/.dev  ## The long statistical checks
	$(BIN)/$(PYTEST) -m validate

# Between them, these use every dependency.
LOWEST_TESTS := \
  cli/test_help.py \
  cli/test_commands.py::test_demo \
  data/files data/formula data/time data/test_stream.py \
  figures/report/test_report.py::test_the_controls_work_and_markup_stays_text \
  inference/concurrent/engines/test_samplers.py::test_draws_depend_on_the_seed_and_not_on_the_processes \
  inference/concurrent/results/test_arviz.py::test_a_samplers_groups_work_with_arviz \
  inference/concurrent/test_fit.py::test_long_work_shows_a_bar_when_asked \
  inference/covariance/test_covariance.py::test_the_second_stage_matches_cvxpy \
  inference/scalar/test_group_lasso.py::test_the_one_standard_error_rule \
  inference/storage \
  models/concurrent/covariance/test_whitening.py \
  models/concurrent/test_numpyro_model.py::test_the_published_model_is_equation_5
lowest: $(LOWEST)/.installed  ## A short set of tests on the lowest declared version of each dependency
	$(LOWEST)/bin/$(PYTEST) $(addprefix tests/,$(LOWEST_TESTS))

docs: $(VENV)/.docs  ## Build the manual as a site in site/
	$(BIN)/mkdocs build

# The sugar study needs DATA, the folder of real data. A stopped run resumes.
STUDIES ?= goldsmith-schwartz synthetic-ambulatory pbcseq vb-mcmc gertheiss-toy gertheiss covariance $(if $(DATA),sugar)
gallery: $(VENV)/.dev  ## Run the studies in full, and replace their files in figures/gallery/
	set -e; for name in $(STUDIES); do \
	  $(BIN)/flcm study $$name $$(test $$name != sugar || echo --data $(DATA)); \
	  for file in figures/gallery/$$name.*; do cp flcm-$$name/$${file#figures/gallery/$$name.} $$file; done; \
	done

# mypy names a package after its folder, so it reads the checkout through a link.
lint: $(VENV)/.dev  ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	link=$$(mktemp -d) && trap 'rm -r "$$link"' EXIT && ln -s "$(CURDIR)" "$$link/flcm" && cd "$$link" && \
	  "$(abspath $(BIN))/mypy" --config-file flcm/pyproject.toml --cache-dir flcm/.mypy_cache -p flcm

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) ".[$*]"
	touch $@

# The test tools are not pinned, so that pip can choose versions that accept the old dependencies.
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/constraints.txt \
	  $(EDITABLE) ".[cluster,examples,files]" cvxpy hypothesis openpyxl playwright polars pytest pytest-xdist scikit-learn
	touch $@
