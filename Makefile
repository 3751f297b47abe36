PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test docs bench check-package

run: .venv/has-rl,plot
	$(BIN)/reliagym compare four-modules -p ppo -p optimal -p plan -p myopic -p min-defects -p random

test: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

docs: .venv/has-docs
	$(BIN)/mkdocs build

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

check-package: .venv/has-dev
	$(BIN)/pytest -q -m packaging

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each list of extras, so that a second run installs nothing.
.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch "$@"
