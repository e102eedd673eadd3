#!/usr/bin/env bash
# Installs postgres-mcp into a Python environment of its own, and prints the program's path.
set -euo pipefail
source "$(dirname "$0")/../common.sh"

venv=$target/postgres-mcp
requirements=$repo/tests/confinement/clients/postgres-mcp.txt
python=$("$repo/scripts/testing/python-env.sh")/python

hold_lock "$venv.lock"
if ! cmp -s "$requirements" "$venv/requirements.txt" || ! "$venv/bin/python" -c '' 2>/dev/null; then
  say "Installing postgres-mcp"
  "$python" -m venv --clear "$venv"
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps \
    --ignore-requires-python -r "$requirements" >&2
  # It asks for Python 3.12, of which it uses only typing.override. The tests also run on 3.11.
  packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
  echo 'import typing, typing_extensions; typing.override = typing_extensions.override' \
    >"$packages/typing_override.pth"
  cp "$requirements" "$venv/requirements.txt"
fi
echo "$venv/bin/postgres-mcp"
