PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
RUN := $(BIN)/python -m
NEWEST_PYTHON ?= 3.14
CONDA ?= $(firstword $(shell (command -v micromamba || command -v mamba) 2>/dev/null) conda)

.PHONY: demo lab test lint engine test-browser bench docs floors newest conda

demo: .venv/has-core
	$(RUN) vscopf solve ieee30-paper

lab: .venv/has-core
	$(RUN) jupyterlab notebooks/01-start-here.ipynb

# Two tests run at once, so linear algebra on further threads would only get in their way.
test: export OPENBLAS_NUM_THREADS = 1
test: .venv/has-test
	$(MAKE) --no-print-directory --jobs 2 lint engine
	$(RUN) pytest -q -n 2 --dist loadscope --nbval tests notebooks

lint: .venv/has-test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(BIN)/lint-imports

# Compiled once beforehand, rather than by each process of the tests.
engine: .venv/has-test
	$(BIN)/python -c "import vscopf.engine.grid; vscopf.engine.grid.warm_up()"

test-browser: .venv/has-test .venv/has-browser
	$(RUN) pytest -m browser

bench: .venv/has-bench
	$(RUN) benchmarks

docs: .venv/has-docs
	$(RUN) sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs/site . build/site

# The tests again, with the oldest version of each requirement that pyproject.toml allows.
floors: .venv/has-floors
	$(RUN) uv venv --quiet --clear build/floors
	$(RUN) uv pip install --quiet --python build/floors --resolution lowest-direct --editable ".[dask,planners]"
	$(RUN) uv pip install --quiet --python build/floors --editable ".[test]"
	build/floors/$(SCRIPTS)/python -m pytest -q -n 2 --dist loadscope $(TESTS)

# And with the newest, on the newest Python. Where uv can neither find nor fetch that, conda-forge supplies it.
newest: .venv/has-floors
	$(RUN) uv venv --quiet --clear --python $(NEWEST_PYTHON) build/newest || ( \
		$(CONDA) create --yes --quiet --override-channels -c conda-forge --prefix "$(CURDIR)/build/python" python=$(NEWEST_PYTHON) \
		&& $(RUN) uv venv --quiet --clear --python build/python build/newest )
	$(RUN) uv pip install --quiet --python build/newest --upgrade --editable ".[test]"
	build/newest/$(SCRIPTS)/python -m pytest -q -n 2 --dist loadscope $(TESTS)

# What a user of conda does: create the environment, solve the demo, and run a lesson.
IN_CONDA = $(CONDA) run --prefix "$(CURDIR)/build/conda"
conda:
	rm -rf build/conda
	$(CONDA) env create --yes --quiet --prefix "$(CURDIR)/build/conda" --file environment.yml
	$(IN_CONDA) vscopf solve ieee30-paper
	$(IN_CONDA) papermill --no-progress-bar notebooks/01-start-here.ipynb build/conda/lesson.ipynb

.venv/pyvenv.cfg:
	@$(PYTHON) scripts/check_python.py
	$(PYTHON) -m venv .venv
	$(RUN) pip install --quiet --constraint constraints.txt uv

# A stamp for the package with each of its extras, so that it is installed again only when the requirements change.
# uv is several times quicker than pip, but does not read pip's settings. So where it fails, as behind a mirror, pip takes over.
# Bytecode is then compiled on every core, and without the libraries' own tests.
WANTED = --quiet --constraint constraints.txt --editable ".$(if $(filter core,$*),,[$*])"
.venv/has-%: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@$(BIN)/python scripts/check_python.py
	$(RUN) uv pip install $(WANTED) || $(RUN) pip install --no-compile $(WANTED)
	-$(RUN) compileall -qq -j 0 -x "\btests?\b" .venv vscopf
	$(BIN)/python -c "open('$@', 'w').close()"
