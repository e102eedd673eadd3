"""The timeouts and `read_only` hold, whatever the client sends."""

import pytest

from harness import in_time, wait_until

ENDLESS = "WITH RECURSIVE r AS (SELECT UNION ALL TABLE r) SELECT count(*) FROM r"
# PostgreSQL's own timer for an idle transaction has the same limit, and may come first.
TIMED_OUT = ("25P04", "25P03")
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
    lifted = '-c statement_timeout=0 -c ambit._confinement={"statement_timeout_ms":0}'

    def wires(limit):
        role = confine(statement_timeout=limit)
        op.run(f"ALTER ROLE {role} SET statement_timeout = 0")
        return dial(role), dial(role, options=lifted)

    for wire in wires("20 s"):
        for reset in ("RESET statement_timeout", "SET statement_timeout TO DEFAULT", "DISCARD ALL"):
            assert wire.query(reset).error is None
            assert wire.query("SHOW statement_timeout").outcome == ["20s"]
    for wire in wires("100 ms"):
        assert wire.query(ENDLESS).error == "57014"
    assert wire.parse(ENDLESS).run_prepared("").error == "57014"


def keep_sending(send):
    """Returns the reply with which the server hung up."""
    return wait_until(lambda: reply if (reply := send()).hung_up else None)


HOLDS = {
    "idle": lambda wire: (wire.query("BEGIN"), wire.receive())[1],
    "one statement": lambda wire: wire.query(ENDLESS),
    "many statements": lambda wire: (
        wire.query("BEGIN"),
        keep_sending(lambda: wire.query("RESET ALL")),
    )[1],
    "errors in savepoints": lambda wire: (
        wire.query("BEGIN; SAVEPOINT s"),
        keep_sending(lambda: wire.query("ROLLBACK TO s; SELECT 1 / 0")),
    )[1],
    "errors in a failed savepoint": lambda wire: (
        wire.query("BEGIN; SAVEPOINT s; SELECT 1 / 0"),
        keep_sending(lambda: wire.query("not SQL")),
    )[1],
    "Bind with no Sync": lambda wire: wire.parse("SELECT FROM pg_class").bind().receive(),
    "Execute with no Sync": lambda wire: wire.parse("SELECT").bind().execute().receive(),
}


@pytest.mark.parametrize("hold", HOLDS)
def test_a_transaction_ends_at_its_limit(confine, dial, hold):
    def outstay(seconds):
        role = confine(statement_timeout=None, transaction_timeout=f"{seconds} s")
        wire = dial(role, options="-c idle_in_transaction_session_timeout=0")
        reply = HOLDS[hold](wire)
        assert reply.hung_up and reply.error in TIMED_OUT

    in_time(0.15, outstay)


def test_a_connection_outlasts_the_limit_between_transactions(confine, dial):
    def rest(seconds):
        role = confine(transaction_timeout=f"{seconds} s")
        resting, holding = dial(role), dial(role)
        assert resting.query("SELECT 1 / 0").error == "22012"
        assert holding.parse("SELECT").bind().receive().hung_up
        assert resting.query("SELECT 1").outcome == ["1"]

    in_time(0.2, rest)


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


def test_a_long_expression_runs_and_one_too_deep_is_an_ordinary_error(dial, role):
    wire = dial(role)
    assert wire.query("SELECT 0" + " + 1" * 1000).outcome == ["1000"]
    assert wire.query("SELECT 0" + " + 1" * 20000).error == "54001"
