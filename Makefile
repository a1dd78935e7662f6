PYTHON ?= python3
VENV ?= .venv
# The release that the project is tested with. The package itself accepts a range.
TORCH ?= torch==2.13.0
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := $(VENV)/$(SCRIPTS)
# Small tests gain nothing from threads, so each core gets a process.
WORKERS ?= 2
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal

.PHONY: demo docs test test-gpu quick differential lowest release lint setup

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py $(DEMO_OPTIONS)

test: setup
	$(PYTEST) -m "not slow"
	$(PYTEST) -m "not slow" tests/with_botorch

# For a CUDA build of torch. To use an environment of your own: make -o setup test-gpu BIN=its/bin
# With no GPU, GPU_OPTIONS=--pretend-gpu runs most of them on a pretend one.
test-gpu: setup
	$(PYTEST) $(GPU_OPTIONS) -m gpu tests
	$(PYTEST) $(GPU_OPTIONS) tests/with_botorch/test_on_gpu.py

# Something of every layer, without the tests at served sizes, of several processes, or of the docs.
QUICK := test_layout.py context hooks kernels matrix/test_noise.py system/test_ownership.py matrix/test_sharding.py \
	solvers/test_solvers.py::test_every_solver_reaches_the_tolerance backends/test_products.py \
	backends/test_split.py::test_sums_and_their_gradients \
	fitting/test_fit.py::test_priors_constraints_and_frozen_parameters_count \
	likelihood/test_training.py::test_value_and_gradient_match_cholesky \
	posterior/test_uncertainty.py::test_estimated_variances saving/test_bad_files.py \
	with_sklearn/test_regressor.py::test_few_rows_get_scikit_learns_own_answer
quick: setup
	$(PYTEST) $(addprefix tests/,$(QUICK))

docs: setup
	rm -rf build/pages
	mkdir -p build/pages
	cp -R README.md CHANGELOG.md CONTRIBUTING.md CITATION.cff docs examples build/pages
	$(BIN)/zensical build --clean --strict

differential: setup
	$(PYTEST) tests/test_differential.py
	cd tests && $(abspath $(BIN))/python -m differential 2000
	cd tests && $(abspath $(BIN))/python -m differential 10000 10200

# Every lower bound in pyproject.toml, installed together in a new environment.
LOWEST := .venv-lowest
lowest: export NUMBA_CACHE_DIR := $(abspath $(LOWEST))/numba
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '[a-z_-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' | grep -v setuptools > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install -q -c $(LOWEST)/pins.txt -e ".[botorch,keops,sklearn,demo]" pytest pytest-xdist pandas rdata
	OMP_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q -n $(WORKERS) --ignore tests/test_package.py --ignore tests/test_docs.py \
		--ignore tests/test_benchmark_commands.py
	OMP_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q -n $(WORKERS) tests/with_botorch

# What a user installs, and what earlier releases' users wrote.
release: setup
	$(PYTEST) -m slow
	$(PYTEST) -m slow tests/with_botorch
	$(BIN)/python -m pytest -q tests/release

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: $(VENV)/.dev

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "$(TORCH)"
	touch $@

$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: $(VENV)/.torch pyproject.toml
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
