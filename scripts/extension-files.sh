#!/usr/bin/env bash
# Writes the control file, the install script and the upgrade scripts, as cargo-pgrx would:
# scripts/extension-files.sh DIRECTORY
# MODULE_PATHNAME stays in the scripts: the server fills it in from the control file.
set -euo pipefail
source "$(dirname "$0")/common.sh"

output=$1
version=$(sed -nE '/^\[package\]/,/^\[/ s/^version = "(.*)"/\1/p' "$repo/Cargo.toml")
[[ -n $version ]] || die "Cargo.toml gives no version"

# Prints the path in each extension_sql_file! call of a Rust file. A call may span lines.
sql_files_named_in() {
  sed '/^\s*\/\//d' "$1" | tr -d '\n' | grep -oE 'extension_sql_file!\(\s*"[^"]+"' | cut -d '"' -f 2
}

mapfile -t lists < <(grep -rlE --include='*.rs' '^\s*(pgrx::)?extension_sql_file!' "$repo/src")
((${#lists[@]} == 1)) ||
  die "the extension_sql_file! calls give the order of the install script, so exactly one file" \
    "under src/ must hold them; found: ${lists[*]:-none}"

mkdir -p "$output"
sql_files_named_in "${lists[0]}" | while IFS= read -r path; do
  file=$(dirname "${lists[0]}")/$path
  printf -- '-- %s\n' "$(realpath --relative-to "$repo" "$file")"
  cat "$file"
  echo
done >"$output/ambit--$version.sql"

shopt -s nullglob
for file in "$repo/ambit.control" "$repo"/sql/ambit--?*--?*.sql; do
  sed "s/@CARGO_VERSION@/$version/g" "$file" >"$output/${file##*/}"
done
