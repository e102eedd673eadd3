#!/usr/bin/env bash
# Builds an earlier commit with today's scripts, once for each major, and prints its bundle's path:
# scripts/testing/build-commit.sh [--no-build] COMMIT [PG_CONFIG]
set -euo pipefail
source "$(dirname "$0")/../common.sh"

build=true
if [[ ${1:-} == --no-build ]]; then build=false && shift; fi
commit=$(git -C "$repo" rev-parse --quiet --verify "${1:?name a commit}^{commit}") ||
  die "this checkout lacks the commit $1; in a shallow clone, run 'git fetch --unshallow'"
pg_config=$(resolve_pg_config "${2:-}")
major=$(major_of "$pg_config")
bundle=$target/commits/ambit-$commit-pg$major.tar

hold_lock "$bundle.lock"
if [[ ! -f $bundle ]]; then
  $build || die "$1 has not been built for PostgreSQL $major yet; run without --no-build"
  work=$(mktemp -d "$bundle.XXXXXX")
  trap 'rm -rf "$work"' EXIT

  say "Building the commit $1"
  git -C "$repo" archive "$commit" | tar -C "$work" --touch --exclude='scripts' -xf -
  cp -r "$repo/scripts" "$work"

  # Every version's library has one file name, so a build in the shared target directory would
  # replace the current library without cargo noticing. A copy still saves compiling dependencies.
  compiled=$(target_dir_for "$major")/release
  if [[ -d $compiled ]]; then
    copy=$(target=$work/target target_dir_for "$major")
    mkdir -p "$copy"
    flock "$compiled/.cargo-lock" cp -a --reflink=auto "$compiled" "$copy"
    rm -rf "$copy"/release/.fingerprint/ambit-*
  fi

  built=$(CARGO_TARGET_DIR=$work/target "$work/scripts/build.sh" "$pg_config")
  mv "$built" "$bundle"
fi
echo "$bundle"
