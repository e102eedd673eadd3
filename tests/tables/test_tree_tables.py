"""`protect_tree`: a table whose rows are the scopes."""

from uuid import UUID

import pytest

from harness import refused
from harness.attempts import assert_outcomes, attempt, perform

HOUSE, ROOM, DOC, SHED, NEW, NEWER = (f"'{UUID(int=number)}'" for number in range(1, 7))
READ = "SELECT name FROM records ORDER BY id"
EVERYTHING = ["house", "room", "doc"]
PROTECT = "SELECT ambit.protect_tree('records', deleted_column => 'deleted_at')"
ROWS = f"""INSERT INTO records VALUES ({DOC}, {ROOM}, 'doc'), ({ROOM}, {HOUSE}, 'room'),
                                      ({HOUSE}, NULL, 'house'), ({SHED}, NULL, 'shed')"""


def create_records(op, parent_key="", deleted_type="timestamptz"):
    op.run(f"""
        CREATE TABLE records (id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
                              parent_id uuid {parent_key}, name text, deleted_at {deleted_type});
        GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON records TO app;
    """)


@pytest.fixture
def member(op, make_agent):
    """`member("bob", {HOUSE: "rw-"})` makes an agent with modes on rows."""

    def make(name, modes, **key_arguments):
        agent = make_agent(name, **key_arguments)
        for row, mode in modes.items():
            op.run(f"SELECT ambit.grant_mode(%s, {row}, %s)", name, mode)
        return agent

    return make


@pytest.fixture
def alice(op, member):
    """The admin of an adopted house with a room and a doc. The shed is hidden from her."""
    create_records(op)
    op.run(f"{ROWS}; {PROTECT}")
    return member("alice", {HOUSE: "rwx"})


def insert(*rows):
    values = ", ".join(f"({row}, {parent}, 'new')" for row, parent in rows)
    return f"INSERT INTO records VALUES {values}"


def move(row, parent):
    return f"UPDATE records SET parent_id = {parent} WHERE id = {row}"


def soft_delete(row):
    return f"UPDATE records SET deleted_at = now() WHERE id = {row}"


def test_a_house_from_its_founding_to_its_handover(op, app, make_agent):
    create_records(op, "REFERENCES records ON DELETE CASCADE")
    op.run(PROTECT)
    alice, bob = make_agent("alice"), make_agent("bob")
    add = "INSERT INTO records (parent_id, name) VALUES (%s, %s) RETURNING id::text"
    names = "SELECT name FROM records ORDER BY name"

    [house] = perform(app, alice, add, None, "house")
    perform(app, alice, add, house, "kitchen")
    perform(app, alice, add, house, "study")
    perform(app, alice, "SELECT ambit.create_bot('butler', %s)", house)
    butler = op.value("SELECT ambit.create_key('butler')")
    perform(app, butler, add, house, "pantry")
    assert attempt(app, butler, "DELETE FROM records") == 0
    assert attempt(app, bob, names) == []

    [token] = perform(app, alice, "SELECT ambit.create_invite(%s, 'rw-')", house)
    assert perform(app, bob, "SELECT ambit.claim_invite(%s)", token) == ["granted"]
    assert attempt(app, bob, names) == ["house", "kitchen", "pantry", "study"]

    leave = "SELECT ambit.revoke_access('alice', %s)"
    assert attempt(app, alice, leave, house) == "last_admin"
    with app.login(alice.key):
        app.run("SELECT ambit.grant_mode('bob', %s, 'rwx')", house)
        app.run(leave, house)
    assert attempt(app, alice, names) == []
    assert attempt(app, bob, "DELETE FROM records WHERE name = 'study'") == 1


def test_the_last_admin_can_delete_a_house_but_not_abandon_it(app, alice):
    assert_outcomes(
        app,
        alice,
        {
            f"SELECT ambit.revoke_access('alice', {HOUSE})": "last_admin",
            f"SELECT ambit.grant_mode('alice', {HOUSE}, 'rw-')": "last_admin",
            "DELETE FROM ambit.permissions": "last_admin",
            move(ROOM, "NULL"): "last_admin",
            f"DELETE FROM records WHERE id = {HOUSE}; {READ}": [],
            f"{soft_delete(HOUSE)}; {READ}": [],
            "DELETE FROM records": 3,
            "UPDATE records SET deleted_at = now()": 3,
        },
    )


