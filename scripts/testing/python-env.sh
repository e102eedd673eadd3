#!/usr/bin/env bash
# Makes or updates the tests' Python environment, and prints its bin directory.
set -euo pipefail
source "$(dirname "$0")/../common.sh"

venv=$target/venv
requirements=$repo/tests/requirements.txt

hold_lock "$venv.lock"
if ! "$venv/bin/python" -c '' 2>/dev/null; then
  python3 -c 'import ensurepip' 2>/dev/null ||
    "$repo/scripts/system-packages.sh" python3 python3-venv
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "the tests need Python 3.11 or later"
  python3 -m venv --clear "$venv"
fi
if ! cmp -s "$requirements" "$venv/requirements.txt"; then
  say "Installing the tests' Python packages"
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -r "$requirements" >&2
  cp "$requirements" "$venv/requirements.txt"
fi
echo "$venv/bin"
