PYTHON ?= python3
VENV ?= .venv
DATA ?= $(or $(DPQC_TEST_DATA),../shared/data)
FORMATS := level2 sigmet uf odim cfradial

.PHONY: demo test test-quick test-services services test-lowest lint docs benchmark compare

# The simulated campaign needs nothing. Where the real test files are present, they are run too.
demo: $(VENV)/.installed
	$(VENV)/bin/dpqc demo
	@if [ -d "$(DATA)/level2" ]; then set -x; $(VENV)/bin/dpqc run $(foreach format,$(FORMATS),"$(DATA)/$(format)") -o out.zarr; fi
	@printf '\nTo review the demo in a browser:\n%s\n' '$(VENV)/bin/dpqc review dpqc-demo/demo.zarr --catalog dpqc-demo/catalog.toml'

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n 2 --dist worksteal

# For use while working. tests/conftest.py says which tests are slow.
test-quick: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n 2 --dist worksteal -m "not slow"

# The tests on a real SLURM and a real S3 server, which `make test` skips where those are not installed.
test-services: services $(VENV)/.installed-dev
	$(VENV)/bin/pytest -m services

services:
	.ci/install-services

# With each direct dependency at the lower bound that pyproject.toml gives it.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	sed -nE 's/^ *"([A-Za-z0-9_-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/lowest.txt -e ".[test]"
	NUMBA_CACHE_DIR=$(abspath $(VENV)-lowest/numba) $(VENV)-lowest/bin/pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# The manual as a site. Any warning, such as for a broken link, fails the build.
docs: $(VENV)/.installed-dev
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/docs
	@echo 'Open build/docs/index.html'

benchmark: $(VENV)/.installed-dev
	$(VENV)/bin/python benchmarks/speed.py
	$(VENV)/bin/python benchmarks/limits.py
	$(VENV)/bin/python benchmarks/many_workers.py
	$(VENV)/bin/python benchmarks/arrays.py
	$(VENV)/bin/python benchmarks/review.py
	$(VENV)/bin/python benchmarks/skill.py
	$(VENV)/bin/python benchmarks/clutter_map.py
	$(VENV)/bin/python benchmarks/dealias.py
	$(VENV)/bin/python benchmarks/rain.py
	$(VENV)/bin/python benchmarks/products.py

# The working tree beside another commit, as in `make compare WITH=main~10`.
compare: $(VENV)/.installed-dev
	$(VENV)/bin/python benchmarks/compare.py $(or $(WITH),HEAD)

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed
