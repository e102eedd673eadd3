#!/usr/bin/env bash
# Fetches a server with headers, pgvector and PostGIS from conda-forge into target/servers, once,
# and prints its pg_config: scripts/testing/fetch-server.sh MAJOR
set -euo pipefail
source "$(dirname "$0")/../common.sh"

major=${1:-}
[[ " ${supported_majors[*]} " == *" $major "* ]] ||
  die "usage: $0 MAJOR, one of ${supported_majors[*]}"

server=$target/servers/$major
hold_lock "$server.lock"
# conda cannot move a directory into place, so a file says that the fetch has ended.
if [[ ! -f $server/fetched ]]; then
  conda=$(command -v micromamba || command -v mamba || command -v conda) ||
    die "PostgreSQL $major and its extensions come from conda-forge; install micromamba"
  say "Fetching PostgreSQL $major"
  rm -rf "$server"
  "$conda" create --yes --quiet --prefix "$server" --override-channels --channel conda-forge \
    "postgresql=$major" pgvector postgis >&2
  touch "$server/fetched"
fi
echo "$server/bin/pg_config"
