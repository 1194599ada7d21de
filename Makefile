PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
IMAGE := proto/v1.binpb
GENERATE = PATH="$(BIN):$$PATH" protoc -Iproto proto/qpq_protocol/v1/*.proto --python_out=$(1) --mypy_out=quiet:$(1)
PYTEST := pytest -n auto --dist loadgroup -q -rfEs
# The least share of the package's lines, in percent, that the tests must run. Raise it as they cover more.
COVERAGE_FLOOR := 97
QUICK := tests/audit tests/manual tests/market tests/protocol/test_*.py tests/compatibility/test_[av]*.py
INSTALL := tools/install.sh $(PYTHON)

# Installing compiles no module. Python compiles each on its first import, and must be free to keep the result:
# otherwise every process of the tests would compile it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test test-slow test-all kernels coverage lint lint-proto hooks site wheel oldest proto proto-image

demo: $(VENV)/installed
	$(BIN)/qpq demo

check: lint
	$(BIN)/$(PYTEST) -m "not slow" $(QUICK)

test: $(VENV)/installed-dev
	$(MAKE) -j2 lint site kernels
	$(BIN)/$(PYTEST) -m "not slow"
	$(MAKE) wheel

test-slow: $(VENV)/installed-dev kernels
	$(BIN)/$(PYTEST) -m slow

test-all: test test-slow

kernels: $(VENV)/installed
	$(BIN)/qpq compile

# Apart from `test`, since tracing slows Python 3.11 by more than half.
coverage: $(VENV)/installed-dev
	$(BIN)/$(PYTEST) --cov --cov-fail-under=$(COVERAGE_FLOOR)

lint: lint-proto
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

lint-proto: $(VENV)/installed-dev
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against $(IMAGE)
	rm -rf build/generated && mkdir -p build/generated
	$(call GENERATE,build/generated)
	diff -r -x __init__.py -x __pycache__ build/generated/qpq_protocol/v1 qpq_protocol/v1

site: $(VENV)/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

hooks: $(VENV)/installed-dev
	$(BIN)/pre-commit install

wheel: $(VENV)/installed-dev
	tools/check_wheel.sh $(BIN) --filter terms/another-price --filter tariff/cp-connects --filter savings/cp-connects

# The tests on the lowest version of each dependency that pyproject.toml allows.
oldest:
	mkdir -p build && $(PYTHON) tools/lower_bounds.py > build/bounds.txt
	$(INSTALL) .venv-oldest --constraints build/bounds.txt --editable '.[test]'
	.venv-oldest/bin/$(PYTEST)

proto: $(VENV)/installed-dev
	$(call GENERATE,.)

proto-image: $(VENV)/installed-dev
	$(BIN)/buf build proto --exclude-source-info --output $(IMAGE)

$(VENV)/installed: pyproject.toml
	$(INSTALL) $(VENV) --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml
	$(INSTALL) $(VENV) --editable '.[dev]'
	touch $(VENV)/installed $@
