"""The planner's statistics include hidden rows. The manual says so, and how to take a column out."""

SCHEMA = """
    CREATE TABLE staff (id int, scope_id uuid, salary int) WITH (autovacuum_enabled = false);
    SELECT ambit.create_scope('globex');
    INSERT INTO staff SELECT i, ambit.scope_id('globex'), {} FROM generate_series(1, 3000) i;
    INSERT INTO staff VALUES (1, ambit.scope_id('acme'), 900), (2, ambit.scope_id('acme'), 800);
    CREATE INDEX ON staff (salary);
    GRANT SELECT ON staff TO app;
    SELECT ambit.protect('staff', 'scope_id');
    DROP INDEX staff_scope_id_idx;
    ANALYZE staff;
"""
FORGET = """
    ALTER TABLE staff ALTER salary SET STATISTICS 0;
    DELETE FROM pg_statistic USING pg_attribute
    WHERE (starelid, staattnum) = (attrelid, attnum) AND attrelid = 'staff'::regclass
      AND attname = 'salary';
    ANALYZE staff;
"""


def test_the_order_of_rows_follows_hidden_values_until_their_statistics_are_gone(
    op, connect, make_agent
):
    alice = make_agent("alice", {"acme": "r--"})

    def order():
        app = connect(options=f"-c ambit.key={alice.key} -c enable_bitmapscan=off")
        return app.column("SELECT id FROM staff WHERE salary > 500")

    before, after = [], []
    for salary in [100, 1000]:
        op.run("DROP TABLE IF EXISTS staff; " + SCHEMA.format(salary))
        before.append(order())
        op.run(FORGET)
        after.append(order())
    assert before == [[2, 1], [1, 2]]
    assert after[0] == after[1]
