PYTHON ?= python3
VENV := .venv
PYTEST := $(VENV)/bin/pytest -q -n 3 --dist worksteal

.PHONY: demo test test-all lint benchmark pictures

demo: $(VENV)/has-base
	$(VENV)/bin/umfast demo

test: $(VENV)/has-test
	$(PYTEST) -m 'not slow'

test-all: test
	$(PYTEST) -m slow

lint: $(VENV)/has-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

pictures: $(VENV)/has-test
	UMFAST_REDRAW=1 $(PYTEST) tests/library/test_docs.py -k the_commands_run

# PyTorch comes first, so that fastgps does not pull in another release.
benchmark: $(VENV)/has-base
	$(VENV)/bin/pip install -q torch==2.13.0
	$(VENV)/bin/pip install -q -e '.[benchmark]'
	$(VENV)/bin/python -m benchmarks $(PARTS)

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e '.$(if $(filter base,$*),,[$*])'
	@touch $@
