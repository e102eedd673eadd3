"""Which roles can be confined, what becomes of one that changes, and how the library loads."""

import pytest

from harness import refused

READ = "SELECT body FROM notes"
# As when a role that this database trusts is confined from another.
TRUSTED_ELSEWHERE = """
    SELECT ambit.unconfine_role('{0}'), ambit.trust_%s('{0}');
    ALTER ROLE {0} SET session_preload_libraries = ambit;
    ALTER ROLE {0} SET ambit._confinement = '{{}}'
"""
UNFITTING = {
    "superuser": ("ALTER ROLE {} SUPERUSER", "ALTER ROLE {} NOSUPERUSER"),
    "bypassrls": ("ALTER ROLE {} BYPASSRLS", "ALTER ROLE {} NOBYPASSRLS"),
    "replication": ("ALTER ROLE {} REPLICATION", "ALTER ROLE {} NOREPLICATION"),
    "owner": ("ALTER TABLE notes OWNER TO {}", "ALTER TABLE notes OWNER TO postgres"),
    "owner's member": ("GRANT postgres TO {}", "REVOKE postgres FROM {}"),
    "operator": (TRUSTED_ELSEWHERE % "operator", "SELECT ambit.untrust_role('{}')"),
    "gateway": (TRUSTED_ELSEWHERE % "gateway", "SELECT ambit.untrust_role('{}')"),
}


def findings(op, role):
    query = "SELECT finding, fix FROM ambit.check_setup() WHERE object = %s AND finding ~ 'confine'"
    return dict(op.rows(query, role))


def stored_settings(op, role):
    query = """SELECT setdatabase <> 0, unnest(setconfig) FROM pg_db_role_setting
               WHERE setrole = %s::regrole ORDER BY 1, 2"""
    return op.rows(query, role)


@pytest.mark.parametrize("standing", UNFITTING)
def test_an_unfit_role_cannot_be_confined_and_gets_nothing(op, role, key, dial, wire, standing):
    change, undo = (statement.format(role) for statement in UNFITTING[standing])
    wire.parse(READ, "read").sync()
    assert wire.run_prepared("read").outcome == ["ours"]
    op.run(change)
    try:
        assert wire.run_prepared("read").error == "confined"
        uses = [READ, "COPY notes TO STDOUT", "SELECT ambit.create_agent('eve')", "DROP TABLE x"]
        for connection in (wire, dial(role, options=f"-c ambit.key={key}")):
            assert connection.outcomes(*uses) == dict.fromkeys(uses, "confined")
        assert list(findings(op, role)) == ["unfit_confined_role"]
        with refused("invalid_argument"):
            op.run("SELECT ambit.confine_role(%s)", role)
    finally:
        op.run(undo)
    assert wire.run_prepared("read").outcome == ["ours"]
    assert findings(op, role) == {}


def test_ambit_does_not_make_a_confined_role_unfit(op, make_role, role, wire):
    owners = make_role("owners")
    op.run(f"""
        CREATE TABLE own (LIKE notes);
        CREATE TABLE inherited (id uuid PRIMARY KEY, parent_id uuid);
        CREATE TABLE parted (LIKE notes) PARTITION BY LIST (id);
        CREATE TABLE part PARTITION OF parted DEFAULT;
        ALTER TABLE own OWNER TO {role};
        ALTER TABLE part OWNER TO {role};
        ALTER TABLE inherited OWNER TO {owners};
        GRANT {owners} TO {role};
    """)
    for call, reason in {
        f"trust_operator('{role}')": "it is an operator",
        f"trust_gateway('{role}')": "it is a gateway",
        f"trust_gateway('{role}', 'header', agent_prefix => 'user:')": "it is a gateway",
        "protect('own', 'scope_id')": "it owns a protected table",
        "protect('parted', 'scope_id')": "it owns a protected table",
        "protect_tree('inherited')": "it owns a protected table",
    }.items():
        with refused("invalid_argument") as refusal:
            op.run(f"SELECT ambit.{call}")
        assert role in refusal.message and refusal.message.endswith(reason)
        assert "unconfine_role" in refusal.hint
    assert wire.query(READ).outcome == ["ours"]


