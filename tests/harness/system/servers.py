"""Further private copies of a server, for tests that install Ambit themselves."""

import shutil
from pathlib import Path

from harness.system import locations, programs


def copy_server(
    destination: Path, bundle: Path | None = None, original: Path | None = None
) -> Path:
    """Copies the server under test, or that of the pg_config `original`; returns the copy's bin.

    The copy holds the bundle's Ambit, or none.
    """
    script = locations.REPO / "scripts/copy-server.sh"
    pg_config = original or locations.server_bindir() / "pg_config"
    return Path(programs.run(script, pg_config, destination, bundle or "").stdout.strip())


def pg_config_value(bindir: Path, option: str) -> str:
    return programs.run(bindir / "pg_config", option).stdout.strip()


def major_version(bindir: Path) -> int:
    return int(pg_config_value(bindir, "--version").split()[1].split(".")[0])


def has_ambit(bindir: Path) -> bool:
    return Path(pg_config_value(bindir, "--sharedir"), "extension/ambit.control").exists()


def server_with_pgvector(destination: Path) -> Path:
    """Copies the server under test, adds Ambit and pgvector, and returns the copy's bin.

    A module loads into any server of its major version, so this needs no other build of Ambit.
    """
    bindir = copy_server(destination, locations.bundle())
    extensions = Path(pg_config_value(bindir, "--sharedir"), "extension")
    if not (extensions / "vector.control").exists():
        script = locations.REPO / "scripts/testing/fetch-server.sh"
        fetched = Path(programs.run(script, str(major_version(bindir))).stdout.strip())
        prefix = fetched.parents[1]
        shutil.copy(prefix / "lib/vector.so", pg_config_value(bindir, "--pkglibdir"))
        for file in prefix.glob("share/extension/vector[.-]*"):
            shutil.copy(file, extensions)
    return bindir
