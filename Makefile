# Every target sets up .venv/ first when it is missing or out of date.
BIN := .venv/bin
READY := .venv/.ready
RANKS ?= 2

.PHONY: setup demo test lint docs bench docker-check

setup: $(READY)

$(READY): pyproject.toml constraints.txt scripts/setup.sh
	scripts/setup.sh
	touch $@

demo: $(READY)
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/adaptive_poisson.py

# The collective tests run twice: on one rank, then on three with the forms already compiled.
test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile
	timeout 600 $(BIN)/mpirun -n 3 $(BIN)/python -m pytest -q -x -m parallel -p no:cacheprovider

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(READY)
	benchmarks/run.sh

docker-check:
	docker/check.sh
