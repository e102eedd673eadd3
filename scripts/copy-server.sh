#!/usr/bin/env bash
# Makes a private copy of a PostgreSQL installation and prints the copy's bin directory:
# scripts/copy-server.sh PG_CONFIG DESTINATION [BUNDLE]
# The copy holds the bundle's Ambit, or none, whatever the original has installed.
set -euo pipefail
source "$(dirname "$0")/common.sh"

pg_config=$1
destination=$2
bundle=${3:-}

bindir=$("$pg_config" --bindir)
libdir=$("$pg_config" --libdir)
pkglibdir=$("$pg_config" --pkglibdir)
sharedir=$("$pg_config" --sharedir)
includedir=$("$pg_config" --includedir-server)
[[ -x $bindir/postgres ]] || die "there is no PostgreSQL server in $bindir"

# PostgreSQL finds lib and share relative to its own binary, so the copy keeps the layout.
mkdir -p "$destination"{"$bindir","$libdir","$pkglibdir","$sharedir"}
shopt -s nullglob
# bindir may be /usr/bin, so take only PostgreSQL's programs.
cp -L "$bindir"/{postgres,psql,pgbench,pg_*,{init,create,drop,vacuum}db} "$destination$bindir"
for dir in "$pkglibdir" "$sharedir"; do
  tar -C "$dir" --dereference --ignore-failed-read --exclude='ambit[.-]*' -cf - . |
    tar -C "$destination$dir" --no-same-owner -xf -
done
if [[ $libdir != "$pkglibdir" ]]; then
  for library in "$libdir"/libpq.so.*; do cp -L "$library" "$destination$libdir"; done
fi
chmod -R u+w,a+rX "$destination"

# Only a build reads the headers, and it runs as the caller, so a link will do.
if [[ -d $includedir && ! -e $destination$includedir ]]; then
  mkdir -p "$(dirname "$destination$includedir")"
  ln -s "$includedir" "$destination$includedir"
fi

# Installing through a pg_config that still names the original would write to the original.
is_relocated() { [[ $("$destination$bindir/pg_config" --sharedir) -ef $destination$sharedir ]]; }

# conda writes a server's directory into its programs, padded with NULs, and they then ignore
# where they lie. So the copy's directory is written there in the same way.
if ! is_relocated; then
  OLD=${bindir%/*} NEW=$destination${bindir%/*} perl -0777 -pi -e '
    $added = length($ENV{NEW}) - length($ENV{OLD});
    s{(?<=\0)\Q$ENV{OLD}\E(/[^\0 ]*\0)\0{$added}}{$ENV{NEW}$1}g' "$destination$bindir"/*
fi
is_relocated || die "the server in $bindir cannot be relocated: its copy still uses $sharedir"

if [[ -n $bundle ]]; then
  unpacked=$(mktemp -d "$destination/bundle.XXXXXX")
  tar -C "$unpacked" -xf "$bundle"
  "$unpacked/install.sh" --pg-config "$destination$bindir/pg_config"
  rm -r "$unpacked"
fi
echo "$destination$bindir"
