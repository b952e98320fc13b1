PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Extra pip requirements, which pin another Spark.
PINS ?=
# Which slow tests `test-slow` runs.
SLOW ?= slow and not extended

# Two workers, each with a Spark of its own. A file's tests share their builds, so a file goes to one worker.
PYTEST = $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: demo test test-all test-slow test-clusters test-spark35 test-lowest lint bench install

demo: install
	@$(BIN)/phenorm demo

test: install
	$(PYTEST) $(ARGS)

test-all: lint
	$(MAKE) test-clusters test-slow SLOW=slow
	$(PYTEST) --full-planning

# What guards users' data: sequences of incremental runs, kills in mid-write, racing processes, databases, the install.
test-slow: install
	$(BIN)/pytest -q -n 2 --dist worksteal -m "$(SLOW)" --ignore tests/clusters $(ARGS)

# Spark Connect, S3, lost executors and spark-submit. Each of these starts several JVMs, so they run one at a time.
test-clusters: install
	$(BIN)/pytest -q -m slow tests/clusters $(ARGS)

# Spark 3.5's extras need NumPy 1, which pyarrow refuses from version 26 on.
test-spark35:
	$(MAKE) test VENV=.venv-spark35 PINS="'pyspark[connect]==3.5.*' 'delta-spark==3.3.*' 'pyarrow<26'"

# The lowest version that pyproject.toml allows of each direct dependency, beside the newest test tools that fit them.
test-lowest: .venv-lowest/lowest.txt
	$(MAKE) test VENV=.venv-lowest PINS="--constraint $<"

.venv-lowest/lowest.txt: pyproject.toml
	@$(PYTHON) -m venv --clear $(@D)
	@$(@D)/bin/python -m pip install --quiet uv
	@$(@D)/bin/uv pip compile --quiet pyproject.toml --extra connect --extra excel --extra sas \
		--python $(@D)/bin/python --resolution lowest-direct --no-deps --no-header --no-annotate --output-file $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m benchmarks $(ARGS)

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "phenorm-spark needs Python 3.11 or later. Try: make PYTHON=python3.11 $(MAKECMDGOALS)")'
	@echo "Installing into $(VENV); Spark is large, so the first time takes a few minutes." >&2
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install --quiet --editable '.[dev]' $(PINS)
	@touch $@
