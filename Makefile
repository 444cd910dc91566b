PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Colab has Python 3.13, and the newest JAX no longer installs on 3.11.
RECENT_PYTHON ?= $(shell PYENV_VERSION=3.13 python3.13 -c "import sys; print(sys.executable)" \
	2>/dev/null || echo $(PYTHON))
# Packages are installed without bytecode, so Python must be free to write it on first use.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := -m pytest -n 2 --dist worksteal

.PHONY: demo test test-versions smoke lint docs

demo: $(VENV)/.core
	$(BIN)/python -m srcv_jax $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST) $(ARGS)
	$(BIN)/python $(PYTEST) --as-shipped

test-versions: .venv-oldest/.test .venv-newest/.test
	.venv-newest/bin/python -m pip install --quiet --no-compile --upgrade --upgrade-strategy eager --editable ".[test]"
	for venv in .venv-oldest .venv-newest; do \
		$$venv/bin/python $(PYTEST) && $$venv/bin/python $(PYTEST) --as-shipped || exit; \
	done

smoke: .venv-oldest/.test
	.venv-oldest/bin/python $(PYTEST) -m smoke

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --config-file .ci/mkdocs.yml

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test,lint,docs]"
	touch $@

.venv-oldest/.test: PINS := --constraint .ci/oldest.txt
.venv-%/.test: pyproject.toml .ci/oldest.txt
	$(RECENT_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile $(PINS) --editable ".[test]"
	touch $@
