# `make test` sets up from nothing. KALDI_ROOT and KALDI_SUBSPACE_SHARED turn on the tests that need Kaldi and speech.
PYTHON ?= python3
VENV ?= .venv
DEMO_DIR ?= demo
DEMO_OPTIONS ?=
BIN := $(VENV)/bin

.PHONY: demo test lint pytest clean

test: lint pytest

$(VENV)/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0 --editable '.[demo,lhotse,nnet,spams,test]'
	touch $@

# The demo's own stamp, so that it does not wait for PyTorch.
$(VENV)/demo-installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[demo]'
	touch $@

demo: $(VENV)/demo-installed
	$(BIN)/kaldi-subspace demo $(DEMO_OPTIONS) "$(DEMO_DIR)"

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	find .ci/run egs local steps_py tests -type f \( -name '*.sh' -o -name run \) -exec $(BIN)/shellcheck {} +

pytest: $(VENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2

clean:
	rm -rf $(VENV) build dist ./*.egg-info .mypy_cache .pytest_cache .ruff_cache