def test_a_role_that_is_unfit_already_holds_nothing_up(op, role, key):
    op.run(f"ALTER ROLE {role} BYPASSRLS; CREATE TABLE more (LIKE notes)")
    op.run("SELECT ambit.protect('more', 'scope_id')")
    assert list(findings(op, role)) == ["unfit_confined_role"]


def test_a_bound_role_can_be_confined(op, role, key, dial):
    op.run("SELECT ambit.bind_role(%s, 'alice')", role)
    assert dial(role).query(READ).outcome == ["ours"]


def test_confinement_holds_in_other_databases(cluster, role):
    for database in ("postgres", "template1"):
        with cluster.connect(database, role) as other:
            assert other.value("SHOW statement_timeout") == "30s"
            assert other.value("SELECT count(*) > 0 FROM pg_class")
            for closed in ("TABLE pg_stat_activity", "SELECT pg_sleep(0)", "CREATE TEMP TABLE t()"):
                with refused("confined"):
                    other.run(closed)


def test_other_roles_are_untouched(op, connect, make_role, role, key):
    member = connect(make_role("member", f"IN ROLE {role}"))
    with member.login(key):
        assert member.column(READ) == ["ours"]
        member.run("CREATE TEMP TABLE t (); SET work_mem = '8MB'; EXPLAIN SELECT pg_sleep(0)")
    assert member.value("SHOW statement_timeout") == "2min"


def test_no_option_keeps_the_library_from_loading(dial, role):
    for name in ("session_preload_libraries", "dynamic_library_path"):
        greeting = dial(role, options=f"-c {name}=").greeting
        assert (greeting.error, greeting.hung_up) == ("42501", True)


def test_unconfine_role_leaves_the_role_as_it_was(op, database, make_role, dial):
    bare, preloading = make_role(), make_role()
    op.run(f"""
        ALTER ROLE {preloading} SET session_preload_libraries = auto_explain, pg_trgm;
        ALTER ROLE {preloading} IN DATABASE {database} SET session_preload_libraries = auto_explain;
        CREATE FUNCTION analyzes() RETURNS text LANGUAGE plpgsql
            AS $$BEGIN RETURN current_setting('auto_explain.log_analyze', true); END$$;
    """)
    for role in (bare, preloading):
        before = stored_settings(op, role)
        op.run("SELECT ambit.confine_role(%s), ambit.confine_role(%s)", role, role)
        op.run("SELECT ambit.allow_confined(%s, func => 'analyzes()')", role)
        wire = dial(role)
        assert wire.query("SELECT pg_sleep(0)").error == "confined"
        loaded = wire.query("SELECT analyzes()")
        assert loaded.outcome == ["off" if role == preloading else None]
        assert findings(op, role) == {}
        op.run("SELECT ambit.unconfine_role(%s), ambit.unconfine_role(%s)", role, role)
        assert stored_settings(op, role) == before
        assert dial(role).query("SELECT pg_sleep(0)").error is None


@pytest.mark.parametrize(
    "change",
    [
        "RESET session_preload_libraries",
        "IN DATABASE {} SET session_preload_libraries = auto_explain",
    ],
    ids=["reset", "overridden"],
)
def test_check_setup_mends_a_role_that_does_not_load_the_library(
    op, database, confine, dial, change
):
    role = confine(read_only=True, statement_timeout="20 seconds", transaction_timeout=None)
    op.run(f"ALTER ROLE {role} {change.format(database)}")
    op.run(findings(op, role)["confinement_not_loaded"])
    assert findings(op, role) == {}
    wire = dial(role)
    assert wire.query("SHOW statement_timeout; SHOW transaction_read_only").outcome == ["20s", "on"]
    assert wire.query("SELECT pg_sleep(0)").error == "confined"
