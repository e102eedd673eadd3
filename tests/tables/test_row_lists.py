"""A row's owner, readers, writers and policy."""

import pytest

from harness import in_time, refused
from harness.attempts import assert_outcomes, attempt, perform
from harness.tokens import claims_of

NAMES = ["owner", "reader", "writer", "team_reader", "team_writer", "stranger"]
# For each policy, who may read and who may update. Only the owner deletes.
ALLOWED = {
    "owner-only": ({"owner"}, {"owner"}),
    "public": (set(NAMES), {"owner", "writer"}),
    "shared": ({"owner", "reader"}, {"owner", "writer"}),
    "team": ({"owner", "reader", "team_reader"}, {"owner", "writer", "team_writer"}),
}
READ = "SELECT id FROM docs ORDER BY id"


@pytest.fixture
def agents(make_agent):
    return {name: make_agent(name) for name in NAMES}


def create_docs(op, principal="text", options=""):
    op.run(f"""
        CREATE TABLE docs (id int PRIMARY KEY, owner {principal}, readers {principal}[],
                           writers {principal}[], access_policy text, body text);
        GRANT SELECT, INSERT, UPDATE, DELETE ON docs TO app;
        SELECT ambit.protect('docs', acl => true {options});
    """)


@pytest.fixture
def shared_doc(op, agents):
    create_docs(op)
    op.run("INSERT INTO docs VALUES (1, 'owner', '{reader,writer}', '{writer}', 'shared')")


@pytest.mark.parametrize("principal", ["text", "uuid"])
@pytest.mark.parametrize("on_denied", ["skip", "error"])
def test_every_cell_of_the_table(op, app, agents, on_denied, principal):
    create_docs(op, principal, f", on_denied => '{on_denied}'")
    op.run("SELECT ambit.define_policy('team', '{team_reader}', '{team_writer}')")
    owner, reader, writer = (agents[n].id if principal == "uuid" else n for n in NAMES[:3])
    op.run("INSERT INTO docs VALUES (1, %s, %s, %s)", owner, [reader], [writer])

    for policy, (readers, writers) in ALLOWED.items():
        op.run("UPDATE docs SET access_policy = %s", policy)
        for name in [*NAMES, None]:
            denied = "forbidden" if on_denied == "error" and name in readers else 0
            expected = {
                READ: [1] if name in readers else [],
                "UPDATE docs SET body = 'new'": 1 if name in writers else denied,
                "DELETE FROM docs": 1 if name == "owner" else denied,
                "DELETE FROM docs WHERE id = 2": 0,
            }
            if name is None and on_denied == "error":
                expected = dict.fromkeys(expected, "unauthenticated")
            outcomes = {query: attempt(app, agents.get(name), query) for query in expected}
            assert outcomes == expected, (policy, name)


@pytest.mark.parametrize("principal", ["text", "varchar(40)", "uuid"])
def test_a_missing_owner_and_policy_get_their_defaults(op, app, agents, principal):
    create_docs(op, principal, ", default_policy => 'public'")
    spelled = {n: a.id if principal == "uuid" else n for n, a in agents.items()}
    insert = "INSERT INTO docs (id, owner) VALUES (1, %s) RETURNING owner, access_policy"
    for given, outcome in [
        (None, [(spelled["owner"], "public")]),
        (spelled["owner"], [(spelled["owner"], "public")]),
        (spelled["stranger"], "forbidden"),
    ]:
        assert attempt(app, agents["owner"], insert, given) == outcome
    assert attempt(app, None, insert, spelled["owner"]) == "forbidden"


@pytest.mark.parametrize(("default", "seen"), [("owner-only", []), ("public", [1])])
def test_rows_from_before_protection_follow_the_default_policy(op, app, agents, default, seen):
    create_docs(op)
    op.run("SELECT ambit.unprotect('docs'); INSERT INTO docs VALUES (1, NULL, '{reader}')")
    op.run("SELECT ambit.protect('docs', acl => true, default_policy => %s)", default)
    assert attempt(app, agents["reader"], READ) == seen
    assert attempt(app, agents["reader"], "UPDATE docs SET owner = 'reader'") == 0


