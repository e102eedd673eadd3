"""examples/saas: a schema is protected as it is, and a team's life is plain DML."""

import time

import jwt
import pytest

from harness import EXAMPLES, refused
from harness.attempts import Actor
from harness.findings import FIXES

EXAMPLE = EXAMPLES / "saas"
SECRET = "a secret that is long enough for HS256"
SHAPE = """
    SELECT c.relname, c.relfilenode,
           ARRAY(SELECT (attname, atttypid, attnotnull, pg_get_expr(adbin, adrelid))::text
                 FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
                 WHERE attrelid = c.oid ORDER BY attnum),
           ARRAY(SELECT conname || pg_get_constraintdef(oid) FROM pg_constraint
                 WHERE conrelid = c.oid ORDER BY conname)
    FROM pg_class c WHERE relnamespace = 'public'::regnamespace AND relkind = 'r' ORDER BY 1
"""
TEAMS = 'SELECT name FROM "Team" ORDER BY id'
COMMENTS = 'SELECT body FROM "Comment" ORDER BY id'
SIGN_UP = """INSERT INTO "Team" (name) VALUES ('Initech') RETURNING id"""


@pytest.fixture
def run(cluster, database):
    return lambda name: cluster.psql((EXAMPLE / name).read_text(), database)


@pytest.fixture
def user(run, op, app):
    """`user("alice")` logs in with a token, as after a sign-in at an identity provider."""
    run("schema.sql")
    run("protect.sql")
    op.run("SELECT ambit.add_issuer('web', secret => %s, auto_create => true)", SECRET)
    expiry = int(time.time()) + 600
    return lambda name: Actor(app, jwt.encode({"sub": name, "exp": expiry}, SECRET))


def test_no_table_changes_and_only_the_shared_ones_stay_open(run, op):
    run("schema.sql")
    before = op.rows(SHAPE)
    run("protect.sql")
    assert op.rows(SHAPE) == before
    assert op.column("""
        SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace
        AND relkind = 'r' AND NOT relforcerowsecurity ORDER BY 1
    """) == ["Plan", "Priority", "User"]
    assert op.rows("SELECT * FROM ambit.check_setup() WHERE severity = 'error'") == []


def test_every_fix_of_check_setup_runs(user, op):
    """The example has no findings of its own, so it gets a key that spans teams."""
    op.run('ALTER TABLE "Project" ADD UNIQUE (name)')
    found = op.column(FIXES)
    assert found
    for fix in found:
        op.run(fix)
    assert op.column(FIXES) == []


def test_the_tour(user, run):
    printed = [line.strip() for line in run("tour.sql").splitlines()]
    results = [printed[at + 1] for at, line in enumerate(printed) if line.startswith("---")]
    assert results == ["Reports, Rocket", "Rocket", "Globex"]


def test_a_member_reads_its_team_and_what_is_shared(user, app):
    user("carol").expect(
        {
            TEAMS: ["Acme"],
            'SELECT "userId" FROM "Membership" ORDER BY 1': ["alice", "bob", "carol"],
            'SELECT name FROM "Project"': ["Rocket"],
            'SELECT name FROM "Board"': ["Launch"],
            'SELECT title, name FROM "Card" JOIN "Priority" p ON p.id = "priorityId"': [
                ("Buy fuel", "High")
            ],
            COMMENTS: ["Ordered"],
            'SELECT name FROM "Template" ORDER BY id': ["Kanban", "Countdown"],
            'SELECT name FROM "Event"': ["Acme joined"],
            'SELECT email FROM "User"': "42501",
        }
    )
    Actor(app).expect({TEAMS: [], COMMENTS: [], SIGN_UP: "forbidden"})


def test_each_role_writes_what_its_mode_allows(user):
    add = """INSERT INTO "Comment" ("cardId", body) VALUES (1, 'New')"""
    edit, delete = """UPDATE "Comment" SET body = 'Edited'""", 'DELETE FROM "Comment"'
    user("carol").expect({add: "out_of_scope", edit: 0, delete: 0})
    user("bob").expect({add: 1, edit: 1, delete: 0, 'DELETE FROM "Team"': 0})
    user("alice").expect({add: 1, edit: 1, delete: 1})


