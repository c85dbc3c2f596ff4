PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-slow test-optimised lint notebooks docs bench

demo: $(VENV)/has-plot
	$(BIN)/jdkf compare --plot demo.png

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

# SLOW=tests/test_docs.py runs only those of one file.
test-slow: $(VENV)/has-test
	$(PYTEST) -m slow $(SLOW)

# The other tests compile without optimisation. These are the ones that it could change: hard
# numbers, overflow, and the kernels for large batches.
SENSITIVE := (a_prior_of_1e12 and (central or consensus or blue)) or float32_refuses or storing \
	or blind_node or (random_loss_and_gaps and consensus) or changes_no_bit

test-optimised: $(VENV)/has-test
	$(PYTEST) --optimised -m "not slow" -k "$(SENSITIVE)"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute notebooks/*.ipynb

docs: $(VENV)/has-docs $(VENV)/has-lint
	$(BIN)/mkdocs build --strict --config-file .ci/mkdocs.yml

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A marker that the package is installed with one of its extras.
$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
