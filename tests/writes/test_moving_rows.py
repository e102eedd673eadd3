"""A writer cannot get to read a row by moving it, and a move does not depend on the rows' order."""

import pytest

SCHEMA = """
    SELECT ambit.use_preset('rekall'), ambit.define_role('all', 'admin'),
           ambit.assign_role('*', 'all');
    CREATE TABLE plain (id int PRIMARY KEY, scope_id uuid, body text);
    CREATE TABLE parted (LIKE plain) PARTITION BY LIST (id);
    CREATE TABLE parted_1 PARTITION OF parted FOR VALUES IN (1);
    CREATE TABLE parted_2 PARTITION OF parted DEFAULT;
    CREATE TABLE sets (scopes jsonb, body text);
    CREATE TABLE records (id uuid, parent_id uuid, body text);
    GRANT ALL ON ALL TABLES IN SCHEMA public TO app;
    SELECT ambit.protect('plain', 'scope_id', 'memories'), ambit.protect('parted', 'scope_id'),
           ambit.protect('sets', 'scopes'), ambit.protect_tree('records');
    INSERT INTO plain VALUES (1, ambit.create_scope('acme/inbox'), 'complaint');
    INSERT INTO parted TABLE plain;
    INSERT INTO sets VALUES (ambit.scope_set('[["acme/inbox"]]'), 'complaint');
    INSERT INTO records SELECT gen_random_uuid(), scope_id, body FROM plain;
"""
MOVES = [
    "UPDATE plain SET scope_id = <scope mine>",
    "UPDATE parted SET scope_id = <scope mine>",
    "UPDATE parted SET scope_id = <scope mine>, id = 2",
    """UPDATE sets SET scopes = scope_set('[["mine"]]')""",
    """UPDATE sets SET scopes = scope_set('[["acme/inbox"], ["mine"]]')""",
    "MERGE INTO plain USING (SELECT) s ON true"
    " WHEN MATCHED THEN UPDATE SET scope_id = <scope mine>",
]


@pytest.fixture(autouse=True)
def tables(op):
    op.run(SCHEMA)


def test_only_a_reader_moves_a_row(world):
    writer = world.agent("writer", {"acme/inbox": "-w-", "mine": "rwx"})
    writer.expect_all(0, *MOVES)
    writer.expect_all(
        1,
        "UPDATE plain SET body = ''",
        "UPDATE plain SET scope_id = <scope acme/inbox>",
        "UPDATE parted SET id = 2",
    )
    reader = world.agent("reader", {"acme/inbox": "rw-", "mine": "rwx"})
    reader.expect_all(1, *MOVES)
    reader.expect(
        {
            f"""set_lens('[["mine"]]'); {MOVES[0]}""": 1,
            "INSERT INTO plain VALUES (1, <scope mine>) ON CONFLICT (id)"
            " DO UPDATE SET scope_id = excluded.scope_id RETURNING body": "complaint",
        }
    )
    world.key("reader", "verbs => '{memory:write}'").expect_all(0, *MOVES)
    world.key("reader", "capabilities => 'memories:write'").expect({MOVES[0]: 0})


def test_a_writer_cannot_take_a_tree_row(world):
    writer = world.agent("writer", {"acme/inbox": "-wx", "mine": "rwx"})
    writer.expect(
        {
            "UPDATE records SET id = <scope mine>": 0,
            "UPDATE records SET parent_id = <scope mine>": "grantor_ceiling",
            "UPDATE records SET body = ''": 1,
        }
    )
    reader = world.agent("reader", {"acme/inbox": "rwx", "mine": "rwx"})
    reader.expect({"UPDATE records SET id = <scope mine>": "invalid_argument"})


@pytest.mark.parametrize("order", ["ASC", "DESC"])
def test_one_update_moves_a_row_and_deletes_its_house(op, world, order):
    house, room, other = (f"00000000-0000-4000-8000-00000000000{n}" for n in "123")
    op.run(f"""
        CREATE TABLE rooms (id uuid, parent_id uuid, deleted boolean DEFAULT false);
        GRANT ALL ON rooms TO app;
        SELECT ambit.protect_tree('rooms', deleted_column => 'deleted');
        INSERT INTO rooms SELECT id, nullif('{house}', id)
        FROM unnest('{{{house}, {room}, {other}}}'::uuid[]) id ORDER BY id {order}
    """)
    update = f"""UPDATE rooms SET deleted = (id = '{house}'),
                 parent_id = CASE id WHEN '{room}' THEN '{other}' ELSE parent_id END"""
    eve = world.agent("eve")
    world.op.do(f"grant_mode('eve', '{house}', 'rwx')")
    eve.expect({update: 3})
