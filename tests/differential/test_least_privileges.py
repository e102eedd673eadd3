"""No plan needs a privilege that the policies themselves do not."""

from itertools import product

from differential import schema
from differential.cases import PARALLEL, SHAPES, Case, Step, Turn
from differential.sides import Copies, Protected
from differential.tables import OPEN_TABLES

# What a careful administrator might leave to everybody: the functions that policies and indexes
# name.
ONLY_NAMED_FUNCTIONS = """
    DO $$ DECLARE function regprocedure; BEGIN
        FOR function IN
            SELECT oid FROM pg_proc p WHERE pronamespace = 'ambit'::regnamespace
              AND NOT EXISTS (
                SELECT FROM pg_depend
                WHERE refobjid = p.oid AND classid IN ('pg_policy'::regclass, 'pg_class'::regclass))
        LOOP EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', function); END LOOP;
    END $$"""
# A connection's key needs no call of `login`. Ambit's own queries run as the tables' owner.
NO_SCHEMA = """
    REVOKE USAGE ON SCHEMA ambit FROM PUBLIC;
    DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA ambit TO %s',
        (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'guarded')); END $$"""


class ByConnectionKey(Protected):
    def entrance(self, case, turn):
        return []


def test_a_role_with_less_than_public_has_gets_the_same_answers(op, connect):
    keys, copies = schema.build(op), Copies(connect("postgres"))
    callers = [caller for caller in keys if caller.name in ("one", "few")]
    tables = [table for table in OPEN_TABLES if not table.is_temporary]
    for revocation, caller in product([NO_SCHEMA, ONLY_NAMED_FUNCTIONS], callers):
        op.run(revocation)
        protected = ByConnectionKey(connect(options=f"-c ambit.key={keys[caller]}"), keys)
        for settings, table in product([*SHAPES[2::4], PARALLEL], tables):
            steps = [Step(f"SELECT id FROM {table.name} ORDER BY id LIMIT 9", is_ordered=True)]
            steps += [Step(f"UPDATE {table.name} SET v = 0 WHERE v > 3")]
            case, turn = Case(steps, settings=settings), Turn(caller, 0, None)
            for side in (protected, copies):
                side.begin(case)
            found, expected = (side.answer(case, turn, steps) for side in (protected, copies))
            assert found == expected, (caller.name, settings, table.name)
