#!/usr/bin/env bash
# Installs the development tools into .venv, then lints, type-checks, builds the manual and tests.
# Arguments go to pytest: `-m long` runs the long experiments, which are otherwise left out.
set -euo pipefail
cd "$(dirname "$0")"

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"
# Few of the installed modules are ever imported, so bytecode is written only when they are.
unset PYTHONDONTWRITEBYTECODE
install() { pip install --quiet --no-compile --constraint constraints-dev.txt "$@"; }
install torch # First, or Stable-Baselines3 would pull in whichever build is newest.
install --editable ".[dev]"

ruff check .
ruff format --check .
lint-imports --no-cache
# These run beside the tests, since alone they would leave a core idle.
(mypy && mkdocs build --strict) &
pytest --numprocesses 2 --dist loadfile "$@"
wait $!
