PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
# The test suite's models are small, so a process on each core beats threads.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow test-oldest-torch test-arviz-1 pytest-only benchmark docs tutorials papers

demo: $(VENV)/.installed
	$(BIN)/dgm-infer inpaint --out inpainting.png

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST)
	$(PYTEST) tests/stand_in

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

# The same tests under the oldest torch that setup.cfg allows.
test-oldest-torch:
	$(MAKE) pytest-only VENV=$(VENV)-oldest-torch PINS="torch==2.9.0"

# ArviZ 1 needs Python 3.12 or later, as in `make test-arviz-1 PYTHON=python3.12`.
test-arviz-1:
	$(MAKE) $(VENV)-arviz-1/.installed-test VENV=$(VENV)-arviz-1 PINS="'arviz>=1'"
	$(VENV)-arviz-1/bin/python -m pytest tests/results tests/test_manual.py

pytest-only: $(VENV)/.installed-test
	$(PYTEST)
	$(PYTEST) tests/stand_in

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks --device $(DEVICE) $(if $(ZOO),--zoo $(ZOO)) \
		$(if $(MNIST),--data $(MNIST)) $(if $(MOCAP),--mocap $(MOCAP))

docs: $(VENV)/.installed-docs
	$(BIN)/python tools/build_site.py

tutorials: $(VENV)/.installed-test
	$(BIN)/python tools/run_tutorials.py

# As in `make -j2 papers COUNTS=blowfly.csv MNIST=mnist.npz MOCAP=cmu-mocap`. An experiment whose data
# are not given simulates its own.
PAPERS := lotka_volterra generalised_lambda gaussian_latent gp_probit fitzhugh_nagumo sir \
	linear_gaussian bingham collaborative_filtering limb_lengths torus boltzmann mnist_evidence \
	radon exponential blowfly logistic_regression
DATA_blowfly := $(if $(COUNTS),--counts $(COUNTS))
DATA_logistic_regression := $(if $(MNIST),--data $(MNIST))
DATA_limb_lengths := $(if $(MOCAP),--mocap $(MOCAP))

papers: $(PAPERS:%=paper-%)

paper-%: $(VENV)/.installed-test
	OMP_NUM_THREADS=1 $(BIN)/python examples/papers/$*.py $(DATA_$*) --out docs/$(subst _,-,$*).png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]" $(PINS)
	touch $@
