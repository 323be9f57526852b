# Each target builds the environment that it needs, in .venv or beside it.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
OUT ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)

PROCESSES ?= 2
PYTEST := -m pytest --numprocesses $(PROCESSES) --dist loadfile
# Between them, these reach the libraries that change most from version to version.
QUICK_TESTS := tests/formats tests/profiles tests/solvers/test_active_set.py tests/studies/test_config.py \
	tests/studies/test_train.py tests/training/test_lightning.py

.PHONY: demo test docs test-lowest test-lowest-quick test-pandapower benchmark

demo: .venv/.installed
	$(BIN)/lapso-torch train --out $(OUT)

test: .venv/.installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) $(TESTS)

# The manual as a site. Open site/index.html; it needs no server.
docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

# The tests on the lowest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/.installed
	OMP_NUM_THREADS=1 .venv-lowest/bin/python $(PYTEST) $(TESTS)

# A part of them. It keeps the pinned torch, as the lowest is a download of several GB on Linux.
test-lowest-quick: .venv-lowest-quick/.installed
	OMP_NUM_THREADS=1 .venv-lowest-quick/bin/python $(PYTEST) $(QUICK_TESTS)

# pandapower needs an older pandas than PyPSA.
test-pandapower: .venv-pandapower/.installed
	.venv-pandapower/bin/python -c "import pandapower"
	OMP_NUM_THREADS=1 .venv-pandapower/bin/python -m pytest tests/grid/test_pandapower.py

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m benchmarks.chain $(CASES)

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv-lowest-quick/.installed: KEEP_PINNED := torch
.venv-lowest/.installed .venv-lowest-quick/.installed: pyproject.toml constraints.txt scripts/lowest_versions.py
	$(PYTHON) -m venv $(@D)
	$(PYTHON) scripts/lowest_versions.py $(KEEP_PINNED) > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/constraints.txt --editable ".[test]"
	$(@D)/bin/python -m pip install --quiet --constraint constraints.txt --no-deps qpth
	touch $@

# It holds only pandapower and its own pandas, and finds the rest in .venv.
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
.venv-pandapower/.installed: .venv/.installed-test constraints-pandapower.txt
	$(PYTHON) -m venv $(@D)
	$(BIN)/python $(SITE) > "$$($(@D)/bin/python $(SITE))/main-environment.pth"
	$(@D)/bin/python -m pip install --quiet --no-deps --ignore-installed --requirement constraints-pandapower.txt
	touch $@

# qpth and ncet pin versions that the rest cannot live with, and run without them.
.venv/.installed-test: .venv/.installed
	$(INSTALL) --editable ".[test]"
	$(INSTALL) --no-deps qpth
	touch $@

.venv/.installed-docs: .venv/.installed
	$(INSTALL) --editable ".[docs]"
	touch $@

.venv/.installed-benchmark: .venv/.installed-test
	$(INSTALL) --editable ".[benchmark]"
	$(INSTALL) --no-deps ncet
	touch $@
