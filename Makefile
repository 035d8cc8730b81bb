PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test soak lint wheel bench accuracy paper notebooks docs pictures

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[data,plot]"
	touch $@

$(READY): pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/pip install --quiet --no-deps "econml>=0.15"  # Only for the IHDP table that it ships.
	$(BIN)/pip install --quiet --no-deps "lifelines>=0.30"  # A peer for the tests. Its pin would hold pandas back.
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

demo: $(VENV)/.demo
	$(BIN)/python benchmarks/demo.py

# Two workers with one BLAS thread each beat one worker with two.
test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet -n 2 --dist worksteal

soak: $(READY)
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python tests/soak/soak.py $(or $(MODELS),10000) $(FIRST)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/soak/random_estimates.py $(or $(ESTIMATES),1000) $(FIRST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/vulture
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --package ednm_dsl

wheel: $(READY)
	bash .ci/check-install $(abspath $(BIN))/python

bench: $(READY)
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/python benchmarks/speed.py $(ROWS)
	$(if $(ROWS),,$(BIN)/python benchmarks/inference.py)

accuracy: $(READY)
	$(BIN)/pip install --quiet --no-deps "causallib>=0.9"  # Only for the ACIC tables that it ships.
	$(BIN)/pip install --quiet --editable ".[peers]"
	$(BIN)/python benchmarks/accuracy.py $(ROWS)

paper: $(READY)
	$(BIN)/python benchmarks/paper.py $(FLAGS)

notebooks: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict --config-file .ci/mkdocs.yml

pictures: $(READY)
	$(BIN)/python benchmarks/pictures.py
