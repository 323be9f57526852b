# `make demo` and `make test` each build the environment they need in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
OUT ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test benchmark

demo: .venv/.installed
	$(BIN)/lapso-torch train --out $(OUT)

test: .venv/.installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m benchmarks.chain $(CASES)

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

# qpth and ncet pin versions that the rest cannot live with, and run without them.
.venv/.installed-test: .venv/.installed
	$(INSTALL) --editable ".[test]"
	$(INSTALL) --no-deps qpth
	touch $@

.venv/.installed-benchmark: .venv/.installed-test
	$(INSTALL) --editable ".[benchmark]"
	$(INSTALL) --no-deps ncet
	touch $@
