# Each target installs what it needs into .venv. It takes only make and Python 3.11 or later.
PYTHON ?= python3
WORKERS ?= 2
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST := $(BIN)/python -m pytest -n $(WORKERS) --dist loadgroup
# Both ends of JAX's range run on Python 3.13, as Colab does; the newest JAX needs 3.12 or later.
ON_3_13 = python=$$(tools/find_python 3.13) && $(MAKE) PYTHON="$$python"
OLDEST = $(ON_3_13) VENV=.venv-oldest PIP_CONSTRAINT=tools/oldest.txt
NEWEST = $(ON_3_13) VENV=.venv-newest
QUICK := -m quick $$(grep -rl --include='test_*.py' mark.quick tests)
FRONT_DOOR := tests/test_front_door.py

.PHONY: demo test test-all test-once test-oldest test-newest notebook-install newest-jax near-jax
.PHONY: lint docs notebooks wheel gpu-check bench

demo: $(VENV)/installed-plot
	$(BIN)/python -m jaxmc

# Every public function against an oracle, in one precision each, compiled as users get it.
test: $(VENV)/installed-test
	$(PYTEST) --alternate $(QUICK) $(ARGS)

# Every case, in parts of under ten minutes. Chosen parts: make test-all PARTS="contracts gibbs"
test-all: $(VENV)/installed-test-all
	@failed=; for part in $(or $(PARTS),$$($(BIN)/python -m tests.selection)); do \
		echo "Part $$part"; \
		$(PYTEST) --dist worksteal --unoptimised --part $$part $(ARGS) || failed="$$failed $$part"; \
	done; [ -z "$$failed" ] || { echo "Failed:$$failed"; exit 1; }

# Every test function that `test-oldest` leaves, in one precision, with long tests thinned.
test-once: $(VENV)/installed-test-all
	$(PYTEST) --unoptimised --alternate --thin -m 'not quick and not near_jax' \
		--ignore $(FRONT_DOOR) $(ARGS)

test-oldest:
	$(OLDEST) notebook-install test near-jax

test-newest:
	$(NEWEST) newest-jax test near-jax

# Installing beside a notebook's packages changes none of them, and the tour then runs.
notebook-install: | $(BIN)/pip
	$(INSTALL) --requirement tools/oldest.txt
	$(BIN)/pip freeze --exclude jaxmc > $(VENV)/before
	PIP_CONSTRAINT= $(INSTALL) '.[plot,progress]'
	$(BIN)/pip freeze --exclude jaxmc | diff $(VENV)/before -
	$(PYTEST) --dist load $(FRONT_DOOR)

newest-jax: $(VENV)/installed-test
	$(INSTALL) --upgrade jax jaxlib
	@$(BIN)/python -c 'import sys, jax; print("Python", sys.version.split()[0], "JAX", jax.__version__)'

# The tests that lean most on JAX's internals.
near-jax: $(VENV)/installed-test
	$(PYTEST) --unoptimised --alternate --thin -m near_jax $(ARGS) \
		$$(grep -rl --include='test_*.py' mark.near_jax tests)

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

# Compiles every sampler and estimator for an H100, and needs no GPU. All modes: ARGS='--modes plain vmap grad vmap+grad'
gpu-check:
	$(MAKE) VENV=.venv-gpu .venv-gpu/installed-gpu-check
	.venv-gpu/bin/python -m tools.gpu_check $(ARGS)

# All compiled rows, or chosen ones: make bench ROWS="psis rejection"
# ROWS=integrals is the tables of integrals, which also follow all rows.
# ROWS=wait is the wait for an answer, eagerly and inside a model, on this JAX and on the newest.
bench: $(VENV)/installed-bench
ifneq ($(if $(ROWS),$(filter-out wait integrals,$(ROWS)),all),)
	$(BIN)/python -m benchmarks $(filter-out wait integrals,$(ROWS))
endif
ifneq ($(if $(ROWS),$(filter integrals,$(ROWS)),all),)
	$(BIN)/python -m benchmarks.integrals
endif
ifneq ($(filter wait,$(ROWS)),)
	$(BIN)/python -m benchmarks.wait $(ARGS)
	$(BIN)/python -m benchmarks.compiling
	$(NEWEST) newest-jax .venv-newest/installed-bench
	.venv-newest/bin/python -m benchmarks.wait $(ARGS)
	.venv-newest/bin/python -m benchmarks.compiling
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