def test_what_each_bit_allows(app, alice, member):
    statements = [
        READ,
        insert((NEW, ROOM)),
        "UPDATE records SET name = 'new'",
        f"DELETE FROM records WHERE id = {DOC}",
        soft_delete(DOC),
        move(DOC, HOUSE),
    ]
    no = "forbidden"
    for mode, outcomes in {
        "---": [[], no, 0, 0, 0, 0],
        "r--": [EVERYTHING, no, 0, 0, 0, 0],
        "-w-": [[], 1, 3, 0, 0, 0],
        "rw-": [EVERYTHING, 1, 3, 0, no, no],
        "r-x": [EVERYTHING, no, 0, 1, 0, 0],
        "rwx": [EVERYTHING, 1, 3, 1, 1, 1],
    }.items():
        agent = member(f"holder of {mode}", {HOUSE: mode})
        assert [attempt(app, agent, statement) for statement in statements] == outcomes, mode
    assert [attempt(app, None, statement) for statement in statements] == [[], no, 0, 0, 0, 0]


def test_inserts(app, alice):
    mode_of_new = f"SELECT ambit.agent_effective_mode('alice', {NEW})"
    family = f"WITH parent AS ({insert((NEW, 'NULL'))} RETURNING id) "
    assert_outcomes(
        app,
        alice,
        {
            insert((NEW, "NULL")) + " RETURNING name": ["new"],
            insert((NEW, "NULL")) + f"; {mode_of_new}": [7],
            insert((NEW, "NULL"), (NEWER, NEW)) + " RETURNING name": ["new", "new"],
            insert((NEWER, NEW), (NEW, DOC)) + f"; {READ}": [*EVERYTHING, "new", "new"],
            family + f"INSERT INTO records SELECT {NEWER}, id, 'x' FROM parent RETURNING name": [
                "x"
            ],
            insert((NEW, ROOM)) + "; SELECT count(*) FROM ambit.permissions": [1],
            insert((NEW, NEW)): "cycle",
            insert((NEW, NEWER), (NEWER, NEW)): "cycle",
            insert((NEW, "NULL"), (NEWER, SHED)): "forbidden",
            insert(("ambit.scope_id('')", "NULL")): "invalid_argument",
            f"""MERGE INTO records USING (SELECT) s ON false
                WHEN NOT MATCHED THEN INSERT VALUES ({NEW}); {mode_of_new}""": [7],
            f"""CREATE TEMP TABLE staged (LIKE records); INSERT INTO staged VALUES ({NEW});
                INSERT INTO records TABLE staged RETURNING name""": [None],
        },
    )


def test_a_hidden_parent_is_refused_like_an_unknown_one(app, alice):
    texts = set()
    for parent in SHED, NEWER:
        with refused("forbidden") as refusal:
            perform(app, alice, insert((NEW, parent)))
        texts.add(refusal.text)
    assert len(texts) == 1


def test_an_insert_that_is_skipped_or_turned_into_an_update_grants_nothing(op, app, alice, member):
    bob = member("bob", {HOUSE: "rw-"})
    before = op.rows("TABLE ambit.permissions")
    assert perform(app, bob, insert((SHED, "NULL")) + " ON CONFLICT DO NOTHING RETURNING id") == []
    upsert = " ON CONFLICT (id) DO UPDATE SET name = 'house'"
    assert perform(app, bob, insert((HOUSE, "NULL")) + upsert) == 1
    assert attempt(app, bob, insert((SHED, "NULL")) + upsert) == "42501"
    assert op.rows("TABLE ambit.permissions") == before
    assert attempt(app, bob, READ) == EVERYTHING


