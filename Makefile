# Each target sets up what it needs in a virtual environment, with the tested release of torch.
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
DIST_BIN := build/dist/venv/bin
LINUX := $(filter Linux,$(shell uname -s))
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Compiling modules as they are first imported is quicker than compiling all of them.
INSTALL := $(BIN)/python -m pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE
NATIVE := $(shell find kernels -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')

.PHONY: demo test lint docs dist install-check oldest newest arm windows benchmark

demo: $(VENV)/demo.installed
	$(BIN)/python -m examples.demo $(if $(DATA),"$(DATA)") $(if $(COLUMN),--column "$(COLUMN)") $(if $(HORIZON),--horizon $(HORIZON)) $(FLAGS)

test: $(VENV)/dev.installed
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

# The sdist of the committed tree, and a wheel built from it. That needs no torch, so it can run beside the set-up.
dist:
	rm -rf build/dist dist
	git clone -q . build/dist/source
	$(PYTHON) -m venv build/dist/venv
	$(DIST_BIN)/python -m pip install -q --no-compile build abi3audit $(if $(LINUX),auditwheel patchelf)
	$(DIST_BIN)/python -m build --outdir dist build/dist/source
ifdef LINUX
	PATH="$(abspath $(DIST_BIN)):$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif
	$(DIST_BIN)/abi3audit --strict dist/*.whl

install-check: $(VENV)/dev.installed dist
	$(BIN)/python .ci/install_check.py

# The wheel and a choice of tests on the oldest and the newest Python and libraries. These need micromamba.
oldest newest: $(VENV)/dev.installed dist
	$(ONE_THREAD) .ci/stack_check $@
	build/$@/bin/python .ci/install_check.py wheel

# The kernels of other systems, under emulators. These need micromamba and the packages in .ci/debian.txt.
arm windows: $(VENV)/dev.installed
	$(ONE_THREAD) $(BIN)/python .ci/cross_check.py $@

benchmark: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.speed

$(VENV)/torch.installed:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$(TORCH)"
	touch $@

$(VENV)/%.installed: $(VENV)/torch.installed pyproject.toml setup.py $(NATIVE)
	$(INSTALL) "$(TORCH)" -e ".[$*]"
	touch $@
