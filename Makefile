PYTHON ?= python3
BIN := .venv/bin
# The demo and the tests start many Python processes, which should not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-system lint clean

demo: .venv/has-nearload
	$(BIN)/nearload demo

test: .venv/has-test
	$(BIN)/pytest -n 4 --dist loadfile -m "not system"

test-system: .venv/has-test .venv/has-bench
	$(BIN)/pytest -n 2 --dist loadfile -m "system and not alone"
	$(BIN)/pytest -m alone

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache .hypothesis build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("nearload needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-nearload: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
