PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
IMAGE := proto/v1.binpb
GENERATE = PATH="$(BIN):$$PATH" protoc -Iproto proto/qpq_protocol/v1/*.proto --python_out=$(1) --mypy_out=quiet:$(1)

.PHONY: demo test lint wheel oldest proto proto-image

demo: $(VENV)/installed
	$(BIN)/qpq demo

test: lint
	$(BIN)/pytest -n auto --dist loadgroup -q
	$(MAKE) wheel

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against $(IMAGE)
	rm -rf build/generated && mkdir -p build/generated
	$(call GENERATE,build/generated)
	diff -r -x __init__.py -x __pycache__ build/generated/qpq_protocol/v1 qpq_protocol/v1

wheel: $(VENV)/installed-dev
	tools/check_wheel.sh $(BIN) --filter 'terms/*'

# The tests on the lowest version of each dependency that pyproject.toml allows.
oldest: $(VENV)/installed-dev
	$(PYTHON) -m venv .venv-oldest
	$(BIN)/python tools/lower_bounds.py > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[test]'
	.venv-oldest/bin/pytest -n auto --dist loadgroup -q

proto: $(VENV)/installed-dev
	$(call GENERATE,.)

proto-image: $(VENV)/installed-dev
	$(BIN)/buf build proto --exclude-source-info --output $(IMAGE)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
