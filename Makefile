PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test generated test-frameworks test-floors test-newest lint docs bench paper demo check-gpu

run: .venv/.product
	$(BIN)/torchnids fit $(ARGS)

# The tests start many processes, and each would compile the package again where Python keeps no bytecode.
test: .venv/.dev
	$(BIN)/python -m compileall -q torchnids benchmarks recipes tests
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile $(ARGS)

# The adapters' tests with the oldest frameworks that pyproject.toml admits, and with the newest releases.
# Each runs in an environment of its own, which takes all other packages from .venv.
test-frameworks: test-floors test-newest

FLOORS = $(shell grep -E '^(lightning|huggingface) = ' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+')
PACKAGES = -c 'import site; print(site.getsitepackages()[0])'
test-floors: FRAMEWORKS = $(subst >=,==,$(FLOORS))
test-newest: FRAMEWORKS = --upgrade $(patsubst %,'%',$(FLOORS))
test-floors test-newest: test-%: .venv/.dev
	$(BIN)/python -m venv --clear --without-pip build/$*
	$(BIN)/python $(PACKAGES) > "$$(build/$*/bin/python $(PACKAGES))/shared.pth"
	build/$*/bin/python -m pip install --quiet --constraint constraints.txt $(FRAMEWORKS)
	PYTHONPATH=. OMP_NUM_THREADS=1 build/$*/bin/python -m pytest -q tests/adapters $(ARGS)

generated: .venv/.dev
	OMP_NUM_THREADS=1 TORCHNIDS_GENERATED=$(or $(TIMES),20) $(BIN)/pytest -q -n 2 tests/generated $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is in build/docs/index.html"

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/.product
	$(BIN)/python -m recipes.paper $(if $(COLON_CANCER),--colon-cancer $(COLON_CANCER)) $(ARGS)

demo: .venv/.product
	$(BIN)/python recipes/federation_demo.py $(ARGS)

check-gpu: .venv/.dev .venv/.bench
	$(BIN)/python -m benchmarks.check_gpu $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.docs .venv/.bench: .venv/.%: .venv/.product
	$(INSTALL) --editable '.[$*]'
	touch $@
