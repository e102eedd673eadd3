"""ALTER EXTENSION ambit UPDATE, from each release to the build under test."""

import psycopg
import pytest

from harness import locations
from upgrade import releases
from upgrade.databases import snapshots

UPDATE = "ALTER EXTENSION ambit UPDATE"


def test_update_keeps_every_row_and_answer_and_equals_a_fresh_install(old, release):
    assert f"version {release}" in snapshots.catalogue(old.cluster)
    releases.install(locations.bundle(), old.cluster)
    old.cluster.psql(UPDATE)
    old.assert_survived_in(old.cluster)


def test_a_connection_that_still_has_the_old_library_cannot_update(old):
    """It would give the tables their old policies again, under the new version's number."""
    catalogue = snapshots.catalogue(old.cluster)
    with old.cluster.connect() as op:
        op.run("SELECT ambit.agent_id()")
        releases.install(locations.bundle(), old.cluster)
        with pytest.raises(psycopg.Error):
            op.run(UPDATE)
    assert snapshots.catalogue(old.cluster) == catalogue
    old.cluster.psql(UPDATE)
    old.assert_survived_in(old.cluster)
