# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Modules are compiled at their first import, not by pip, and every later process needs that cache.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint soak fuzz bench figures clean

demo: $(VENV)/.has-base
	@mkdir -p out
	$(BIN)/h2sync demo --out out/demo.mcap --force
	$(BIN)/h2sync plot out/demo.mcap --out out/demo.png --force

# ARGS=--slow adds containers, test hosts, browsers, package builds and longer runs.
# Many tests wait on a real clock, so three workers suit even two cores.
test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.has-lint
	PATH="$(abspath $(BIN)):$$PATH" .ci/lint

# Kills, pauses, broker restarts and power cuts. ARGS="--minutes 5 --seed 2" changes the defaults.
soak: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/soak/soak.py $(ARGS)

FUZZ_SECONDS ?= 60
fuzz: $(VENV)/.has-test $(VENV)/.has-fuzz
	for target in fuzz/*.py; do \
	    $(BIN)/python $$target -max_total_time=$(FUZZ_SECONDS) -timeout=20 $(ARGS) || exit; \
	done

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(ARGS)

figures: demo $(VENV)/.has-test
	$(BIN)/h2sync plot out/demo.mcap --out docs/figures/demo.png --force
	$(BIN)/python docs/figures/screenshot.py
	PATH="$(abspath $(BIN)):$$PATH" python examples/figures.py

clean:
	rm -rf $(VENV) .tools out build *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "h2sync needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e '.$(if $(filter base,$*),,[$*])'
	@touch $@
