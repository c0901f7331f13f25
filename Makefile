# Every target sets up .venv/ first when it is missing or out of date.
BIN := .venv/bin
READY := .venv/.ready
RANKS ?= 2

.PHONY: setup demo test verify lint docs bench docker-check

setup: $(READY)

$(READY): pyproject.toml setup.py constraints.txt scripts/setup.sh $(wildcard dolfinx_fosls/nn/kernel/*.[ch])
	scripts/setup.sh
	touch $@

demo: $(READY)
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/adaptive_poisson.py

# The collective tests run twice: on one rank, then on three with the forms already compiled.
# The arguments are how xdist shares out the tests, and further arguments of pytest.
define run_tests
	$(BIN)/python -m pytest -q -n 2 --dist $(1) $(2)
	timeout 600 $(BIN)/mpirun -n 3 $(BIN)/python -m pytest -q -x -m parallel -p no:cacheprovider $(2)
endef

test: $(READY)
	$(call run_tests,loadfile)

verify: $(READY)
	$(call run_tests,load,--optimised tests/verify)

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(READY)
	benchmarks/run.sh

docker-check:
	docker/check.sh
