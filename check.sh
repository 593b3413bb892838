#!/usr/bin/env bash
# Installs the development tools into .venv, then lints, type-checks and tests.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")"

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"
# PyTorch goes first, or Stable-Baselines3 would pull in whichever build is newest.
pip install --quiet --constraint constraints-dev.txt torch
pip install --quiet --constraint constraints-dev.txt --editable ".[dev]"

ruff check .
ruff format --check .
lint-imports --no-cache
mypy & # Beside the tests, since alone it would leave a core idle.
pytest --numprocesses 2 --dist loadfile "$@"
wait $!