def test_an_owner_writes_nothing_outside_its_team(user):
    alice = user("alice")
    alice.expect_all(
        "out_of_scope",
        """INSERT INTO "Project" VALUES ('spy', 2, 'Spy')""",
        """INSERT INTO "Comment" ("cardId", body) VALUES (2, 'Hello')""",
        """INSERT INTO "Membership" VALUES (2, 'alice', 'OWNER')""",
        """INSERT INTO "Template" (name) VALUES ('For all')""",
        'UPDATE "Card" SET "boardId" = 2',
        'UPDATE "Project" SET "teamId" = 2',
        'UPDATE "Template" SET "teamId" = NULL',
    )
    alice.expect_all(0, 'DELETE FROM "Team" WHERE id = 2', 'DELETE FROM "Template" WHERE id = 1')
    alice.expect_all(
        "42501", """INSERT INTO "Team" VALUES (3, 'Ahead')""", 'UPDATE "Plan" SET seats = 1000'
    )


def test_a_new_user_signs_up_and_fills_a_project_in_one_statement(user, op):
    op.run("""INSERT INTO "User" VALUES ('erin', 'Erin')""")
    erin = user("erin")
    [team] = erin.do(SIGN_UP)
    erin.do("""INSERT INTO "Membership" VALUES (%s, 'erin', 'OWNER')""", team)
    erin.do(f"""
        WITH p AS (INSERT INTO "Project" VALUES ('new', {team}, 'New') RETURNING id),
             b AS (INSERT INTO "Board" ("projectId", name) SELECT id, 'B' FROM p RETURNING id),
             c AS (INSERT INTO "Card" ("boardId", title) SELECT id, 'C' FROM b RETURNING id)
        INSERT INTO "Comment" ("cardId", body) SELECT id, 'First' FROM c
    """)
    erin.expect({TEAMS: ["Initech"], COMMENTS: ["First"]})
    user("alice").expect({TEAMS: ["Acme"], COMMENTS: ["Ordered"]})


def test_an_owner_invites_promotes_and_removes(user):
    alice, dave = user("alice"), user("dave")
    alice.do("""INSERT INTO "Membership" VALUES (1, 'dave', 'INVITED')""")
    dave.expect({TEAMS: ["Globex"]})
    alice.do("""UPDATE "Membership" SET role = 'VIEWER' WHERE "userId" = 'dave'""")
    dave.expect({TEAMS: ["Acme", "Globex"], COMMENTS: ["Ordered", "Too dear"]})
    assert alice.do("""DELETE FROM "Membership" WHERE "userId" = 'dave'""") == 1
    dave.expect({TEAMS: ["Globex"], COMMENTS: ["Too dear"]})


def test_a_member_neither_promotes_itself_nor_manages_others(user):
    user("bob").expect(
        {
            """UPDATE "Membership" SET role = 'OWNER' WHERE "userId" = 'bob'""": "grantor_ceiling",
            """UPDATE "Membership" SET role = 'VIEWER' WHERE "userId" = 'alice'""": "forbidden",
            """INSERT INTO "Membership" VALUES (1, 'dave', 'VIEWER')""": "forbidden",
            """DELETE FROM "Membership" WHERE "userId" = 'carol'""": 0,
        }
    )
    user("alice").expect({"SELECT ambit.revoke_access('bob', 'Team/1')": "forbidden"})


def test_anybody_leaves_but_the_last_owner(user):
    leave = 'DELETE FROM "Membership" WHERE "userId" = ambit.agent_name()'
    alice, carol = user("alice"), user("carol")
    assert carol.do(leave) == 1
    carol.expect({TEAMS: [], COMMENTS: []})
    with refused("last_admin"):
        alice.do(leave)
    alice.do("""UPDATE "Membership" SET role = 'OWNER' WHERE "userId" = 'bob'""")
    assert alice.do(leave) == 1
    alice.expect({TEAMS: []})


def test_deleting_a_team_takes_its_rows_and_closes_what_outlives_it(user, op):
    alice = user("alice")
    assert alice.do('DELETE FROM "Team"') == 1
    assert op.column(COMMENTS) == ["Too dear"]
    assert op.value('SELECT count(*) FROM "Event" WHERE "teamId" = 1') == 1
    assert op.value("SELECT ambit.scope_id('Team/1')") is None
    for name in ["alice", "bob"]:
        user(name).expect({TEAMS: [], 'SELECT name FROM "Event"': [], SIGN_UP: "allowed"})
