"""The planner's statistics include hidden rows. They steer plans, but reach no caller's code."""

from harness import refused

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


def test_no_commutator_is_shown_a_common_value(op, connect):
    op.run("SELECT ambit.create_scope('acme'); " + SCHEMA.format(187345))
    operators = """
        CREATE FUNCTION pg_temp.noted(a int, b int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '%', a; RETURN false; END $$;
        CREATE OPERATOR pg_temp.=== (leftarg = int, rightarg = int, function = pg_temp.noted);
        CREATE OPERATOR pg_temp.==# (leftarg = int, rightarg = int, function = int4eq,
                                     commutator = OPERATOR(pg_temp.===), join = eqjoinsel);
        CREATE FUNCTION pg_temp.inlined() RETURNS SETOF staff STABLE LANGUAGE sql AS 'TABLE staff';
    """
    for rows in ["staff", "(TABLE staff OFFSET 0)", "pg_temp.inlined()"]:
        for test in ["EXISTS", "NOT EXISTS"]:
            app = connect()
            app.run("SET check_function_bodies = off; " + operators)
            query = f"""SELECT FROM {rows} a WHERE {test} (
                        SELECT FROM {rows} b WHERE b.salary OPERATOR(pg_temp.==#) a.salary)"""
            with refused("forbidden"):
                app.run(query)
            assert app.run(query.replace("==#", "===")) == 0
            assert app.notices == []
