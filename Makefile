PYTHON ?= python3
VENV ?= .venv
# The release that the project is tested with. The package itself accepts a range.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test test-core test-botorch lint setup

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py $(DEMO_OPTIONS)

test: test-core test-botorch

test-core: setup
	$(BIN)/python -m pytest -q

test-botorch: setup
	$(BIN)/python -m pytest -q tests/with_botorch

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
