#!/usr/bin/env bash
# Installs whatever a build still lacks, and prints the pg_config to build against:
# scripts/build-tools.sh [PG_CONFIG]
set -euo pipefail
source "$(dirname "$0")/common.sh"

# The server that this Debian or Ubuntu has installed, else the one that it offers.
packaged_major() {
  local server
  server=$(printf '%s\n' /usr/lib/postgresql/*/bin/postgres | sort -V | tail -n 1)
  if [[ -x $server ]]; then
    cut -d / -f 5 <<<"$server"
  elif have apt-cache; then
    if is_root; then apt-get update -qq >&2; fi
    apt-cache depends postgresql 2>/dev/null | sed -nE 's/.*Depends: postgresql-([0-9]+)$/\1/p'
  fi
}

has_libclang() {
  [[ -n ${LIBCLANG_PATH:-} ]] ||
    [[ $(PATH=$PATH:/sbin:/usr/sbin ldconfig -p 2>/dev/null) == *libclang[.-]* ]]
}

require_rust() {
  local needed found
  needed=$(sed -nE 's/^rust-version = "(.*)"/\1/p' "$repo/Cargo.toml")
  have cargo || die "Rust $needed or later is needed; install it with rustup"
  found=$(cargo --version | cut -d ' ' -f 2)
  printf '%s\n' "$needed" "$found" | sort --version-sort --check=quiet ||
    die "Rust $needed or later is needed, but this is $found; run 'rustup update'"
}

pg_config=${1:-}
packages=()
if [[ -z $pg_config ]] && ! has_server_and_headers pg_config; then
  major=$(packaged_major) || true
  [[ -n $major ]] ||
    die "install a PostgreSQL server (${supported_majors[*]}) with its headers, or give --pg-config"
  pg_config=/usr/lib/postgresql/$major/bin/pg_config
fi
if [[ $pg_config =~ ^/usr/lib/postgresql/([0-9]+)/bin/pg_config$ ]]; then
  major=${BASH_REMATCH[1]}
  [[ " ${supported_majors[*]} " == *" $major "* ]] ||
    die "Ambit supports PostgreSQL ${supported_majors[*]}, not $major (see --pg-config)"
  has_server_and_headers "$pg_config" ||
    packages+=("postgresql-$major" "postgresql-server-dev-$major")
else
  pg_config=$(resolve_pg_config "$pg_config")
fi

require_rust
have cc || packages+=(build-essential)
have clang || packages+=(clang)
has_libclang || packages+=(libclang-dev)
if ((${#packages[@]})); then "$repo/scripts/system-packages.sh" "${packages[@]}"; fi

has_server_and_headers "$pg_config" ||
  die "$pg_config lacks the server or its headers; install its server and development packages"
resolve_pg_config "$pg_config"
