"""Starting, changing and ending `sync_grants`, and what migrations and dumps do to it."""

import pytest

from harness import refused, unique_name
from harness.attempts import Actor
from harness.findings import damage
from sync.synced_teams import (
    AT_FIRST,
    MEMBER,
    OWNER,
    VIEWER,
    Teams,
    add,
    modes_on,
    remove,
    set_role,
)

REVOKE = "SELECT ambit.revoke_access('user:3', 'teams/1')"


@pytest.fixture
def teams(op, app):
    return Teams(op, app)


def test_syncing_again_replaces_the_modes(op, teams):
    teams.sync()
    teams.sync(modes='{"owner": "rwx", "member": "r--"}')
    assert teams.modes() == {1: "rwx", 2: "r--"}
    op.run(remove(2))
    assert teams.modes() == {1: "rwx"}


def test_syncing_again_to_another_scope_takes_the_grants_along(teams):
    teams.sync(scope="clubs/{team_id}")
    assert (teams.modes(), teams.modes("clubs/1")) == ({}, AT_FIRST)


def test_unsync_leaves_ordinary_grants(op, teams):
    op.run("SELECT ambit.unsync_grants('members'); SELECT ambit.unsync_grants('members')")
    op.run(remove(2))
    assert teams.modes() == AT_FIRST
    teams.user(VIEWER).expect({remove(3): 0})
    teams.user(OWNER).expect({REVOKE: "allowed"})
    assert teams.sync_findings() == []


def test_protection_can_come_and_go(op, teams):
    op.run("SELECT ambit.unprotect('members')")
    teams.user(MEMBER).expect({set_role(2, "owner"): "grantor_ceiling"})
    op.run("SELECT ambit.protect('members', via => 'team_id')")
    teams.user(VIEWER).expect({remove(2): 0, remove(3): 1})
    assert teams.sync_findings() == []


def test_renames_are_followed(op, teams):
    op.run("""
        ALTER TABLE members DROP note;
        ALTER TABLE members RENAME role TO "Rank";
        ALTER TABLE members RENAME user_id TO who;
        ALTER TABLE members RENAME team_id TO club;
        ALTER TABLE members RENAME TO people;
    """)
    teams.user(OWNER).do("INSERT INTO people VALUES (1, 5, 'member')")
    teams.user(MEMBER).do("DELETE FROM people WHERE who = 2")
    assert teams.modes() == {1: "rwx", 3: "r--", 5: "rw-"}
    with refused("forbidden") as refusal:
        op.run(REVOKE)
    assert "people" in refusal.message


def test_dropping_a_column_stops_writes_until_the_table_is_synced_again(op, teams):
    with refused(None, "2BP01"):
        op.run("ALTER TABLE members DROP role")
    op.run("ALTER TABLE members DROP role CASCADE")
    assert [table for table, _ in teams.sync_findings()] == ["public.members"]
    with refused("invalid_argument") as refusal:
        op.run(remove(2))
    assert "sync_grants" in refusal.hint
    op.run("SELECT ambit.sync_grants('members', 'user:{user_id}', 'teams/{team_id}', mode => 7)")
    op.run(remove(2))
    assert teams.modes() == {1: "rwx", 3: "rwx"}


def test_syncing_again_after_a_column_was_dropped_takes_back_the_old_grants(op, teams):
    op.run("ALTER TABLE members DROP role CASCADE")
    op.run("SELECT ambit.sync_grants('members', 'user:{user_id}', 'clubs/{team_id}', mode => 4)")
    assert teams.modes() == {}


def test_a_dropped_table_leaves_ordinary_grants(op, teams):
    op.run("DROP TABLE members")
    teams.user(OWNER).do(REVOKE)
    assert teams.modes() == {1: "rwx", 2: "rw-"}


@pytest.mark.parametrize(
    "fault",
    ["ALTER TABLE members DISABLE TRIGGER _ambit_sync", "DROP TRIGGER _ambit_sync ON members"],
)
def test_check_setup_finds_a_lost_trigger_and_its_fix_catches_up(op, teams, fault):
    damage(op, f"{fault}; {remove(2)}; {add(5, 'viewer')}")
    ((table, fix),) = teams.sync_findings()
    op.run(fix)
    assert (table, teams.sync_findings()) == ("public.members", [])
    assert teams.modes() == {1: "rwx", 3: "r--", 5: "r--"}


@pytest.mark.parametrize("enable", ["TRIGGER ALL", "ALWAYS TRIGGER _ambit_sync"])
def test_rows_removed_while_the_triggers_were_off_are_noticed(op, teams, enable):
    damage(op, "ALTER TABLE members DISABLE TRIGGER ALL")
    op.run(remove(2))
    op.run(f"ALTER TABLE members ENABLE {enable}")
    assert teams.modes() == {1: "rwx", 3: "r--"}


