# Each target installs what it needs into .venv. It takes only make and Python 3.11 or later.
PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin

.PHONY: demo test test-slow lint bench

demo: .venv/installed-plot
	$(BIN)/python -m jaxmc

test: .venv/installed-test
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup -m "not slow" $(ARGS)

# Coverage by repetition, published posteriors, and several devices and hosts.
test-slow: .venv/installed-test
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup -m slow $(ARGS)

# With the plot extra, because mypy follows imports into matplotlib.
lint: .venv/installed-dev .venv/installed-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# All rows, or chosen ones: make bench ROWS="psis rejection"
bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ROWS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"jaxmc needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

# Two pips must not write to one environment at once.
.NOTPARALLEL:
