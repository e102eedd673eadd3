"""The timeouts and `read_only` hold, whatever the client sends."""

ENDLESS = "WITH RECURSIVE r AS (SELECT UNION ALL TABLE r) SELECT count(*) FROM r"
TIMEOUTS = ("statement_timeout", "idle_in_transaction_session_timeout", "transaction_timeout")
WRITES = (
    "INSERT INTO notes VALUES (3)",
    "UPDATE notes SET body = ''",
    "WITH gone AS (DELETE FROM notes) SELECT",
    "MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED THEN DELETE",
    "COPY (DELETE FROM notes RETURNING id) TO STDOUT",
    "SELECT FROM (SELECT FROM notes FOR UPDATE) locked",
    "DELETE FROM ambit.permissions",
)
CHANGE = "SELECT ambit.create_scope('acme/new')"


def test_a_timeout_can_only_be_shortened_and_only_for_a_transaction(agent):
    for name in TIMEOUTS:
        values = ("0", "'1h'", "'0.1ms'", "-1", "'0x0'", "'1e9'")
        agent.expect_all(
            "confined",
            *(f"SET LOCAL {name} = {value}" for value in values),
            f"SET {name} = '10s'",
            f"SELECT set_config('{name}', '0', true)",
            f"SELECT set_config('{name}', NULL, true)",
            f"SELECT set_config('{name}', 0::text, true)",
        )
    agent.expect({"SET LOCAL statement_timeout = '10s'; SHOW statement_timeout": ["10s"]})


def test_the_statement_timeout_outlasts_options_defaults_and_resets(op, confine, dial):
    role = confine(statement_timeout="250 ms")
    op.run(f"ALTER ROLE {role} SET statement_timeout = 0")
    lifted = '-c statement_timeout=0 -c ambit._confinement={"statement_timeout_ms":0}'
    for wire in (dial(role), dial(role, options=lifted)):
        assert wire.query(ENDLESS).error == "57014"
        for reset in ("RESET statement_timeout", "SET statement_timeout TO DEFAULT", "DISCARD ALL"):
            assert wire.query(reset).error is None
            assert wire.query("SHOW statement_timeout").outcome == ["250ms"]
    assert wire.parse(ENDLESS).run_prepared("").error == "57014"


def test_no_option_lifts_the_limit_on_an_idle_transaction(confine, dial):
    role = confine(transaction_timeout="250 ms")
    wire = dial(role, options="-c idle_in_transaction_session_timeout=0")
    assert wire.query("RESET ALL; SHOW idle_in_transaction_session_timeout").outcome == ["250ms"]


def test_read_only_cannot_be_lifted(op, confine, dial, key):
    role = confine(read_only=True)
    op.run(f"ALTER ROLE {role} SET default_transaction_read_only = off")
    lifted = "-c default_transaction_read_only=off -c transaction_read_only=off"
    wire = dial(role, options=f"-c ambit.key={key} {lifted}")
    assert wire.query(CHANGE).error == "25006"
    assert wire.outcomes(*WRITES) == dict.fromkeys(WRITES, "confined")
    lifts = [
        "BEGIN READ WRITE",
        "START TRANSACTION READ ONLY, READ WRITE",
        "SET TRANSACTION READ WRITE",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE",
        "SET LOCAL transaction_read_only = off",
        "SET transaction_read_only TO DEFAULT",
        "RESET transaction_read_only",
        "SET default_transaction_read_only = off",
        "SELECT set_config('transaction_read_only', 'off', true)",
        "SELECT set_config('transaction_read_only', NULL, true)",
    ]
    assert wire.outcomes(*lifts) == dict.fromkeys(lifts, "confined")
    for reset in ("RESET ALL", "RESET default_transaction_read_only", "DISCARD ALL"):
        assert wire.query(reset).error is None
        assert wire.query(CHANGE).error == "25006"
    assert wire.query(f"BEGIN; RESET ALL; COMMIT AND CHAIN; {CHANGE}").error == "25006"
    assert wire.query("ROLLBACK; BEGIN READ ONLY; SELECT body FROM notes").outcome == ["ours"]


def test_new_terms_hold_for_new_connections(op, role, dial):
    assert dial(role).query("SHOW statement_timeout").outcome == ["30s"]
    op.run("SELECT ambit.confine_role(%s, true, '20 seconds')", role)
    assert "1 open connection" in op.notices[-1]
    shown = dial(role).query("SHOW statement_timeout; SHOW transaction_read_only")
    assert shown.outcome == ["20s", "on"]