def test_who_may_change_the_access_columns(app, agents, make_agent, shared_doc):
    callers = [agents["writer"], agents["owner"], make_agent("root", kind="management")]
    for change, outcomes in {
        "body = 'new', readers = readers, owner = owner": [1, 1, 1],
        "readers = '{writer,stranger}'": ["forbidden", 1, 1],
        "writers = '{writer,stranger}'": ["forbidden", 1, 1],
        "access_policy = 'public'": ["forbidden", 1, 1],
        "access_policy = NULL": ["forbidden", 1, 1],
        "owner = 'writer'": ["forbidden", "forbidden", 1],
        "owner = '*'": ["forbidden", "forbidden", 1],
        "owner = NULL": ["forbidden", "forbidden", 1],
    }.items():
        for statement in [
            "UPDATE docs SET",
            "INSERT INTO docs (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET",
            "MERGE INTO docs USING (SELECT) s ON true WHEN MATCHED THEN UPDATE SET",
        ]:
            query = f"{statement} {change}".replace("= readers", "= docs.readers")
            query = query.replace("= owner", "= docs.owner")
            assert [attempt(app, caller, query) for caller in callers] == outcomes, query


def test_logging_out_inside_a_statement_does_not_slip_past_the_guard(app, agents, shared_doc):
    query = "UPDATE docs SET owner = 'writer', body = ambit.logout()::text"
    assert attempt(app, agents["writer"], query) in ("forbidden", "unauthenticated")


def test_a_token_that_expires_inside_a_statement_does_not_slip_past_the_guard(
    op, app, agents, shared_doc
):
    op.run("INSERT INTO docs VALUES (0, 'writer'); CLUSTER docs USING docs_pkey")

    def update(seconds):
        # A minted token ends on a whole second, up to one early.
        [token] = perform(app, agents["writer"], f"SELECT ambit.mint_token('{seconds + 1} s')")
        # The writer's own row passes the policies first, while the token is still good.
        sleep = f"pg_sleep_until(to_timestamp(id * {claims_of(token)['exp']}.1))"
        outcome = attempt(app, token, f"UPDATE docs SET owner = 'writer', body = {sleep}::text")
        assert outcome != 0, "the token expired before the statement"
        return outcome

    assert in_time(0.3, update) in ("forbidden", "unauthenticated")


@pytest.mark.parametrize("principal", ["text", "uuid"])
def test_lists_name_nested_groups_and_everybody(op, app, agents, principal):
    create_docs(op, principal)
    column = "id" if principal == "uuid" else "name"
    op.run(f"""
        SELECT ambit.create_agent('staff', 'group'), ambit.create_agent('desk', 'group');
        SELECT ambit.add_member('staff', 'desk'), ambit.add_member('desk', 'reader');
        SELECT ambit.define_policy('for-staff', '{{staff}}', '{{staff}}');
        INSERT INTO docs (id, readers, writers, access_policy)
        SELECT n, list, list, policy
        FROM (VALUES (1, 'staff', 'shared'), (2, '*', 'shared'), (3, NULL, 'for-staff'))
                 AS docs (n, grp, policy),
             LATERAL (SELECT array_agg({column}) AS list FROM ambit.agents WHERE name = grp) l;
    """)
    update = "UPDATE docs SET body = '' RETURNING id"
    assert_outcomes(app, agents["reader"], {READ: [1, 2, 3], update: [1, 2, 3]})
    assert_outcomes(app, agents["stranger"], {READ: [2], update: [2]})
    op.run("SELECT ambit.remove_member('staff', 'desk')")
    assert_outcomes(app, agents["reader"], {READ: [2], update: [2]})


def test_odd_entries_admit_nobody_else(op, app, agents):
    create_docs(op)
    op.run("""
        SELECT set_config('search_path', '', true);  -- Only a dump can bring such rows.
        INSERT INTO public.docs (id, owner, readers, access_policy) VALUES
            (1, '+', '{+,n:reader,Reader," reader",read,%,""}', 'shared'),
            (2, '', '{}', 'Public'),
            (3, NULL, '{NULL,reader}', 'shared'),
            (4, NULL, '{{a,b},{reader,c}}', 'shared'),
            (5, repeat('x', 9000), ARRAY[repeat('y', 9000), 'reader'], repeat('z', 9000));
    """)
    assert attempt(app, agents["reader"], READ) == [3, 4, 5]
    assert attempt(app, agents["stranger"], READ) == []


def test_named_policies_change_at_once_and_the_built_in_ones_never(op, app, agents, shared_doc):
    for readers, seen in [(["stranger"], [1]), ([str(agents["stranger"].id)], [1]), ([], [])]:
        op.run("SELECT ambit.define_policy('shared', %s, NULL)", readers)
        assert attempt(app, agents["stranger"], READ) == seen
    assert_outcomes(
        op,
        None,
        {
            "SELECT ambit.define_policy('public', '{reader}', '{}')": "invalid_argument",
            "SELECT ambit.define_policy('owner-only', '{reader}', '{}')": "invalid_argument",
            "SELECT ambit.define_policy('other', '{nobody}', '{}')": "not_found",
        },
    )


