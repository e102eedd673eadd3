"""What users built on each public function of a release: privileges, views and functions."""

import pytest

from upgrade import releases, ways
from upgrade.databases import workload

PUBLIC_FUNCTIONS = """
    SELECT oid::regprocedure::text, proname::text,
           ARRAY(SELECT CASE WHEN typtype = 'p' OR (provariadic <> 0 AND n = pronargs) THEN 'text'
                             ELSE type::regtype::text END
                 FROM unnest(proargtypes::oid[]) WITH ORDINALITY a (type, n)
                 JOIN pg_type ON pg_type.oid = type ORDER BY n)
    FROM pg_proc WHERE pronamespace = 'ambit'::regnamespace AND proname !~ '^_' ORDER BY 1
"""
CALLED = """
    SELECT ev_class::regclass::text, refobjid FROM pg_rewrite r JOIN pg_depend ON objid = r.oid
    WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_proc'::regclass
      AND ev_class::regclass::text ~ '^calls_'
"""


def build_on(op, functions):
    for number, (signature, name, types) in enumerate(functions):
        call = f"ambit.{name}({', '.join(f'NULL::{type}' for type in types)})"
        op.run(f"""
            REVOKE ALL ON FUNCTION {signature} FROM PUBLIC;
            GRANT EXECUTE ON FUNCTION {signature} TO steward WITH GRANT OPTION;
            CREATE VIEW calls_{number} AS SELECT FROM {call};
        """)
    op.run("""
        CREATE FUNCTION guard(tbl regclass) RETURNS void RETURN ambit.protect(tbl, 'scope_id');
        CREATE TABLE notes (scope_id uuid)
    """)


@pytest.mark.parametrize("way", ways.WAYS)
def test_privileges_views_and_functions_survive(old_bundle, way):
    with releases.cluster_with(old_bundle) as cluster:
        workload.create_roles(cluster)
        with cluster.connect() as op:
            op.run("CREATE EXTENSION ambit")
            functions = op.rows(PUBLIC_FUNCTIONS)
            build_on(op, functions)
        with ways.upgraded(cluster, way) as later, later.connect() as op:
            assert len(dict(op.rows(CALLED))) == len(functions) > 70
            for signature, name, _ in functions:
                assert holders(op, signature, name) == [(True, False)], signature
            op.run("SELECT guard('notes')")
            assert op.value("SELECT relrowsecurity FROM pg_class WHERE relname = 'notes'")


def holders(op, signature, name):
    """Whether the steward may pass on, and app may execute, what a GRANT of it means."""
    with op.raw.transaction():
        op.run(f"GRANT EXECUTE ON FUNCTION {signature} TO analyst")
        found = op.rows(
            """SELECT DISTINCT has_function_privilege('steward', oid, 'EXECUTE WITH GRANT OPTION'),
                               has_function_privilege('app', oid, 'EXECUTE')
               FROM pg_proc WHERE proname = %s AND proacl::text LIKE '%%analyst=%%'""",
            name,
        )
        op.run(f"REVOKE EXECUTE ON FUNCTION {signature} FROM analyst")
    return found
