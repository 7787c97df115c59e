PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet

.PHONY: demo docs test integration test-lowest test-3.13 lint options benchmark install-check
.DELETE_ON_ERROR:

demo: demo/flights.parquet
	$(BIN)/dask-scalable fit demo/flights.parquet -o demo/flights.model

test: .venv/has-dev .venv/has-demo
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

docs: .venv/has-docs
	$(BIN)/mkdocs build

integration: .venv/has-dev .venv/has-integration
	bash .ci/integration $(ONLY)

test-lowest: .venv/has-dev
	bash .ci/test-on 3.11 --lowest

test-3.13: .venv/has-dev
	bash .ci/test-on 3.13

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/write_options.py | $(BIN)/ruff format - | diff - dask_scalable/api/options.py

options: .venv/has-package
	$(BIN)/python .ci/write_options.py | $(BIN)/ruff format - > dask_scalable/api/options.py

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks $(ONLY)

install-check: .venv/has-package
	bash .ci/install-check

demo/flights.parquet: .venv/has-demo
	$(BIN)/python jobs/flights_table.py $@

.venv/has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(INSTALL) --upgrade 'pip>=25.1'
	$(INSTALL) --editable .
	touch $@

.PRECIOUS: .venv/has-%
.venv/has-%: .venv/has-package
	$(INSTALL) --group $*
	touch $@