def test_a_namesake_in_another_context_owns_nothing(op, app, make_agent, shared_doc):
    op.run("UPDATE docs SET access_policy = 'public'")
    op.run("SELECT ambit.create_context('other'); SET ambit.context = 'other'")
    for caller in make_agent("owner"), make_agent("root", kind="management"):
        assert_outcomes(
            app,
            caller,
            {READ: [], "DELETE FROM docs": 0, "INSERT INTO docs VALUES (2)": "out_of_scope"},
        )


def test_the_columns_can_have_other_names(op, app, agents):
    op.run("""
        CREATE TABLE posts (author text, "Seen by" text[], editors text[], visibility text);
        GRANT SELECT, INSERT ON posts TO app;
    """)
    with refused("not_found"):
        op.run("SELECT ambit.protect('posts', acl => true)")
    op.run("""SELECT ambit.protect('posts', acl => true, default_policy => 'shared',
                  owner_column => 'author', readers_column => 'Seen by',
                  writers_column => 'editors', policy_column => 'visibility')""")
    perform(app, agents["owner"], "INSERT INTO posts VALUES (NULL, '{reader}')")
    assert attempt(app, agents["reader"], "TABLE posts") == [("owner", ["reader"], None, "shared")]
    assert attempt(app, agents["stranger"], "TABLE posts") == []


def test_readable_lets_an_edge_demand_both_ends(op, app, agents, shared_doc):
    op.run("""
        INSERT INTO docs VALUES (2, 'owner'), (3, 'reader');
        CREATE TABLE links (a int, b int);
        INSERT INTO links VALUES (1, 2), (1, 3), (2, 3), (1, 4), (1, NULL);
        GRANT SELECT, INSERT ON links TO app;
        ALTER TABLE links ENABLE ROW LEVEL SECURITY;
        CREATE POLICY ends ON links USING (ambit.readable('docs', a) AND ambit.readable('docs', b));
    """)
    callers = [agents["owner"], agents["reader"], agents["stranger"], None]
    assert [attempt(app, c, "TABLE links") for c in callers] == [[(1, 2)], [(1, 3)], [], []]
    assert_outcomes(
        app,
        agents["reader"],
        {
            "INSERT INTO links VALUES (3, 1)": 1,
            "INSERT INTO links VALUES (3, 2)": "42501",
            "INSERT INTO links VALUES (3, 4)": "42501",
            "SELECT ambit.readable('docs', '1')": [True],
            "SELECT ambit.readable(NULL, 1)": [False],
            "SELECT ambit.readable('links', 1)": "invalid_argument",
            "SELECT ambit.readable('ambit._keys', gen_random_uuid())": "42501",
        },
    )


@pytest.mark.parametrize("principal", ["text", "uuid"])
@pytest.mark.optimized
def test_an_agent_that_sees_few_rows_reads_them_by_index(op, app, agents, make_agent, principal):
    create_docs(op, principal)
    reader, other = (agents[n].id if principal == "uuid" else n for n in ("reader", "owner"))
    op.run(f"""
        SELECT ambit.define_policy('team', '{{reader}}', NULL);
        INSERT INTO docs VALUES (1, '{reader}', NULL, NULL, NULL),
            (2, '{other}', '{{{reader}}}', NULL, 'shared'), (3, '{other}', NULL, NULL, 'public'),
            (4, '{other}', NULL, NULL, 'team'), (5, '{other}', '{{{reader}}}', NULL, NULL);
        INSERT INTO docs SELECT n, '{other}' FROM generate_series(6, 10000) n;
    """)
    op.run("VACUUM ANALYZE docs")
    app.run("SET plan_cache_mode = force_generic_plan; PREPARE mine AS SELECT id FROM docs")
    plan = "\n".join(attempt(app, agents["reader"], "EXPLAIN (ANALYZE) EXECUTE mine"))
    assert "Bitmap Index Scan" in plan and "Rows Removed" not in plan
    assert sorted(attempt(app, agents["reader"], "EXECUTE mine")) == [1, 2, 3, 4]
    # The plan that was made for one caller is right for the next.
    callers = [agents["owner"], make_agent("root", kind="management"), agents["stranger"], None]
    assert [len(attempt(app, c, "EXECUTE mine")) for c in callers] == [9999, 10000, 1, 0]
    lookup = attempt(app, agents["reader"], "EXPLAIN SELECT * FROM docs WHERE id = 2")
    assert "docs_pkey" in lookup[0]
