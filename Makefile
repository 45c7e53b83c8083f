PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
# The test suite's models are small, so a process on each core beats threads.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow benchmark

demo: $(VENV)/.installed
	$(BIN)/dgm-infer inpaint --out inpainting.png

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST)

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks --device $(DEVICE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
