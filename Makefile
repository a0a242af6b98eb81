# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PB := $(BIN)/phasebalance
BASE ?= HEAD
RELEASE ?= 974b7c8
LOWEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.14
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal
# These reach most of the package with few variants of the kernel, each of which has to be compiled.
QUICK := @tests/quick.txt -m "not slow"

.PHONY: study quick quick-lowest quick-newest test lint docs paper bench bench-scale bench-cluster bench-compare soak referee baselines check-baselines wheel-test

study: .venv/.core
	$(PB) run studies/circular_formation.toml -o out/circular_formation.nc
	$(PB) plot out/circular_formation.nc --figure counterexample --claim apart
	$(PB) run studies/reachable_set.toml -o out/reachable_set.nc
	$(PB) plot out/reachable_set.nc --figure reachable-set
	$(PB) run studies/perturbation_bound.toml -o out/perturbation_bound.nc
	$(PB) plot out/perturbation_bound.nc --figure perturbation-bounds

paper: .venv/.core
	$(PB) paper -o out

quick: .venv/.test
	$(BIN)/$(PYTEST) $(QUICK)

# Each library at the lowest version that pyproject.toml allows.
quick-lowest: .venv/.versions
	$(BIN)/uv venv -q --clear --python $(LOWEST_PYTHON) .venv/lowest
	$(BIN)/uv pip compile -q --python .venv/lowest --resolution lowest-direct pyproject.toml -o .venv/lowest/pins.txt
	$(BIN)/uv pip install -q --python .venv/lowest -c .venv/lowest/pins.txt -e ".[test]"
	.venv/lowest/bin/$(PYTEST) $(QUICK)

quick-newest: .venv/.versions
	$(BIN)/uv venv -q --clear --python $(NEWEST_PYTHON) .venv/newest
	$(BIN)/uv pip install -q --python .venv/newest --upgrade -e ".[test]"
	.venv/newest/bin/$(PYTEST) $(QUICK)

test: .venv/.test
	$(BIN)/$(PYTEST)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	$(BIN)/python benchmarks/against_heyoka.py
	$(BIN)/python benchmarks/side_by_side.py
	$(BIN)/python benchmarks/written_laws.py
	$(BIN)/python benchmarks/built_in_laws.py $(RELEASE)
	$(BIN)/python benchmarks/share_of_peak.py
	$(BIN)/python benchmarks/links.py
	$(BIN)/python benchmarks/large_groups.py
	$(BIN)/python benchmarks/first_answer.py
	$(BIN)/python benchmarks/work_precision.py out/work_precision.png
	$(BIN)/python benchmarks/networks.py
	$(BIN)/python benchmarks/step_error.py

bench-scale: .venv/.core
	$(BIN)/python benchmarks/scale.py

bench-cluster: .venv/.core
	$(BIN)/python benchmarks/cluster.py

soak: .venv/.test
	$(BIN)/python tests/soak.py 200 0

referee: .venv/.test
	$(BIN)/python tests/referee/referee.py 0 2000
	$(BIN)/python tests/referee/referee.py 63 117 --questions

bench-compare: .venv/.bench
	$(BIN)/python benchmarks/compare_commits.py $(BASE)

baselines: .venv/.core
	$(BIN)/python results/baselines.py make

check-baselines: .venv/.core
	$(BIN)/python results/baselines.py compare

wheel-test:
	PYTHON=$(PYTHON) sh .ci/wheel

.venv/.core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.%: .venv/.core
	$(BIN)/pip install -q --prefer-binary -e ".[$*]"
	touch $@
