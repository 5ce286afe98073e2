# Each target installs what it needs into .venv. It takes only make and Python 3.11 or later.
PYTHON ?= python3
WORKERS ?= 2
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST := $(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup
NEWEST = python=$$(tools/find_python 3.13) && $(MAKE) VENV=.venv-3.13 PYTHON="$$python"
QUICK := -m quick --alternate $$(grep -rl --include='test_*.py' mark.quick tests)
NEAR_JAX := -m 'not slow and not quick' --alternate --thin tests/backend tests/core \
	tests/contract/test_verbs.py tests/samplers/test_gibbs_blocks.py

.PHONY: demo test test-all test-once test-optimised test-newest newest-jax lint docs notebooks wheel
.PHONY: gpu-check bench bench-gpu

demo: $(VENV)/installed-plot
	$(BIN)/python -m jaxmc

# Every public function against an oracle, in one precision each.
test: $(VENV)/installed-test
	$(PYTEST) $(QUICK) $(ARGS)

test-all: $(VENV)/installed-test-all
	$(PYTEST) $(ARGS)

# What `make test` leaves: modules in float32 and float64 by turns, and long tests thinned.
test-once: $(VENV)/installed-test-all
	$(PYTEST) -m 'not quick' --alternate --thin $(ARGS)

# The others compile without LLVM's optimiser; this compiles as users do.
test-optimised: $(VENV)/installed-test
	XLA_FLAGS= $(PYTEST) $(QUICK) $(ARGS)

# In a second environment, since the newest JAX does not support Python 3.11.
# After `make test` it runs the tests that lean most on JAX; ARGS=tests runs all.
test-newest:
	$(NEWEST) newest-jax test
	$(NEWEST) test-all ARGS="$(or $(ARGS),$(NEAR_JAX))"

newest-jax: $(VENV)/installed-test-all
	$(INSTALL) --upgrade jax jaxlib
	@$(BIN)/python -c 'import sys, jax; print("Python", sys.version.split()[0], "JAX", jax.__version__)'

# With the plot extra, because mypy follows imports into matplotlib.
lint: $(VENV)/installed-dev $(VENV)/installed-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual in site/. Its examples are run by `make test-all`.
docs: $(VENV)/installed-docs
	$(BIN)/python -m mkdocs build --strict

# To store the new outputs: make notebooks ARGS=--write
notebooks: $(VENV)/installed-notebooks
	$(BIN)/python tools/run_notebooks.py $(ARGS)

# To check `pip install git+file://...` instead: make wheel ARGS=--git
wheel: $(VENV)/installed-dev
	$(BIN)/python tools/check_install.py $(ARGS)

# Compiles every verb for an H100, and needs no GPU. All modes: ARGS='--modes plain vmap grad vmap+grad'
gpu-check:
	$(MAKE) VENV=.venv-gpu .venv-gpu/installed-gpu-check
	.venv-gpu/bin/python -m tools.gpu_check $(ARGS)

# On a machine with an NVIDIA GPU: the compiled rows, and each one's results against the CPU's.
bench-gpu:
	$(MAKE) VENV=.venv-cuda .venv-cuda/installed-bench-gpu
	.venv-cuda/bin/python -c 'import jax; print(jax.devices("gpu"))'
	.venv-cuda/bin/python -m benchmarks $(ROWS)

# All compiled rows, or chosen ones: make bench ROWS="psis rejection"
# ROWS=integrals is the tables of integrals, which also follow all rows.
# ROWS=wait is the wait for an answer, on this JAX and then on the newest.
bench: $(VENV)/installed-bench
ifneq ($(if $(ROWS),$(filter-out wait integrals,$(ROWS)),all),)
	$(BIN)/python -m benchmarks $(filter-out wait integrals,$(ROWS))
endif
ifneq ($(if $(ROWS),$(filter integrals,$(ROWS)),all),)
	$(BIN)/python -m benchmarks.integrals
endif
ifneq ($(filter wait,$(ROWS)),)
	$(BIN)/python -m benchmarks.wait $(ARGS)
	$(NEWEST) newest-jax
	.venv-3.13/bin/python -m benchmarks.wait $(ARGS)
endif

$(BIN)/pip:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"jaxmc needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	"$(PYTHON)" -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	@touch $@

# Two pips must not write to one environment at once.
.NOTPARALLEL:
