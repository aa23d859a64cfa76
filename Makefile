PYTHON ?= python3
# Each test process gets one thread, or they would compete for the cores.
PYTEST = OMP_NUM_THREADS=1 $(1)/bin/pytest -n auto --maxprocesses 4 -q

.PHONY: demo test lint pyemma test-legacy test-package test-gpu docs benchmarks notebooks

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -c constraints.txt -e '.[dev]'
	touch $@

.venv-legacy/ready: pyproject.toml constraints-legacy.txt
	$(PYTHON) -m venv .venv-legacy
	.venv-legacy/bin/pip install -q -c constraints-legacy.txt -e '.[pyemma,test]'
	touch $@

demo: .venv/ready
	.venv/bin/vampnet demo --out demo --overwrite

test: .venv/ready
	$(call PYTEST,.venv)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

docs: .venv/ready
	.venv/bin/sphinx-build -q -W -E docs build/manual

test-gpu: .venv/ready
	.venv/bin/pytest -q tests/gpu
	.venv/bin/python -m benchmarks.gpu

# PyEMMA beside today's libraries, which the extra would turn back. It has no wheel and compiles for minutes.
pyemma: .venv/ready
	.venv/bin/pip install -q -c constraints.txt pyemma six

test-legacy: .venv-legacy/ready
	$(call PYTEST,.venv-legacy) -m 'not slow'

test-package: .venv/ready
	PYTHON=$(PYTHON) bash scripts/check_package.sh

benchmarks: .venv/ready
	.venv/bin/python -m benchmarks
	.venv/bin/python -m benchmarks.results

notebooks: pyemma
	.venv/bin/python scripts/run_notebooks.py notebooks/*.ipynb
