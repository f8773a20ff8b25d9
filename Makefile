PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = build/lowest
INSTALL = pip install --quiet $(INSTALL_OPTIONS)

# The other tests compare with parts of CVXPY and scikit-learn that their lowest versions lack, or they take long.
QUICK_TESTS = tests/expressions tests/canon tests/test_documents.py tests/test_foreign.py \
	$(wildcard tests/backend/*.py) tests/backend/kernels tests/backend/solvers/selection \
	tests/backend/solvers/conic/engines/test_worker.py tests/solving/resolve/test_resolver.py \
	tests/extensions/test_bridge_meaning.py tests/extensions/test_own_atoms.py

.PHONY: demo wheel test lowest ready ready-lowest lint site docs pictures bench soak prices regret

demo: $(VENV)/.has-sklearn
	$(BIN)/python tools/demo.py

test: $(VENV)/.has-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lowest: $(LOWEST)/.installed
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n 2 -k "not memory_stays_flat and not long_sum" $(QUICK_TESTS)

# These two compile the inner loops once, which every worker of the tests would otherwise do for itself.
ready: $(VENV)/.has-dev
	$(BIN)/python -c "import hpmodel; hpmodel.precompile()"

ready-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -c "import hpmodel; hpmodel.precompile()"

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site runs the tutorials, which need the compiled loops.
site: ready
	$(BIN)/mkdocs build --strict --quiet

docs: $(VENV)/.has-dev
	$(BIN)/python tools/atom_table.py
	$(BIN)/python tools/solver_table.py
	$(BIN)/mkdocs build --strict

wheel: | $(BIN)/python
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$folder" .; \
	cp tools/demo.py "$$folder"; $(BIN)/python -m venv "$$folder/env"; cd "$$folder"; \
	env/bin/python -m $(INSTALL) "$$(echo hpmodel-*.whl)[sklearn]"; \
	env/bin/python -W error::UserWarning demo.py > demo.txt; grep "^optimal:" demo.txt

pictures: $(VENV)/.has-dev
	$(BIN)/python tools/draw_tutorials.py

# DATA is a folder of data sets, RACES passes more options to benchmarks/races.py, and CHART is where to draw.
bench: $(VENV)/.has-dev
	$(BIN)/python benchmarks/first_runs.py
	$(MAKE) ready
	$(BIN)/python benchmarks/races.py $(if $(DATA),--data $(DATA)) $(RACES)
	$(BIN)/python benchmarks/specialists.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/general.py
	$(BIN)/python benchmarks/sparse_system.py
	$(BIN)/python benchmarks/resolves.py
	$(BIN)/python benchmarks/scoreboard.py $(CHART)
	$(BIN)/python benchmarks/experiments.py $(if $(DATA),--data $(DATA))

prices: $(VENV)/.has-dev
	$(BIN)/python benchmarks/solver_choice.py --fit

regret: $(VENV)/.has-dev
	$(BIN)/python benchmarks/solver_choice.py

soak: $(VENV)/.has-dev
	$(BIN)/python benchmarks/soak.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m $(INSTALL) --editable ".[$*]"
	touch $@

$(LOWEST)/.installed: pyproject.toml tools/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tools/lowest_versions.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m $(INSTALL) --requirement $(LOWEST)/pins.txt --editable . \
		pytest pytest-xdist hypothesis pandas jupytext
	touch $@
