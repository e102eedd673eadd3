# shellcheck shell=bash
# Messages and locations that every script shares. Source it; do not run it.

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$repo/target}
[[ $target == /* ]] || target=$PWD/$target
supported_majors=(15 16 17 18)

# rustup's directory is missing from PATH under cron, sudo and some CI runners.
PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin

say() { printf '==> %s\n' "$*" >&2; }

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

have() { command -v "$1" >/dev/null; }

is_root() { ((EUID == 0)); }

# Prints the major version of the server that a pg_config describes.
major_of() { "$1" --version | sed -nE 's/^PostgreSQL ([0-9]+).*/\1/p'; }

has_server_and_headers() {
  [[ -x $("$1" --bindir)/postgres && -f $("$1" --includedir-server)/postgres.h ]]
} 2>/dev/null

# Prints the absolute path of the server's own pg_config, given a path or a command name.
# Debian's /usr/bin/pg_config is a wrapper that would follow a later-installed server.
resolve_pg_config() {
  local given=${1:-pg_config} major bindir
  have "$given" || die "cannot run '$given'; name the server's pg_config with --pg-config PATH"
  major=$(major_of "$given" 2>/dev/null) || true
  [[ -n $major ]] || die "'$given' is not PostgreSQL's pg_config"
  [[ " ${supported_majors[*]} " == *" $major "* ]] ||
    die "'$given' is PostgreSQL $major; Ambit supports ${supported_majors[*]} (see --pg-config)"
  bindir=$("$given" --bindir)
  if [[ -x $bindir/pg_config ]]; then
    echo "$bindir/pg_config"
  else
    realpath "$(command -v "$given")"
  fi
}

# One directory for each major, so that switching servers recompiles nothing.
target_dir_for() {
  if [[ $1 == 15 ]]; then echo "$target"; else echo "$target/pg$1"; fi
}

# The last successful build for a major: lib/, extension/ and install.sh in one archive.
bundle_for() { echo "$target/ambit-pg$1.tar"; }

# Waits for a lock file and holds it until the calling shell or subshell exits.
hold_lock() {
  mkdir -p "$(dirname "$1")"
  exec 9>"$1"
  flock --nonblock 9 || {
    say "Waiting for another process that holds $1"
    flock 9
  }
}
