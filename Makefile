# Each target installs what it needs into .venv. It takes only make and Python 3.11 or later.
PYTHON ?= python3
WORKERS ?= 2
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow test-newest newest-jax lint docs notebooks wheel bench

demo: $(VENV)/installed-plot
	$(BIN)/python -m jaxmc

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup -m "not slow" $(ARGS)

# Coverage by repetition, published posteriors, and several devices and hosts.
test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup -m slow $(ARGS)

# `make test` in a second environment, since the newest JAX does not support Python 3.11.
# It compiles more slowly, so each test runs in one precision; ARGS= runs both.
test-newest: ARGS = --alternate
test-newest:
	python=$$(tools/find_python 3.13) && $(MAKE) newest-jax test VENV=.venv-3.13 PYTHON="$$python" \
		ARGS="$(ARGS)"

newest-jax: $(VENV)/installed-test
	$(INSTALL) --upgrade jax jaxlib
	@$(BIN)/python -c 'import sys, jax; print("Python", sys.version.split()[0], "JAX", jax.__version__)'

# With the plot extra, because mypy follows imports into matplotlib.
lint: $(VENV)/installed-dev $(VENV)/installed-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual in site/. Its examples are run by `make test`.
docs: $(VENV)/installed-docs
	$(BIN)/python -m mkdocs build --strict

# To store the new outputs: make notebooks ARGS=--write
notebooks: $(VENV)/installed-notebooks
	$(BIN)/python tools/run_notebooks.py $(ARGS)

# To check `pip install git+file://...` instead: make wheel ARGS=--git
wheel: $(VENV)/installed-dev
	$(BIN)/python tools/check_install.py $(ARGS)

# All rows, or chosen ones: make bench ROWS="psis rejection"
bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ROWS)

$(BIN)/pip:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"jaxmc needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	"$(PYTHON)" -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	@touch $@

# Two pips must not write to one environment at once.
.NOTPARALLEL:
