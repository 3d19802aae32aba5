PYTHON ?= python3
BIN := .venv/bin

# Without its cache, each run of the tests would compile them all again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo quick test tutorials lint bench docs

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/rtrs-gateway demo

quick: install
	TMPDIR=$(or $(wildcard /dev/shm),/tmp) $(BIN)/python -m pytest --quiet --numprocesses 2 \
		--dist loadfile -m "not process and not long"

# Compiles the tests once, where each worker would otherwise do it at the same moment.
.venv/collected: .venv/installed
	$(BIN)/python -m pytest --collect-only --quiet --quiet --quiet >/dev/null || true
	touch $@

# More workers than a small machine has cores, since many tests wait for a server.
test: .venv/collected
	$(BIN)/python -m pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder

# Follows docs/tutorials with another environment's programs, and installs there what the pages do.
tutorials: install
	TUTORIALS_BIN=$(or $(TUTORIALS_BIN),$(BIN)) $(BIN)/python -m pytest tests/tutorials

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 gateway/cli/dealer gateway/dealer
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m tests.benchmarks

docs: install
	$(BIN)/python -m tests.docs.generate
