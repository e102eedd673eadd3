"""An agent sees its own row in a membership table, and can remove it, whatever its role gives."""

import pytest

from harness.attempts import Actor
from sync.synced_teams import OWNER, RIVAL, TEAM_NAMES, Teams, add, remove, set_role

ROWS = "SELECT team_id, user_id FROM members ORDER BY 1, 2"


@pytest.fixture
def teams(op, app):
    teams = Teams(op, app)
    op.run(f"{add(5, 'invited')}; {add(5, 'invited', team=2)}; {add(6, 'invited')}")
    return teams


@pytest.mark.parametrize("role", ["invited", "banned"])
@pytest.mark.parametrize(("on_denied", "update"), [("skip", 0), ("error", "out_of_scope")])
def test_it_reads_and_removes_that_row_and_gets_nothing_else(op, app, role, on_denied, update):
    teams = Teams(op, app, on_denied)
    op.run(f"{add(5, role)}; {add(6, role)}")
    teams.user(5).expect(
        {
            ROWS: [(1, 5)],
            TEAM_NAMES: [],
            f"{remove(5)} AND team_id = 1 RETURNING role": [role],
            remove(6): 0,
            set_role(5, "owner"): update,
        }
    )


def test_a_key_a_lens_and_a_deleted_scope_narrow_that_too(op, teams):
    teams.user(5, floor=["teams/2"]).expect({ROWS: [(2, 5)]})
    teams.user(5, verbs=["memory:write"]).expect({ROWS: []})
    teams.user(5, verbs=["memory:read"]).expect({ROWS: [(1, 5), (2, 5)], remove(5): 0})
    op.run(add(1, "owner", team=2))
    lens = """SELECT ambit.set_lens('[["teams/2"]]')"""
    teams.user(OWNER).expect({f"{lens}; SELECT DISTINCT team_id FROM members": [2]})
    op.run("SELECT ambit.delete_scope('teams/2')")
    teams.user(5).expect({ROWS: [(1, 5)]})


def test_the_tables_capability_is_still_needed(op, teams):
    op.run("""
        SELECT ambit.use_preset('rekall');
        SELECT ambit.protect('members', scope_path => 'teams/{team_id}', resource => 'hives');
    """)
    teams.user(5).expect({ROWS: []})


def test_a_namesake_is_not_that_member(op, app, make_agent, teams):
    op.run("""
        CREATE TABLE guests AS SELECT 1 AS team_id, 'zoe' AS name, 'invited' AS role;
        SELECT ambit.protect('guests', scope_path => 'teams/{team_id}');
        SELECT ambit.sync_grants('guests', '{name}', 'teams/{team_id}', NULL::text,
                                 'role', '{"in": 4}');
    """)
    teams.user(RIVAL).do("SELECT ambit.create_scope('den'); SELECT ambit.create_bot('zoe', 'den')")
    bot = op.value("SELECT ambit.create_key('zoe')")
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    for namesake in (bot, make_agent("zoe")):
        Actor(app, namesake).expect({"TABLE guests": [], "DELETE FROM guests": 0})


@pytest.mark.optimized
def test_a_large_table_is_still_read_by_its_indexes(op, teams):
    op.run("""
        INSERT INTO teams SELECT generate_series(3, 2000);
        INSERT INTO members SELECT id, 9, 'invited' FROM teams, generate_series(1, 5) WHERE id > 2;
        ANALYZE;
    """)
    op.run(add(2, "invited", team=2))
    member = teams.user(2)
    plan = "\n".join(member.do(f"EXPLAIN {ROWS}"))
    assert "BitmapOr" in plan and "Seq Scan" not in plan, plan
    assert member.do(ROWS) == [(1, 1), (1, 2), (1, 3), (1, 5), (1, 6), (2, 2)]
