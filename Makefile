PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run deb test lint bench soak clean

run: $(VENV)/.installed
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

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "throttled needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
