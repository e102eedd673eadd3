"""./pgrx-install.sh and its demo, as an ordinary user.

The build is replaced by the bundle under test; tests/release runs the script with a real one.
"""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from harness import REPO, locations, programs, servers


def write_script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


class Installer:
    """A copy of the scripts, and a server whose directories the user may not write to."""

    def __init__(self):
        self.home = locations.scratch_directory("installer")
        self.bindir = servers.copy_server(self.home / "server")
        self.server_directories = [
            servers.pg_config_value(self.bindir, "--pkglibdir"),
            servers.pg_config_value(self.bindir, "--sharedir") + "/extension",
        ]
        files = ["scripts", "pgrx-install.sh", "examples/tour.sql", "examples/tour.psqlrc"]
        programs.run("cp", "-r", "--parents", *files, self.home, cwd=REPO)
        for name in ["bin", "target", "tmp"]:
            (self.home / name).mkdir()
        bundle = shutil.copy(locations.bundle(), self.home / "target")
        write_script(self.home / "scripts/build-tools.sh", 'echo "$1"')
        write_script(self.home / "scripts/build.sh", f"echo {bundle}")
        write_script(self.home / "bin/sudo", "exit 1")
        if programs.SERVER_USER:
            programs.run("chown", "-Rh", programs.SERVER_USER, self.home)
        programs.run("chmod", "a-w", *self.server_directories)

    def allow_writing(self):
        programs.run("chmod", "u+w", *self.server_directories)

    def run(self, *arguments, input="", env=None):
        command = programs.as_server_user(
            "./pgrx-install.sh", "--pg-config", self.bindir / "pg_config", *arguments
        )
        own_files = {
            "PATH": f"{self.home}/bin:{os.environ['PATH']}",
            "TMPDIR": f"{self.home}/tmp",
            "CARGO_TARGET_DIR": f"{self.home}/target",
        }
        env = own_files | (env or {})
        return programs.run(*command, cwd=self.home, env=env, input=input, check=False)

    def leftovers(self):
        """Temporary files, and processes that run one of their programs."""
        temporary = self.home / "tmp"
        running = programs.run("find", "/proc", "-maxdepth", "2", "-name", "exe", "-lname",
                               f"{temporary}/*", check=False)  # fmt: skip
        return [*temporary.iterdir(), *running.stdout.split()]


@pytest.fixture
def installer():
    installer = Installer()
    yield installer
    installer.allow_writing()
    shutil.rmtree(installer.home)


def test_help_names_every_option():
    printed = programs.run(REPO / "pgrx-install.sh", "--help").stdout
    assert {"--pg-config", "--demo", "--shell", "--package"} <= set(
        re.findall(r"--[\w-]+", printed)
    )


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--frobnicate"], "unknown argument: --frobnicate"),
        (["--shell"], "--shell goes with --demo"),
        (["--demo", "--package"], "not both"),
        (["--pg-config"], "--pg-config needs a path"),
    ],
)
def test_wrong_arguments_are_named(installer, arguments, complaint):
    result = installer.run(*arguments)
    assert result.returncode == 2
    assert complaint in result.stderr


@pytest.mark.parametrize(
    ("script", "complaint"),
    [
        (None, "cannot run"),
        ("echo hello", "is not PostgreSQL's pg_config"),
        ("echo PostgreSQL 14.9", "is PostgreSQL 14; Ambit supports 15 16 17 18"),
    ],
)
def test_unusable_pg_config_is_refused_before_building(tmp_path, script, complaint):
    pg_config = tmp_path / "pg_config"
    if script:
        write_script(pg_config, script)
    result = programs.run(REPO / "pgrx-install.sh", "--pg-config", pg_config, check=False)
    assert result.returncode == 1
    assert complaint in result.stderr


def test_installs_where_the_user_may_write(installer):
    installer.allow_writing()
    result = installer.run()
    assert result.returncode == 0, result.stderr
    assert servers.has_ambit(installer.bindir)


def test_installs_through_sudo(installer):
    directories = shlex.join(installer.server_directories)
    write_script(installer.home / "bin/sudo", f'chmod u+w {directories} && exec "$@"')
    result = installer.run()
    assert result.returncode == 0, result.stderr
    assert servers.has_ambit(installer.bindir)


def test_without_sudo_it_prints_a_command_that_installs(installer):
    result = installer.run()
    assert result.returncode == 1
    assert not servers.has_ambit(installer.bindir)

    installer.allow_writing()
    programs.run("sh", "-c", result.stderr.split("run this as root:\n")[1], cwd=Path("/"))
    assert servers.has_ambit(installer.bindir)


def test_demo_shows_who_sees_what_and_four_refusals(installer):
    result = installer.run("--demo")
    assert result.returncode == 0, result.stdout + result.stderr

    assert re.search(r"count \n-+\n +0\n", result.stdout)
    seen = {}
    for agent, body in re.findall(r"^ (alice|bob|planner) +\|.*\| (.*)$", result.stdout, re.M):
        seen.setdefault(agent, set()).add(body)
    shared = {"Water boils at 100 C", "Book the offsite for May"}
    assert seen == {
        "alice": shared | {"Acme plans to buy Globex"},
        "bob": shared | {"Globex is not for sale"},
        "planner": shared,
    }

    write, statement, grant, removal = result.stdout.split("ERROR:")[1:]
    assert '"out_of_scope"' in write
    assert '"confined"' in statement
    assert '"grantor_ceiling"' in grant
    assert '"last_admin"' in removal
    assert not servers.has_ambit(installer.bindir)
    assert installer.leftovers() == []


def test_demo_shell_offers_the_keys_and_ignores_the_users_own_server(installer, cluster, database):
    typed = """
        BEGIN;
        SELECT ambit.login(:'alice');
        SELECT format('%s as %s sees %s', ambit.agent_name(), session_user, count(*)) FROM memories;
    """
    result = installer.run("--demo", "--shell", input=typed, env=cluster.environment(database))
    assert "alice as app sees 3" in result.stdout, result.stdout + result.stderr
    with cluster.connect(database) as own:
        assert own.value("SELECT to_regclass('memories')") is None
    assert installer.leftovers() == []


def test_demo_that_fails_says_so_and_cleans_up(installer):
    (installer.home / "examples/tour.sql").write_text("\\set ON_ERROR_STOP on\nSELECT 1 / 0;\n")
    result = installer.run("--demo")
    assert result.returncode != 0
    assert "division by zero" in result.stdout
    assert installer.leftovers() == []
