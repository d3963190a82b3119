# Needs only Python 3.11 or later. Everything is installed into .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The public feeders that some benchmarks need, where they lie beside the checkout.
FEEDERS ?= $(wildcard ../shared/data/feeders/opendss)
# As an install from a wheel has it. Without, every process compiles the source again where Python may not write it.
BYTECODE := $(BIN)/python -m compileall -q shared services simulator
PYTEST := $(BYTECODE) && $(BIN)/python -c "from feedermarket_core.market.clearing import compile_solvers as load; load(); load(True)" \
	&& $(BIN)/pytest --quiet -rfEs --dist=worksteal

.PHONY: run test test-slow test-lowest simulate fuzz soak stack-test check bench pins

run: .venv/installed  ## replay the default day; pass options as ARGS="--set fleet.aggregators=30"
	$(BIN)/feedermarket run $(ARGS)

test: .venv/installed-dev
	$(PYTEST) --numprocesses=2 -m "not slow" $(ARGS)

test-slow: .venv/installed-dev  ## these often wait for other processes, so three share two cores
	$(PYTEST) --numprocesses=3 -m slow $(ARGS)

test-lowest: .venv/installed  ## the tests, in .venv-lowest, with the oldest versions that pyproject.toml allows
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/python -m venv --clear --without-pip .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable ".[dev]"
	.venv-lowest/bin/pytest --quiet --numprocesses=2 -m "not slow" -W default $(ARGS)

simulate: .venv/installed-dev  ## 10,000 simulated faults; ARGS="--case admm --replay 7" shows one run
	$(BIN)/python -m tests.simulation $(ARGS)

fuzz: .venv/installed-dev  ## damaged input for every parser; ARGS="nem12 --inputs 5000 --seed 1"
	$(BIN)/python -m tests.fuzz $(ARGS)

soak: .venv/installed-dev  ## 100 seeded kills; ARGS="--kills 20 --seed 1"
	$(BIN)/python -m tests.soak $(ARGS)

stack-test: .venv/installed-dev  ## the compose stack, undisturbed and with faults; ARGS=--short is the part that CI runs
	$(BIN)/python -m tests.compose $(ARGS)

check: .venv/installed-dev  ## style, types and import rules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed  ## about an hour; pick parts as ARGS="day window"
	$(INSTALL) --editable ".[bench]"
	$(BYTECODE)
	$(BIN)/python -m benchmarks $(if $(FEEDERS),--feeders "$(FEEDERS)") $(ARGS)

pins: .venv/installed  ## write constraints.txt anew; ARGS=--upgrade takes the newest versions
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip compile --quiet --universal --all-extras --python-version 3.11 --no-header --no-annotate \
		$(ARGS) --output-file constraints.txt pyproject.toml

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a minute or two"
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a few minutes"
	$(INSTALL) --editable ".[dev]"
	@touch $@ .venv/installed