def test_a_row_cannot_take_over_an_existing_scope(op, app, alice):
    op.run(f"SELECT ambit.create_scope('vault', id => {NEW})")
    assert_outcomes(
        app,
        alice,
        {
            insert((NEW, "NULL")): "invalid_argument",
            insert((NEW, HOUSE)): "invalid_argument",
            f"UPDATE records SET id = {NEW} WHERE id = {DOC}": "out_of_scope",
            f"DELETE FROM records WHERE id = {DOC}; {insert((DOC, ROOM))}": "invalid_argument",
        },
    )


def test_making_the_scope_in_the_same_statement_does_not_spare_an_insert_its_check(op, app, alice):
    verbs = ["memory:read", "scope:read", "scope:create"]
    key = op.value("SELECT ambit.create_key('alice', verbs => %s)", verbs)
    assert attempt(app, key, insert((NEW, HOUSE))) == "forbidden"
    outcome = attempt(app, key, insert((f"ambit.create_scope({HOUSE} || '/x')", HOUSE)))
    assert outcome in ("forbidden", "invalid_argument")


def test_logging_out_inside_a_statement_does_not_make_it_an_operators(app, alice):
    statements = [insert((NEW, SHED)), move(ROOM, SHED), soft_delete(ROOM)]
    shedding = [f"{statement} RETURNING ambit.logout()" for statement in statements[1:]]
    shedding.append(f"WITH added AS ({statements[0]}) SELECT ambit.logout()")
    for statement in shedding:
        assert attempt(app, alice, statement) in ("unauthenticated", "forbidden"), statement


def test_who_may_found_a_house(op, app, alice):
    def outcome(key_arguments):
        key = op.value(f"SELECT ambit.create_key('alice', {key_arguments})")
        return attempt(app, key, insert((NEW, "NULL")))

    assert outcome(f"floor => ARRAY[{HOUSE}]") == "out_of_scope"
    assert outcome("verbs => '{memory:read,memory:write}'") == "forbidden"
    assert outcome("kind => 'supervisor'") == "wrong_key_kind"
    op.run("SELECT ambit.set_open_houses(false)")
    assert outcome("kind => 'agent'") == "forbidden"
    assert outcome("kind => 'management'") == 1


def test_a_move_changes_who_sees_the_subtree(op, app, alice, member):
    bob = member("bob", {SHED: "rwx"})
    assert attempt(app, alice, move(ROOM, SHED)) == "forbidden"
    op.run(f"SELECT ambit.grant_mode('alice', {SHED}, 'rw-')")
    perform(app, alice, move(ROOM, SHED))
    assert attempt(app, bob, READ) == ["room", "doc", "shed"]
    assert attempt(app, alice, f"DELETE FROM records WHERE id = {DOC}") == 0


def test_moves_keep_the_guards(op, app, alice, member):
    assert attempt(app, alice, move(HOUSE, DOC)) == "cycle"
    assert attempt(app, alice, move(ROOM, ROOM)) == "cycle"
    assert attempt(app, alice, move(ROOM, NEW)) == "forbidden"
    # The move would give carol the doc, which bob is shut out of.
    bob = member("bob", {ROOM: "rwx", SHED: "rwx"})
    member("carol", {SHED: "r--"})
    op.run(f"SELECT ambit.grant_mode('bob', {DOC}, 0)")
    assert attempt(app, bob, move(ROOM, SHED)) == "grantor_ceiling"


@pytest.mark.parametrize(
    ("column_type", "live", "gone"),
    [("timestamptz", "NULL", "now()"), ("boolean", "false", "true")],
)
def test_soft_deletion_hides_the_subtree_until_it_is_restored(
    op, app, member, column_type, live, gone
):
    create_records(op, deleted_type=column_type)
    op.run(f"{ROWS}; {PROTECT}")
    alice = member("alice", {HOUSE: "rwx"})
    marked = f"SELECT name FROM records WHERE deleted_at IS DISTINCT FROM {live} AND id = {ROOM}"
    for deletion in [
        f"UPDATE records SET deleted_at = {gone} WHERE id = {ROOM} RETURNING name",
        f"SELECT ambit.delete_scope({ROOM})",
    ]:
        perform(app, alice, deletion)
        assert op.column(marked) == ["room"]
        assert_outcomes(
            app,
            alice,
            {READ: ["house"], insert((NEW, DOC)): "forbidden", "UPDATE records SET name = ''": 1},
        )
        perform(app, alice, f"SELECT ambit.restore_scope({ROOM})")
        assert op.column(marked) == []
        assert attempt(app, alice, READ) == EVERYTHING


