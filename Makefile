PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal
COMMIT := HEAD
INSTALL := -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo test test-rounding test-lowest packages lint docs benchmark release

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) ".[deep,cluster,convex,tune,docs,dev]"
	touch $@

# The peers cannot share an environment with CVXPY or Optuna 4.
.venv-peers/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python $(INSTALL) ".[deep,peers]"
	touch $@

# Every dependency at the lowest version that pyproject.toml allows, except torch: see .ci/lowest_versions.py.
.venv-lowest/installed: pyproject.toml constraints.txt .ci/lowest_versions.py
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python $(INSTALL) ".[deep,cluster,convex,tune]" pytest hypothesis --constraint .venv-lowest/pins.txt
	touch $@

# Each demo gets a folder of its own, so none overwrites another.
demo: install
	@set -e; mkdir -p runs; out=$$(mktemp -d "runs/demo-$$(date +%Y%m%d-%H%M%S)-XXX"); \
	$(BIN)/mfg train BeachBar-v0 --agent exact --iterations 100 --out $$out/exact; \
	$(BIN)/mfg train BeachBar-v0 --agent q-learning --iterations 100 --out $$out/q-learning; \
	$(BIN)/mfg train BeachBar-v0 --agent dqn --iterations 200 --out $$out/dqn; \
	$(BIN)/mfg train BeachBar-v0 --solver learned-model --iterations 200 --out $$out/learned-model; \
	echo "See all four curves: $(BIN)/tensorboard --logdir $$out"

test: install
	$(PYTEST)

# The suite, noting which tests use torch. Then those again, with kernels that round as another processor's would.
WATCHED := PYTHONPATH="$(CURDIR)/.ci/rounding" TORCH_TESTS="$(CURDIR)/build/torch-tests.txt" $(PYTEST) -p torch_tests
test-rounding: install
	@mkdir -p build && : > build/torch-tests.txt
	$(WATCHED)
	ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE $(WATCHED) --only-torch-tests

# The README's code and commands, and quick tests that between them call every dependency.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -q \
		"tests/test_manual.py::test_python_runs[README.md]" "tests/test_manual.py::test_commands_run[README.md]" \
		tests/test_releases.py tests/mfg_envs/envs/test_crowds.py tests/scripts/test_command_line.py \
		tests/scripts/sweeps/test_cluster.py

# Tools that read the source without importing it need the folders under their import names.
packages:
	@mkdir -p build/packages
	@ln -sfn ../../mfg_envs build/packages/mfg_envs
	@ln -sfn ../../agents build/packages/mfg_agents
	@ln -sfn ../../scripts build/packages/mfg_scripts

lint: install packages
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=build/packages $(BIN)/lint-imports

docs: install packages
	$(BIN)/mkdocs build --strict
	@echo "Open build/site/index.html"

benchmark: .venv-peers/installed
	.venv-peers/bin/mfg benchmark --out runs/benchmark.json

release: install
	$(BIN)/python tests/support/make_release.py "$(COMMIT)"
