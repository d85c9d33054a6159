PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs gallery test test-sweeps test-lowest test-embedded lint bench bench-peers

demo: .venv/.run
	$(BIN)/ddinv-opt demo

# The manual, in build/docs. Warnings are errors.
docs: .venv/.dev
	$(BIN)/sphinx-build -q -j auto -W --keep-going docs build/docs

# Draws the gallery's pictures again.
gallery: .venv/.dev
	for picture in docs/gallery/*.png; do \
		$(BIN)/python scenarios/$$(basename $$picture .png).py docs/gallery || exit 1; \
	done

test: .venv/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal

test-sweeps: .venv/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal --sweeps

# Every direct dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install -q uv
	.venv-lowest/bin/uv pip install -q --python .venv-lowest --resolution lowest-direct -e ".[dev]"
	.venv-lowest/bin/python -m pytest -q -n auto

# Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
test-embedded: .venv/.dev
	$(BIN)/uv pip install -q --python .venv ziglang
	$(BIN)/python -m pytest -q -rP tests/embedded/*.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	$(BIN)/python benchmarks/run.py

bench-peers: .venv/.dev .venv-peers/.ready
	$(BIN)/python benchmarks/run.py --peers .venv-peers/bin/python

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# uv installs these several times faster than pip.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip install -q --python .venv -e ".[dev]"
	touch $@ .venv/.run

# The peers get an environment of their own, because one of them pins an old Clarabel.
.venv-peers/.ready: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install -q -r $<
	touch $@
