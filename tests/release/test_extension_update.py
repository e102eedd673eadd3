"""ALTER EXTENSION ambit UPDATE, from an earlier build to a later one."""

import re
import tomllib
from pathlib import Path

import pytest

from harness import locations, servers
from upgrade import releases
from upgrade.databases.comparison import BeforeUpgrade

SCRATCH_VERSION = "999.0.0"
SCRATCH_CHANGES = [
    "CREATE TABLE ambit.scratch (n integer);",
    "SELECT pg_catalog.pg_extension_config_dump('ambit.scratch', '');",
    "GRANT SELECT ON ambit.scratch TO PUBLIC;",
    "CREATE FUNCTION ambit.scratch_answer() RETURNS integer LANGUAGE sql RETURN 42;",
]


def check_update(earlier, later, replacement_script=None):
    with releases.cluster_with(earlier) as cluster:
        before = BeforeUpgrade(cluster)
        releases.install(later, cluster)
        if replacement_script is not None:
            sharedir = Path(servers.pg_config_value(cluster.bindir, "--sharedir"))
            (script,) = sharedir.glob(f"extension/ambit--*--{SCRATCH_VERSION}.sql")
            script.write_text("\n".join(replacement_script))
        cluster.psql("ALTER EXTENSION ambit UPDATE")
        before.assert_survived_in(cluster)


def test_update_from_the_earlier_commit(upgrade_from):
    check_update(releases.bundle_of(upgrade_from), locations.bundle())


@pytest.fixture(scope="module")
def scratch_update(clone):
    """Builds of the last commit, and of a made-up next version with its upgrade script."""
    checkout = clone()
    earlier = checkout.build()

    manifest = checkout.path / "Cargo.toml"
    version = tomllib.loads(manifest.read_text())["package"]["version"]
    manifest.write_text(
        re.sub(
            r"(?m)^version = .*", f'version = "{SCRATCH_VERSION}"', manifest.read_text(), count=1
        )
    )
    changes = "\n".join(SCRATCH_CHANGES)
    with (checkout.path / "sql/privileges.sql").open("a") as last_of_install_script:
        last_of_install_script.write(changes)
    (checkout.path / f"sql/ambit--{version}--{SCRATCH_VERSION}.sql").write_text(changes)
    return earlier, checkout.build()


def test_update_to_a_scratch_version(scratch_update):
    check_update(*scratch_update)


@pytest.mark.parametrize("forgotten", SCRATCH_CHANGES[1:])
def test_a_script_that_forgets_a_change_is_caught(scratch_update, forgotten):
    with pytest.raises(AssertionError, match=r"only in a fresh install:\n.*scratch"):
        check_update(*scratch_update, [line for line in SCRATCH_CHANGES if line != forgotten])


def test_a_script_that_changes_data_is_caught(scratch_update):
    careless = [*SCRATCH_CHANGES, "UPDATE public.notes SET body = upper(body);"]
    with pytest.raises(AssertionError, match="the rows of notes changed"):
        check_update(*scratch_update, careless)
