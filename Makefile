PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

# For development only: the package itself accepts any torch from this release on.
TORCH ?= torch==2.13.0
NATIVE := $(shell find csrc -type f)

.PHONY: demo test lint format bench build clean

demo: build
	$(BIN)/python -m torch_ttcg

# One torch thread per worker: tests of threading ask for more themselves.
test: build
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh' \
	  | xargs $(BIN)/clang-format --dry-run --Werror

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh' \
	  | xargs $(BIN)/clang-format -i

bench: build $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m bench $(ARGS)

build: build/.built

build/.built: $(VENV)/.dev setup.py $(NATIVE)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs an extra's requirements but not the package, which runs from the checkout.
$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "$(TORCH)" "tomli; python_version < '3.11'"
	$(BIN)/python scripts/requirements.py $* > $@.txt
	$(BIN)/python -m pip install --quiet -r $@.txt
	touch $@

clean:
	rm -rf build dist *.egg-info torch_ttcg/*.so
