PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo wheel test lint docs pictures bench soak

demo: $(VENV)/.has-sklearn
	$(BIN)/python tools/demo.py

test: $(VENV)/.has-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/python tools/atom_table.py
	$(BIN)/python tools/solver_table.py
	$(BIN)/mkdocs build --strict

wheel: | $(BIN)/python
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$folder" .; \
	cp tools/demo.py "$$folder"; $(BIN)/python -m venv "$$folder/env"; cd "$$folder"; \
	env/bin/python -m pip install --quiet "$$(echo hpmodel-*.whl)[sklearn]"; \
	env/bin/python -W error::UserWarning demo.py > demo.txt; grep "^optimal:" demo.txt

pictures: $(VENV)/.has-dev
	$(BIN)/python tools/draw_tutorials.py

# DATA is a folder of data sets, RACES passes more options to benchmarks/races.py, and CHART is where to draw.
bench: $(VENV)/.has-dev
	$(BIN)/python benchmarks/races.py $(if $(DATA),--data $(DATA)) $(RACES)
	$(BIN)/python benchmarks/specialists.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/general.py
	$(BIN)/python benchmarks/resolves.py
	$(BIN)/python benchmarks/scoreboard.py $(CHART)
	$(BIN)/python benchmarks/experiments.py $(if $(DATA),--data $(DATA))

soak: $(VENV)/.has-dev
	$(BIN)/python benchmarks/soak.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