def test_move_scope_moves_the_row_too(op, app, alice):
    perform(app, alice, f"SELECT ambit.move_scope({DOC}, {HOUSE})")
    assert op.column(f"SELECT name FROM records WHERE parent_id = {HOUSE} ORDER BY id") == [
        "room",
        "doc",
    ]


def test_a_row_adopted_onto_a_named_scope_stays_in_step(op, app, member):
    create_records(op)
    op.run(f"SELECT ambit.create_scope('acme', id => {HOUSE}); {ROWS}; {PROTECT}")
    perform(app, member("alice", {HOUSE: "rwx"}), "SELECT ambit.delete_scope('acme')")
    assert op.column("SELECT name FROM records WHERE deleted_at IS NOT NULL") == ["house"]


def test_a_hard_delete_cascades_and_closes_what_was_kept_in_the_scopes(op, app, member):
    create_records(op, "REFERENCES records ON DELETE CASCADE")
    op.run(f"""
        {ROWS}; {PROTECT};
        CREATE TABLE messages AS SELECT id AS scope_id, name FROM records;
        GRANT SELECT ON messages TO app;
        SELECT ambit.protect('messages', 'scope_id');
    """)
    alice, bob = member("alice", {HOUSE: "rwx"}), member("bob", {DOC: "rwx"})
    op.run(f"SELECT ambit.set_inherit({DOC}, false)")
    assert attempt(app, bob, "SELECT name FROM messages") == ["doc"]
    perform(app, alice, f"DELETE FROM records WHERE id = {ROOM}")
    assert op.column(READ) == ["house", "shed"]
    assert attempt(app, bob, "SELECT name FROM messages") == []
    assert attempt(app, alice, "SELECT name FROM messages") == ["house"]
    assert attempt(app, alice, f"SELECT ambit.restore_scope({ROOM})") == "invalid_argument"


def test_set_null_cannot_turn_a_room_into_a_house_with_no_admin(op, app, member):
    create_records(op, "REFERENCES records ON DELETE SET NULL")
    op.run(f"{ROWS}; {PROTECT}")
    alice = member("alice", {HOUSE: "rwx"})
    outcome = attempt(app, alice, f"DELETE FROM records WHERE id = {ROOM}")
    assert outcome in ("last_admin", "forbidden")


def test_truncate_is_for_operators_and_deletes_the_scopes(op, app, alice):
    assert attempt(app, alice, "TRUNCATE records") == "forbidden"
    op.run("TRUNCATE records")
    assert op.column("SELECT path FROM ambit.scopes") == [""]


def test_adoption_keeps_the_shape_and_can_be_repeated(op, app, member):
    create_records(op)
    op.run(f"{ROWS}; {soft_delete(ROOM)}; {PROTECT}; {PROTECT}")
    alice = member("alice", {HOUSE: "rwx"})
    assert attempt(app, alice, READ) == ["house"]

    op.run(f"SELECT ambit.unprotect('records'); {insert((NEW, DOC))}")
    op.run(f"UPDATE records SET deleted_at = NULL; {PROTECT}")
    assert attempt(app, alice, READ) == [*EVERYTHING, "new"]
    path = "/".join(row.strip("'") for row in (HOUSE, ROOM, DOC, NEW))
    assert attempt(app, alice, f"SELECT ambit.scope_path({NEW})") == [path]


@pytest.mark.parametrize(
    ("fault", "code", "named"),
    [
        (move(ROOM, DOC), "cycle", ROOM),
        (move(SHED, SHED), "cycle", SHED),
        (move(ROOM, NEW), "invalid_argument", ROOM),
        (
            f"ALTER TABLE records DROP CONSTRAINT records_pkey; {insert((DOC, SHED))}",
            "invalid_argument",
            DOC,
        ),
    ],
    ids=["cycle", "own parent", "dangling parent", "repeated id"],
)
def test_adoption_reports_faulty_rows_and_changes_nothing(op, app, fault, code, named):
    create_records(op)
    op.run(f"{ROWS}; {fault}")
    with refused(code) as refusal:
        op.run(PROTECT)
    assert named.strip("'") in refusal.message
    assert op.column("SELECT path FROM ambit.scopes") == [""]
    assert "shed" in app.column(READ)


