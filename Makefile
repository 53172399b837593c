BIN := .venv/bin
READY := .venv/.ready
BUILD := $(BIN)/jupyter-book build . --warningiserror --nitpick --keep-going
QUICK := tests/model tests/highorder/test_solver.py tests/highorder/test_exact.py \
	tests/monotone/test_general_models.py tests/montecarlo/test_simulation.py \
	tests/project/test_layout.py tests/test_closure.py tests/data/test_exports.py

# The targets that run notebooks or tests get two savings. IPython runs the file as a kernel starts.
# With the two thresholds, glibc keeps the memory of a freed array for the next.
RUNS := book pytest test-quick notebooks
$(RUNS): export PYTHONSTARTUP := $(CURDIR)/scripts/kernel_startup.py
$(RUNS): export MALLOC_MMAP_THRESHOLD_ := 33554432
$(RUNS): export MALLOC_TRIM_THRESHOLD_ := 268435456

.PHONY: book site test pytest test-quick test-lite lint lab notebooks bench reproduce pins clean interpreter

book: $(READY)  ## run every notebook and write the site to _build/html
	rm -rf _build
	$(BUILD)

site: $(READY)  ## write the site from the stored outputs, running nothing
	rm -rf _build
	BOOK_OUTPUTS=stored $(BUILD)

test: $(READY)  ## every check; mypy has work for one core only, so the tests begin beside it
	$(MAKE) --no-print-directory --jobs 2 lint pytest

pytest: $(READY)  ## the library, the site in a browser, and every notebook against its stored output
	CATLIB_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests chapters -m "not slow" \
		--numprocesses 2 --dist loadscope --nbval --nbval-current-env --nbval-sanitize-with nbval.cfg

test-quick: $(READY)  ## about a minute of the library's tests, for use while working
	CATLIB_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(QUICK) --numprocesses 2 --exitfirst

test-lite: $(READY)  ## the chapters for the browser, in JupyterLite; needs BOOK_PYODIDE=folder
	$(BIN)/pytest tests/browser/test_lite.py --capture no

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: $(READY)
	$(BIN)/jupyter lab chapters $(if $(filter 0,$(shell id -u)),--allow-root)

notebooks: $(READY)  ## store fresh outputs in the notebooks, or in those given as ONLY=...
	$(BIN)/python scripts/store_outputs.py $(ONLY)

bench: $(READY)
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/against_release.py
	$(BIN)/python benchmarks/coverage_of_error.py
	$(BIN)/python scripts/store_outputs.py chapters/benchmarks.ipynb

reproduce: $(READY)
	$(BIN)/python scripts/reproduce.py
	$(BIN)/python scripts/store_outputs.py chapters/reproducing.ipynb

pins: $(BIN)/python  ## resolve pyproject.toml into requirements.txt; UPGRADE=1 takes newer versions
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --group book --group test \
		--universal --python-version 3.11.0 --only-binary :all: $(if $(UPGRADE),--upgrade) \
		--quiet --no-annotate --custom-compile-command "make pins" --output-file requirements.txt

$(BIN)/python:
	$(MAKE) $(READY)

clean:
	rm -rf _build build dist

# An interpreter that is named is always compared with that of .venv. Otherwise a finished
# environment keeps its own.
$(READY): requirements.txt pyproject.toml $(if $(PYTHON),interpreter)
	@$(or $(PYTHON),$(if $(wildcard $(READY)),$(BIN)/python,python3)) scripts/environment.py
