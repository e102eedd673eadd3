#!/usr/bin/env bash
# Builds Ambit in release mode, replaces that major version's bundle and prints its path:
# scripts/build.sh [PG_CONFIG]
set -euo pipefail
source "$(dirname "$0")/common.sh"

pg_config=$(resolve_pg_config "${1:-}")
major=$(major_of "$pg_config")
bundle=$(bundle_for "$major")

hold_lock "$bundle.lock"
work=$(mktemp -d "$bundle.XXXXXX")
trap 'rm -rf "$work"' EXIT

say "Building Ambit for PostgreSQL $major (the first build takes a few minutes)"
"$repo/scripts/extension-files.sh" "$work/bundle/extension"

# cargo-pgrx links with this flag. Using it too gives the same library, and lets the two builds
# share their compiled dependencies.
link_as_pgrx='target."cfg(unix)".rustflags = ["-C", "link-arg=-Wl,--no-gc-sections"]'
# Cargo reports progress and errors on stderr, and names the files that it made on stdout.
"$repo/scripts/cargo.sh" "$pg_config" build --release --lib --config "$link_as_pgrx" \
  --message-format json-render-diagnostics >"$work/built.json"
library=$(grep -oE '[^"]+/libambit\.so' "$work/built.json") || die "cargo built no libambit.so"

install -D "$library" "$work/bundle/lib/ambit.so"
cp "$repo/scripts/install-bundle.sh" "$work/bundle/install.sh"
echo "$major" >"$work/bundle/PG_VERSION"

# One rename publishes it, so a concurrent reader gets the old build or the new, never a mix.
tar -C "$work/bundle" --owner=0 --group=0 --mode=u=rwX,go=rX -cf "$work/bundle.tar" \
  install.sh PG_VERSION lib extension
mv "$work/bundle.tar" "$bundle"
echo "$bundle"
