PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS ?= .venv-floors

.PHONY: demo test torch coverage test-floors lint docs notebook data experiments quick-experiments bench

demo: $(VENV)/.core
	$(BIN)/shapcircuits demo

# Many tests start a new Python. Where that may not write bytecode, each would compile the whole package again.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q shapcircuits
	$(BIN)/pytest -q -n auto --dist loadfile

# PyTorch is large, so `make test` leaves it out, and skips its tests. Only pip finds a build of it that the machine holds.
torch: $(VENV)/.dev
	$(BIN)/pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet -c constraints.txt brevitas

# The second install adds the test tools, which have no floors, and keeps the versions that the first has chosen.
test-floors: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(FLOORS)
	$(BIN)/uv pip install --quiet --python $(FLOORS) --resolution lowest-direct -r pyproject.toml \
		--extra train --extra onnx --extra dask --extra peers
	$(BIN)/uv pip install --quiet --python $(FLOORS) -e . hatchling hypothesis jupytext nnf onnxruntime pip polars pytest pytest-xdist z3-solver
	$(FLOORS)/bin/pytest -q -n auto --dist loadfile

coverage: $(VENV)/.dev
	$(BIN)/python -m compileall -q shapcircuits
	$(BIN)/pytest -q -n auto --dist loadfile --cov

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebook: $(VENV)/.dev
	$(BIN)/jupytext --to notebook --update docs/tutorials/table.md \
		--update-metadata '{"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}'

data: $(VENV)/.core
	$(BIN)/python -m experiments.fetch

experiments: $(VENV)/.dev
	$(BIN)/python -m experiments

quick-experiments: $(VENV)/.dev
	$(BIN)/python -m experiments --quick

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

# uv is only a quicker pip here. Where it cannot reach the packages, pip with the machine's own settings takes over.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e '$(1)' \
	|| $(BIN)/pip install --quiet -c constraints.txt -e '$(1)'

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.[dev])
	touch $@
