#!/usr/bin/env bash
# Runs cargo against one server: scripts/cargo.sh PG_CONFIG SUBCOMMAND [ARGUMENT...]
set -euo pipefail
source "$(dirname "$0")/common.sh"

pg_config=$(resolve_pg_config "$1")
subcommand=$2
shift 2
major=$(major_of "$pg_config")

CARGO_TARGET_DIR=$(target_dir_for "$major")
export CARGO_TARGET_DIR PGRX_PG_CONFIG_PATH=$pg_config
# If pgrx's home exists, pgrx regenerates its bindings whenever config.toml there has changed or
# is missing. This build needs no home, so it names one that is never made.
export PGRX_HOME=$CARGO_TARGET_DIR/no-pgrx-home
# pgrx would spend seconds on formatting the bindings that it generates.
export RUSTFMT=true
export C_INCLUDE_PATH=$repo/scripts/include${C_INCLUDE_PATH:+:$C_INCLUDE_PATH}

cd "$repo"
exec cargo "$subcommand" --no-default-features --features "pg$major" "$@"
