PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
DEVICE ?= cuda
TIMING := $(if $(filter sim,$(DEVICE)),tests.device,experiments.benchmarks.accelerator)

GALLERY := $(basename $(notdir $(wildcard docs/gallery/*.png)))

.PHONY: demo test oldest gpu lint docs gallery install

demo: $(VENV)/.experiments
	$(BIN)/python -m experiments configs/demo.toml --restart

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The tests that need no optional package, on the lowest versions that pyproject.toml declares.
oldest: $(OLDEST)/.pinned
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -q -n 2 --dist loadfile --skip-missing $(TESTS)

$(OLDEST)/.pinned: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet pytest pytest-xdist hypothesis highspy --editable . \
		$$($(PYTHON) -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*(d.replace('>=', '==') for d in p['dependencies'] + p['optional-dependencies']['experiments']))")
	touch $@

gpu: install
	$(BIN)/python -m pytest -q --device $(DEVICE)
	$(BIN)/python -m $(TIMING) --device $(DEVICE) $(SIZES)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python -m mkdocs build --strict

gallery: install
	for name in $(GALLERY); do \
		$(BIN)/python -m experiments configs/$$name.toml --restart && \
		cp runs/$$name/comparison.png docs/gallery/$$name.png || exit 1; \
	done

install: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.experiments $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
