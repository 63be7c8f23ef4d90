PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint format bench openapi

# Flags go in ARGS: make run ARGS="--port 9000"
run: $(VENV)/.service
	@exec $(BIN)/tdserve serve $(ARGS)

# The kernels are compiled first, so that no test's server has to.
test: $(VENV)/.test
	@echo "Preparing the kernels. Compiling them, the first time, takes a minute or two."
	@$(BIN)/python -c "from tdserve.sessions.warmup import warm_up; warm_up()"
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml deploy/docker-compose.yml

format: $(VENV)/.lint
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

bench: $(VENV)/.test $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

openapi: $(VENV)/.service
	$(BIN)/python -m tdserve.api.spec > docs/openapi.json

$(BIN)/pip:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'tdserve needs Python 3.11 or later. Name one: make PYTHON=python3.13')"
	@echo "Creating the virtual environment $(VENV)."
	@$(PYTHON) -m venv $(VENV)

# Each stamp file stands for one installed set of dependencies.
$(VENV)/.service: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing tdserve and its dependencies into $(VENV). The first time takes a minute or two."
	@$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[files]"
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing tdserve and its $* tools into $(VENV). The first time takes a few minutes."
	@$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[files,$*]"
	@touch $@ $(VENV)/.service
