# `make demo` and `make test` install what they need, at the versions in constraints.txt.
PYTHON = python3
VENV = .venv
FLOORS = build/floors
FLOOR_TESTS = -m "not slow"
# Newer ones warn of the oldest matplotlib and scikit-learn, and a warning fails its test.
FLOOR_CAPS = "pyparsing<3.3" "pytest<9.1"

BIN = $(VENV)/bin
# Most of the modules are never imported, and compiling them all would take a minute.
INSTALL = $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# So the first import must keep its bytecode, or each process that a test starts compiles torch anew.
unexport PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX = $(abspath $(VENV))/pycache
ONE_THREAD = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test check lint pytest docs floors

demo: $(VENV)/.has-plot
	$(BIN)/python -m kgdet.demo

test: $(VENV)/.has-dev
	$(MAKE) check

# `check` and its three parts use the environment as it is.
check:
	$(MAKE) --jobs 3 lint pytest docs

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Many tests wait for a solver or for Slurm, so two cores can keep three workers busy.
pytest:
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 3 --dist worksteal

docs:
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Pins each lower bound of pyproject.toml, in an environment of its own. That takes about 7 GB.
floors:
	test -x $(FLOORS)/bin/pip || $(PYTHON) -m venv $(FLOORS)
	grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(FLOORS)/pins.txt
	printf '%s\n' $(FLOOR_CAPS) >> $(FLOORS)/pins.txt
	$(FLOORS)/bin/pip install --quiet --no-compile --constraint $(FLOORS)/pins.txt --editable '.[dev]'
	$(ONE_THREAD) $(FLOORS)/bin/python -m pytest $(FLOOR_TESTS)

# Each .has-<extra> file records that the extra is installed.
$(VENV)/.has-%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo 'Installing kgdet[$*] into $(VENV). The first time, this takes a few minutes.'
	$(INSTALL) torch
	$(INSTALL) --editable '.[$*]'
	touch $@
