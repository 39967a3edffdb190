# Needs only Python 3.11+ and make. Each target installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo install test test-slow test-all lint bench soak constraints

demo: .venv/.base
	exec $(BIN)/stirsense demo $(ARGS)

install: .venv/.base

test: CHOSEN = -m "not slow"
test-slow: CHOSEN = -m slow

# The first line compiles the kernels once, and not in every worker. Tests on sockets mostly wait.
test test-slow test-all: .venv/.dev
	$(BIN)/python -m tests.support.precompile
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(CHOSEN) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed.filters
	$(BIN)/python -m benchmarks.speed.released
	$(BIN)/python -m benchmarks.speed.learning
	$(BIN)/python -m benchmarks.speed.networks
	$(BIN)/python -m benchmarks.speed.live
	$(BIN)/python -m benchmarks.speed.live_scale
	$(BIN)/python -m benchmarks.speed.catching_up
	$(BIN)/python -m benchmarks.speed.replay_scale
	$(BIN)/python -m benchmarks.speed.validate_scale
	$(BIN)/python -m benchmarks.speed.init_scale
	$(BIN)/python -m benchmarks.accuracy.fit speed

soak: .venv/.dev
	$(BIN)/python -m benchmarks.soak.service $(ARGS)
	$(BIN)/python -m benchmarks.soak.pair
	$(BIN)/python -m benchmarks.accuracy.faults million
	$(BIN)/python -m benchmarks.accuracy.troubles

constraints:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml --output-file constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "stirsense needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "installing into .venv"
	$(INSTALL) --editable .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@ .venv/.base
