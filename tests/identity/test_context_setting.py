"""`ambit.context` as a role's stored default, and before the library has loaded."""

import time

import jwt

from harness import refused

SECRET = "s" * 32
FINDING = "SELECT fix FROM ambit.check_setup() WHERE (finding, object) = ('role_default', %s)"


def test_a_stored_default_locks_nobody_out(op, database, connect, make_role, world, alice):
    op.run("SELECT ambit.add_issuer('idp', %s), ambit.create_context('other')", SECRET)
    token = jwt.encode({"sub": "alice", "exp": int(time.time()) + 600}, SECRET)
    credentials = [alice.credential, alice.do("mint_token()"), token]
    role = make_role()
    for where in [f"IN DATABASE {database}", ""]:
        for context in ["other", "nope"]:
            with connect(role) as setter:
                setter.run("SELECT ambit.agent_id()")
                setter.run(f"ALTER ROLE {role} {where} SET ambit.context = '{context}'")
            fresh = connect(role)
            for credential in credentials:
                with fresh.login(credential):
                    assert fresh.value("SELECT ambit.whoami() ->> 'context'") == "default"
                fresh.run("DISCARD ALL")
            assert len(op.rows(FINDING, role)) == (context == "nope")
        op.run(op.value(FINDING, role))
        assert op.rows(FINDING, role) == []

    # What the connection itself asks for must still agree with the key.
    fresh.run("SET ambit.context = 'other'")
    with refused("invalid_credential"):
        fresh.run("SELECT ambit.login(%s)", alice.credential)


def test_the_context_survives_loading_the_library_in_parallel_mode(op, connect, make_role):
    gateway = make_role("gateway")
    op.run(f"""
        CREATE FUNCTION context() RETURNS text LANGUAGE plpgsql STABLE PARALLEL SAFE
            AS $$ BEGIN RETURN ambit.whoami() ->> 'context'; END $$;
        CREATE TABLE numbers AS SELECT generate_series(1, 1000) n;
        GRANT SELECT ON numbers TO PUBLIC;
        SELECT ambit.create_agent('alice'), ambit.trust_gateway('{gateway}');
        SELECT ambit.create_context('tenant');
        SET ambit.context = 'tenant';
        SELECT ambit.create_agent('alice'), ambit.trust_gateway('{gateway}');
    """)
    query = "SELECT DISTINCT context() || repeat('x', n * 0) FROM numbers"
    for leader_works in ["on", "off"]:
        fresh = connect(gateway)
        fresh.run(f"""
            SET ambit.context = 'tenant'; SET request.jwt.claims = '{{"sub": "alice"}}';
            SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
            SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = {leader_works}
        """)
        assert fresh.column(query) == ["tenant"]
        assert fresh.value("SELECT context()") == fresh.value("SHOW ambit.context") == "tenant"
        assert "Gather" in str(fresh.column(f"EXPLAIN {query}"))