def test_the_tree_is_at_most_64_levels_deep(op, app, make_agent):
    chain = """INSERT INTO records SELECT md5(n::text)::uuid, md5(nullif(n - 1, 0)::text)::uuid
               FROM generate_series({}, {}, {}) n"""
    create_records(op)
    assert attempt(op, None, f"{chain.format(1, 65, 1)}; {PROTECT}") == "limit_exceeded"
    assert attempt(op, None, f"{chain.format(1, 64, 1)}; {PROTECT}") == [""]
    op.run(PROTECT)
    assert_outcomes(
        app,
        make_agent("alice"),
        {
            chain.format(1, 64, 1): 64,
            chain.format(64, 1, -1): 64,
            chain.format(1, 65, 1): "limit_exceeded",
            chain.format(500, 1, -1): "limit_exceeded",
        },
    )


def test_other_columns_a_resource_and_loud_denials(op, app, member):
    op.run(f"""
        CREATE TABLE hives ("Node" uuid, "up one" uuid);
        INSERT INTO hives VALUES ({HOUSE}, NULL);
        GRANT ALL ON hives TO app;
        SELECT ambit.use_preset('rekall');
        SELECT ambit.protect_tree('hives', 'Node', 'up one', resource => 'hives',
                                  on_denied => 'error');
        ALTER TABLE hives RENAME "up one" TO up;
    """)
    alice = member("alice", {HOUSE: "rw-"})
    op.run("SELECT ambit.define_role('worker', 'write'), ambit.assign_role('alice', 'worker')")
    statements = [
        "SELECT 1 FROM hives",
        f"INSERT INTO hives VALUES ({NEW}, {HOUSE})",
        "DELETE FROM hives",
    ]
    for capabilities, outcomes in [
        ("write", [[1], 1, "out_of_scope"]),
        ("read", [[1], "missing_scope", "missing_scope"]),
        ("memories:read", ["missing_scope"] * 3),
    ]:
        op.run("SELECT ambit.define_role('worker', %s)", capabilities)
        assert [attempt(app, alice, statement) for statement in statements] == outcomes


def test_bad_arguments_are_refused(op):
    create_records(op)
    outcomes = {
        "id_column => 'missing'": "not_found",
        "id_column => 'name'": "invalid_argument",
        "parent_column => 'id'": "invalid_argument",
        "id_column => NULL": "invalid_argument",
        "deleted_column => 'name'": "invalid_argument",
    }
    call = "SELECT ambit.protect_tree('records', {})"
    assert_outcomes(op, None, {call.format(given): code for given, code in outcomes.items()})


def test_a_partitioned_tree_table(op, app, member):
    op.run(f"""
        CREATE TABLE records (id uuid, parent_id uuid, name text, deleted_at timestamptz)
            PARTITION BY LIST (name);
        GRANT ALL ON records TO app;
        CREATE TABLE fresh PARTITION OF records FOR VALUES IN ('new');
        {PROTECT};
        CREATE TABLE rest (LIKE records);
        {ROWS.replace("records", "rest")};
        ALTER TABLE records ATTACH PARTITION rest DEFAULT;
    """)
    assert_outcomes(
        app,
        member("alice", {HOUSE: "rwx"}),
        {
            READ: EVERYTHING,
            insert((NEWER, NEW), (NEW, DOC)) + " RETURNING name": ["new", "new"],
            insert((SHED, HOUSE)): "invalid_argument",
            f"{soft_delete(ROOM)}; {READ}": ["house"],
            # A move between partitions is a delete and an insert, and an id is never reused.
            f"UPDATE records SET name = 'new' WHERE id = {ROOM}": "invalid_argument",
        },
    )