def test_the_replica_role_does_not_skip_it(op, teams):
    op.run(f"SET session_replication_role = replica; {remove(2)}; {add(5, 'viewer')}")
    assert teams.modes() == {1: "rwx", 3: "r--", 5: "r--"}


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE everyone ATTACH PARTITION members DEFAULT",
        "ALTER TABLE members INHERIT others",
        "ALTER TABLE others INHERIT members",
        "CREATE TABLE heirs () INHERITS (members)",
        "CREATE SCHEMA s CREATE TABLE heirs () INHERITS (public.members)",
    ],
)
def test_a_synced_table_cannot_gain_a_parent_or_a_child(op, app, change):
    Teams(op, app, on_denied=None)
    op.run("CREATE TABLE everyone (LIKE members) PARTITION BY LIST (team_id)")
    op.run("CREATE TABLE others (LIKE members)")
    with refused("invalid_argument"):
        op.run(change)


@pytest.mark.parametrize("form", ["plain", "custom", "parallel"])
def test_a_restored_table_is_followed_and_counted_once(
    cluster, database, op, teams, tmp_path, form
):
    op.run("INSERT INTO members VALUES (1, 2, 'member', 'again')")
    keys, copy = {user: teams.key(user) for user in (MEMBER, VIEWER)}, unique_name("restored")
    op.run(f"CREATE DATABASE {copy}")
    try:
        if form == "plain":
            cluster.psql(cluster.run("pg_dump", database=database).stdout, copy)
        else:
            cluster.run("pg_dump", "-Fc", "--file", tmp_path / "dump", database=database)
            jobs = "--jobs=3" if form == "parallel" else "--single-transaction"
            cluster.run("pg_restore", jobs, "--dbname", copy, tmp_path / "dump")
        with cluster.connect(copy) as restored, cluster.connect(copy, "app") as app:
            assert "sync_broken" not in restored.column("SELECT finding FROM ambit.check_setup()")
            Actor(restored).expect({REVOKE: "forbidden"})
            Actor(app, keys[MEMBER]).expect({set_role(2, "owner"): "grantor_ceiling"})
            restored.run("DELETE FROM members WHERE note = 'again'")
            assert modes_on(restored) == AT_FIRST
            for user, key in keys.items():
                Actor(app, key).do(remove(user))
            assert modes_on(restored) == {1: "rwx"}
    finally:
        op.run(f"DROP DATABASE {copy} WITH (FORCE)")


def test_only_operators_start_and_end_it(app, teams):
    for actor in (Actor(app), teams.user(OWNER), teams.user(9, kind="management")):
        actor.expect_all(
            "forbidden",
            "SELECT ambit.unsync_grants('members')",
            "SELECT ambit.sync_grants('members', 'user:{user_id}', 'teams/{team_id}', mode => 7)",
        )


def test_a_wrong_call_says_what_is_wrong(op, teams):
    op.run("""
        CREATE TABLE parted (LIKE members) PARTITION BY LIST (team_id);
        CREATE VIEW seen AS TABLE members;
        ALTER TABLE members ADD since date;
    """)
    teams.user(OWNER).do("SELECT ambit.create_scope('mine')")
    both = "'user:{user_id}', 'teams/{team_id}'"
    for arguments, word in {
        f"'members', {both}": "either mode",
        f"'members', {both}, 7, 'role', '{{}}'": "either mode",
        f"'members', {both}, role_column => 'role'": "modes",
        f"'members', {both}, role_column => 'rank', modes => '{{}}'": "rank",
        f"'members', {both}, role_column => 'role', modes => '[7]'": '{"owner"',
        f"""'members', {both}, role_column => 'role', modes => '{{"a": "all"}}'""": "modes.a",
        f"'members', {both}, 8": "mode",
        "'members', 'user_id', 'teams/{team_id}', 7": "user:{user_id}",
        "'members', 'user:{uid}', 'teams/{team_id}', 7": "uid",
        "'members', 'user:{since}', 'teams/{team_id}', 7": "since",
        "'members', 'user:{user_id}', '{team_id}', 7": "{",
        "'members', 'user:{user_id}', 'mine/{team_id}', 7": "an agent made",
        f"'parted', {both}, 7": "plain table",
        f"'seen', {both}, 7": "table",
    }.items():
        outcome = Actor(op).tries(f"SELECT ambit.sync_grants({arguments})")
        assert outcome in ("invalid_argument", "not_found"), arguments
        assert word in outcome.text, arguments
    assert teams.modes() == AT_FIRST
