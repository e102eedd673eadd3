"""`cargo pgrx install` and `cargo pgrx package` give the same extension as scripts/build.sh."""

import os
import shutil
import tomllib
from pathlib import Path

import pytest

from harness import REPO, Cluster, locations, programs, servers
from upgrade.databases import snapshots, workload


def path_with_cargo_pgrx():
    """A PATH that has cargo-pgrx at the version of the pgrx crate, which it must match exactly."""
    version = tomllib.loads((REPO / "Cargo.toml").read_text())["dependencies"]["pgrx"].lstrip("=")
    # Another version belongs to the user's other projects, so this one goes under target/.
    tools = Path(os.environ.get("CARGO_TARGET_DIR", REPO / "target")).resolve() / "tools"
    path = f"{tools}/bin:{os.environ['PATH']}"
    found = shutil.which("cargo-pgrx", path=path)
    if not found or programs.run(found, "pgrx", "--version").stdout.split()[-1] != version:
        programs.run(REPO / "scripts/system-packages.sh", "pkg-config", "libssl-dev")
        programs.run("cargo", "install", "--locked", f"--root={tools}", f"cargo-pgrx@{version}")
    return path


def new_server(bundle=None):
    """The root of a new copy of the server, and its bin directory."""
    root = locations.scratch_directory("server")
    return root, servers.copy_server(root, bundle)


@pytest.fixture(scope="module")
def checkout(clone):
    return clone()


@pytest.fixture(scope="module")
def ours(checkout):
    """A server with the scripts' build."""
    return new_server(checkout.build())[1]


@pytest.fixture(scope="module")
def built_by_cargo_pgrx(checkout):
    """A server that `install` has written to, and one with the files that `package` made."""
    root, installed = new_server()
    pg_config = installed / "pg_config"
    env = {"PATH": path_with_cargo_pgrx(), "PGRX_HOME": str(locations.scratch_directory("pgrx"))}

    def cargo_pgrx(*arguments):
        checkout.run("cargo", "pgrx", *arguments, **env)

    package = locations.scratch_directory("package")
    cargo_pgrx("init", f"--pg{servers.major_version(installed)}", pg_config)
    cargo_pgrx("package", "--pg-config", pg_config, "--out-dir", package)
    assert not servers.has_ambit(installed)
    cargo_pgrx("install", "--release", "--pg-config", pg_config)

    other_root, packaged = new_server()
    shutil.copytree(package / root.relative_to("/"), other_root, dirs_exist_ok=True)
    return {"install": installed, "package": packaged}


@pytest.fixture(params=["install", "package"])
def theirs(request, built_by_cargo_pgrx):
    return built_by_cargo_pgrx[request.param]


def extension_files(bindir):
    sharedir = Path(servers.pg_config_value(bindir, "--sharedir"))
    return {file.name: file.read_text() for file in sharedir.glob("extension/ambit*")}


def exported_symbols(bindir):
    (library,) = Path(servers.pg_config_value(bindir, "--pkglibdir")).glob("ambit*")
    listed = programs.run("nm", "--dynamic", "--defined-only", library).stdout
    return {(library.name, line.split()[-1]) for line in listed.splitlines()}


def test_the_control_file_and_the_upgrade_scripts_are_the_same(ours, theirs):
    expected, found = extension_files(ours), extension_files(theirs)
    assert found.keys() == expected.keys()
    # The install scripts differ in the comments between their parts.
    verbatim = [name for name in expected if name.count("--") != 1]
    assert "ambit.control" in verbatim
    assert any(name.count("--") == 2 for name in verbatim)
    assert [name for name in verbatim if found[name] != expected[name]] == []


def test_the_library_exports_the_same_symbols(ours, theirs):
    assert ("ambit.so", "Pg_magic_func") in exported_symbols(ours)
    assert exported_symbols(theirs) == exported_symbols(ours)


def test_the_catalogue_and_the_answers_are_the_same(ours, theirs):
    with Cluster(bindir=ours) as expected, Cluster(bindir=theirs) as found:
        answers = workload.answers(expected, workload.fill(expected))
        assert workload.answers(found, workload.fill(found)) == answers
        assert snapshots.catalogue(found) == snapshots.catalogue(expected)
