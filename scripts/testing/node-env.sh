#!/usr/bin/env bash
# Installs Node.js if it is missing, and the locked npm packages of one of the repository's folders:
# scripts/testing/node-env.sh [FOLDER], by default examples/workspace
set -euo pipefail
source "$(dirname "$0")/../common.sh"

folder=${1:-examples/workspace}

have npm || "$repo/scripts/system-packages.sh" nodejs npm

hold_lock "$target/npm.lock"
cd "$repo/$folder"
if ! cmp -s package-lock.json node_modules/.installed-lock.json; then
  say "Installing the npm packages of $folder"
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error >&2
  cp package-lock.json node_modules/.installed-lock.json
fi
