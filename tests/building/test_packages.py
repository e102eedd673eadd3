"""The tarball and the .deb, installed outside the checkout into a server that lacks Ambit."""

from pathlib import Path

import pytest

from harness import REPO, locations, programs, servers
from harness.manual import assert_readme_example_runs


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    output = tmp_path_factory.mktemp("packages")
    script, quickly = REPO / "scripts/package.sh", {"DPKG_DEB_COMPRESSOR_LEVEL": "1"}
    printed = programs.run(script, locations.bundle(), output, env=quickly).stdout
    return {path.suffix: path for path in map(Path, printed.splitlines())}


@pytest.fixture
def root():
    return locations.scratch_directory("root")


@pytest.fixture
def bindir(root):
    bindir = servers.copy_server(root)
    assert not servers.has_ambit(bindir)
    return bindir


@pytest.fixture
def install_script(packages, tmp_path):
    programs.run("tar", "-xzf", packages[".gz"], cwd=tmp_path)
    (script,) = tmp_path.glob("ambit-*/install.sh")
    return script


def test_tarball_installs_a_working_extension(install_script, bindir):
    programs.run("./install.sh", "--pg-config", bindir / "pg_config", cwd=install_script.parent)
    assert_readme_example_runs(bindir)


def test_tarball_refuses_a_server_of_another_version(install_script, bindir):
    (install_script.parent / "PG_VERSION").write_text("14\n")
    result = programs.run(install_script, "--pg-config", bindir / "pg_config", check=False)
    assert result.returncode == 1
    assert "this build is for PostgreSQL 14" in result.stderr
    assert not servers.has_ambit(bindir)


def test_deb_installs_a_working_extension_and_removes_it(packages, root, bindir):
    major = servers.major_version(bindir)
    assert f"postgresql-{major}," in programs.run("dpkg-deb", "-f", packages[".deb"]).stdout

    # The copy becomes dpkg's root, with its directories where Debian has them.
    for debian_path, option in [
        (f"usr/lib/postgresql/{major}/lib", "--pkglibdir"),
        (f"usr/share/postgresql/{major}", "--sharedir"),
    ]:
        if not (link := root / debian_path).exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(servers.pg_config_value(bindir, option))
    (root / "var/lib/dpkg/updates").mkdir(parents=True)
    (root / "var/lib/dpkg/status").touch()
    dpkg = ["dpkg", f"--root={root}", f"--log={root}/dpkg.log", "--force-depends,not-root"]

    programs.run(*dpkg, "--install", packages[".deb"])
    assert_readme_example_runs(bindir)
    programs.run(*dpkg, "--remove", f"postgresql-{major}-ambit")
    assert not servers.has_ambit(bindir)
