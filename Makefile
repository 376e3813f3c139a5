PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run deb test lint bench soak clean

run: $(VENV)/.runnable
	@$(BIN)/python contrib/try_locally.py .run

deb:
	@packaging/build

test: $(VENV)/.installed
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed
	$(BIN)/python -m bench $(ARGS)

soak: $(VENV)/.installed
	$(BIN)/python -m bench.soak $(ARGS)

clean:
	rm -rf $(VENV) .run dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "throttled needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

# Only what the daemon needs.
$(VENV)/.runnable: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --no-compile --editable .
	@touch $@

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[dev]'
	@touch $@ $(VENV)/.runnable
