# Every target installs what it needs into a virtual environment in this folder.
PYTHON ?= python3
BIN := .venv/bin
# The tests start many interpreters, each of which would otherwise compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-full test-newest lint install-check bench clean

demo: .venv/.package
	$(BIN)/bartsobol demo

test: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -q

test-full: .venv/.test .venv-full/.test
	bash .ci/test-full

test-newest:
	PYTHON=$(PYTHON) bash .ci/test-newest

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

bench: .venv/.bench
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.soft
	$(BIN)/python -m benchmarks.checks
	$(BIN)/python -m benchmarks.bounds
	$(BIN)/python -m benchmarks.outputs
	$(BIN)/python -m benchmarks.dependence
	$(BIN)/python -m benchmarks.indices
	$(BIN)/python -m benchmarks.conversion
	$(BIN)/python -m benchmarks.sampler
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.scheduler
	$(BIN)/python -m benchmarks.forests

clean:
	rm -rf .venv .venv-* dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@

# The samplers are large and pin other packages, so they get an environment of their own.
# Of dask-kubernetes, only the operator's schema is read.
.venv-full/.test: pyproject.toml
	$(PYTHON) -m venv .venv-full
	.venv-full/bin/pip install --quiet --editable '.[test,learners,samplers]' chaospy jsonschema openturns playwright
	.venv-full/bin/pip install --quiet --no-deps dask-kubernetes
	@touch $@
