"""pg_upgrade from the oldest supported PostgreSQL to the newest."""

from pathlib import Path

from harness import REPO, locations, programs, servers
from upgrade.databases.comparison import BeforeUpgrade


def script_output(name, argument):
    return Path(programs.run(REPO / "scripts" / name, str(argument)).stdout.strip())


def server_with_ambit(major):
    bundle = script_output("build.sh", script_output("testing/find-server.sh", major))
    # Both servers are fetched so that they are of one age: pg_upgrade from a newer minor release
    # can fail without any extension, as 15.20 to 18.6 does on the column option pg_attver.
    pg_config = script_output("testing/fetch-server.sh", major)
    return servers.copy_server(locations.scratch_directory("server"), bundle, pg_config)


def pg_upgrade(old, new):
    clusters = [f"--old-bindir={old.bindir}", f"--old-datadir={old.data}", "-D", new.data]
    try:
        new.run_as_server("pg_upgrade", *clusters, "--username=postgres", "--no-sync")
    except RuntimeError as error:
        # The cause is only in these logs, which go with the cluster.
        for log in new.data.glob("pg_upgrade_output.d/*/log/pg_upgrade_dump_*.log"):
            error.add_note(log.read_text()[-2000:])
        raise


def test_pg_upgrade_from_15_to_18_keeps_everything(make_cluster):
    old = make_cluster(bindir=server_with_ambit(15))
    before = BeforeUpgrade(old)
    old.stop()

    new = make_cluster(bindir=server_with_ambit(18))
    new.stop()
    pg_upgrade(old, new)
    new.start()

    with new.connect() as op:
        assert op.value("SHOW server_version").startswith("18.")
    before.assert_survived_in(new)
