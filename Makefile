# Every target installs what it needs into a virtual environment in this folder.
PYTHON ?= python3
BIN := .venv/bin
# The checks beyond `make test` build their environments with uv, which takes seconds.
UV := .venv-uv/bin/uv
# The tests start many interpreters, each of which would otherwise compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-full test-slow test-cluster test-live test-newest test-oldest
.PHONY: lint install-check bench clean

demo: .venv/.package
	$(BIN)/bartsobol demo

test: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -q

test-full: test-live test-cluster test-slow

test-slow: .venv/.test
	bash .ci/pytest .venv -m slow

test-cluster: .venv/.test
	bash .ci/pytest .venv tests/cluster

test-live: .venv-full/.test
	bash .ci/test-live

test-newest: $(UV)
	PYTHON=$(PYTHON) bash .ci/test-newest

test-oldest: $(UV)
	PYTHON=$(PYTHON) bash .ci/test-oldest

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check: $(UV)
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

$(UV):
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/pip install --quiet 'uv>=0.9'

# The samplers are large and pin other packages, so they get an environment of their own.
# Of dask-kubernetes, only the operator's schema is read.
.venv-full/.test: pyproject.toml | $(UV)
	$(UV) venv --quiet --allow-existing --python $(PYTHON) .venv-full
	$(UV) pip install --quiet --python .venv-full --editable '.[test,learners,samplers]' chaospy jsonschema openturns playwright
	$(UV) pip install --quiet --python .venv-full --no-deps dask-kubernetes
	@touch $@
