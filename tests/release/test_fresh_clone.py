"""./pgrx-install.sh, with a real build, in a clone of the last commit."""

import os
import shutil
from pathlib import Path

import pytest

from harness import locations, servers
from harness.manual import assert_readme_example_runs


@pytest.fixture(scope="module")
def checkout(clone):
    return clone()


@pytest.fixture(scope="module")
def bindir():
    return servers.copy_server(locations.scratch_directory("server"))


@pytest.fixture(scope="module")
def users_pgrx_home():
    return locations.scratch_directory("pgrx-home")


@pytest.fixture(scope="module")
def install(checkout, bindir, users_pgrx_home):
    """Runs the script again, after a first run that installed Ambit. cargo-pgrx would fail."""
    unusable = locations.scratch_directory("bin")
    (unusable / "cargo-pgrx").symlink_to(shutil.which("false"))

    def run(*arguments):
        command = ["./pgrx-install.sh", "--pg-config", bindir / "pg_config", *arguments]
        path = f"{unusable}:{os.environ['PATH']}"
        return checkout.run(*command, PGRX_HOME=str(users_pgrx_home), PATH=path)

    assert not servers.has_ambit(bindir)
    progress = run().stderr
    assert "Compiling ambit" in progress
    assert "cargo-pgrx" not in progress
    return run


@pytest.mark.usefixtures("install")
def test_readme_example_runs(checkout, bindir):
    assert_readme_example_runs(bindir, checkout.path)


@pytest.mark.usefixtures("install")
def test_neither_the_checkout_nor_the_users_pgrx_home_changes(checkout, users_pgrx_home):
    assert checkout.run("git", "status", "--porcelain").stdout == ""
    assert list(users_pgrx_home.iterdir()) == []


def test_second_run_compiles_nothing(install):
    assert "Compiling" not in install().stderr


def test_demo_runs_to_its_last_step(install):
    assert '"last_admin"' in install("--demo").stdout


def test_package_prints_the_files_it_made(install):
    made = [Path(line) for line in install("--package").stdout.splitlines()]
    assert [path.suffix for path in made if path.is_file()] == [".gz", ".deb"]
