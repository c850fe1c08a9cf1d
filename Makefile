PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint slow proofs stress bench peers pictures clean

demo: $(VENV)/.installed
	$(BIN)/gmx solve specs/dose-design/fourteen-subjects.yaml

test: $(VENV)/.developing
	$(BIN)/pytest -q -n auto --dist worksteal
	$(BIN)/gmx check specs --jobs 2 --quiet

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy gmx

slow proofs: $(VENV)/.developing
	$(BIN)/pytest -q -n auto -m slow

stress: $(VENV)/.developing
	PYTHONPATH=tests $(BIN)/python -m stress $(ARGS)

bench: $(VENV)/.developing
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ARGS)

peers: $(VENV)/.developing
	$(BIN)/pip install --quiet --editable '.[peers]'
	PYTHONPATH=tests $(BIN)/python -m benchmarks peers

pictures: $(VENV)/.developing
	$(BIN)/gmx solve -q specs/dose-design/fourteen-subjects.yaml --plot docs/pictures/dose-design.png
	$(BIN)/gmx solve -q specs/sampling/past-lots.yaml --plot docs/pictures/sampling.png
	$(BIN)/gmx solve -q specs/moments/tail-risk.yaml --plot docs/pictures/moments.png
	$(BIN)/gmx solve -q specs/approximation/surface.yaml --plot docs/pictures/approximation.png
	$(BIN)/gmx solve -q specs/paper/figure1.yaml --jobs 2 --plot docs/pictures/figure1.png

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[plot]'
	$(BIN)/python -m compileall -q gmx
	touch $@

$(VENV)/.developing: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q gmx
	touch $@ $(VENV)/.installed
