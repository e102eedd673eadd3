#!/usr/bin/env bash
# Prints the pg_config to build a major version against, the one on PATH or else a fetched one:
# scripts/testing/find-server.sh MAJOR
set -euo pipefail
source "$(dirname "$0")/../common.sh"

if has_server_and_headers pg_config && [[ $(major_of pg_config) == "$1" ]]; then
  resolve_pg_config pg_config
else
  "$repo/scripts/testing/fetch-server.sh" "$1"
fi
