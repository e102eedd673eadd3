"""Settings and connection options, and that an agent leaves nothing for the next user."""

import pytest

from harness import refused

SETTINGS = "SELECT name, setting FROM pg_settings WHERE context IN ('user', 'superuser')"
FOR_SESSION = {
    *("application_name", "client_encoding", "client_min_messages", "DateStyle", "IntervalStyle"),
    *("extra_float_digits", "jit", "standard_conforming_strings", "TimeZone"),
}
FOR_TRANSACTION = {
    *("ambit.context", "default_text_search_config", "lock_timeout"),
    *("transaction_deferrable", "transaction_isolation", "transaction_read_only"),
}


def test_of_all_settings_only_a_short_list_can_be_set(op, wire):
    """Each is set to what the superuser has, which for the timeouts is past the role's limits."""
    settings = op.rows(SETTINGS)
    for form, expected in {
        "SET {} = '{}'": FOR_SESSION,
        "SET LOCAL {} = '{}'": FOR_SESSION | FOR_TRANSACTION,
        "SELECT set_config('{}', '{}', false)": FOR_SESSION,
        "SELECT set_config('{}', '{}', true)": FOR_SESSION | FOR_TRANSACTION,
    }.items():
        errors = {name: wire.query(form.format(name, value)).error for name, value in settings}
        assert {name for name, error in errors.items() if error != "confined"} == expected


def test_other_spellings_and_harmful_values_are_refused(op, role, agent):
    op.run(f"GRANT app TO {role}")
    agent.expect_all(
        "confined",
        "SET ROLE app",
        f"SET SESSION AUTHORIZATION {role}",
        "SET SCHEMA 'ambit'",
        "SET NAMES 'SJIS'",
        "SET datestyle = 'German'",
        "SET extra_float_digits = -10",
        "SET standard_conforming_strings = off",
        "SET client_min_messages = debug5",
        "SET \"Work_Mem\" = '1GB'",
        "SET LOCAL request.jwt.claims = '{}'",
        "SET LOCAL ambit._confinement = '{}'",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
        "SET TRANSACTION SNAPSHOT '1-1-1'",
        "SELECT set_config('role', 'app', true)",
        "SELECT set_config('work' || '_mem', '1GB', true)",
        "SELECT set_config('client_encoding', 'SJ' || 'IS', true)",
        "SELECT set_config('lock_timeout', '1', random() > 2)",
    )


def test_a_pools_own_settings_stay(agent):
    pool = agent.connection
    pool.run("SET TIME ZONE 'Asia/Tokyo'")
    pool.run("SELECT set_config('application_name', %s, false)", "pool")
    agent.do("SELECT")
    assert (pool.value("SHOW timezone"), pool.value("SHOW application_name")) == (
        "Asia/Tokyo",
        "pool",
    )
    pool.run("SET TIME ZONE 'CET'")
    assert pool.value("SHOW timezone") == "CET"


def left_behind(wire, key, *messages):
    """The time zone after an agent has sent these, on a connection whose pool chose Tokyo."""
    wire.query("SET TIME ZONE 'Asia/Tokyo'")
    wire.query(f"BEGIN; SELECT ambit.login('{key}')")
    for message in messages:
        assert wire.query(message).error in (None, "confined", "22012")
    wire.query("COMMIT")
    return wire.query("SHOW timezone").outcome


def test_an_agents_settings_end_with_its_transaction(dial, role, key, agent):
    assert agent.do("SET TIME ZONE 'CET'; SHOW timezone") == ["CET"]
    change, wire = "SET TIME ZONE 'CET'", dial(role)
    scripts = [
        (change,),
        ("SET SESSION timezone = 'CET'",),
        ("SELECT set_config('TimeZone', 'CET', false)",),
        ("SELECT set_config('timezone', NULL, false)",),
        ("SET LOCAL timezone = 'CET'", "SET timezone FROM CURRENT"),
        ("RESET timezone",),
        ("SET TIME ZONE LOCAL",),
        ("SELECT ambit.logout()", change),
        ("SAVEPOINT s", "SELECT 1 / 0", "ROLLBACK TO s", change),
        (f"COMMIT; {change}",),
        (f"ROLLBACK; {change}",),
        ("COMMIT; SELECT set_config('timezone', 'CET', false)",),
        ("COMMIT; BEGIN", change),
    ]
    left = {script: left_behind(wire, key, *script) for script in scripts}
    assert left == dict.fromkeys(scripts, ["Asia/Tokyo"])


def test_no_login_or_lens_stays_for_the_next_user(agent, key):
    with refused("confined"):
        agent.do("SELECT ambit.login(%s, for_session => true)", key)
    agent.do("SELECT ambit.create_scope('acme/empty')")
    agent.do("""SELECT ambit.set_lens('[["acme/empty"]]')""")
    assert agent.connection.value("SELECT ambit.agent_id()") is None
    assert agent.do("SELECT body FROM notes") == ["ours"]


@pytest.mark.parametrize(
    ("name", "value", "instead"),
    [
        ("work_mem", "1GB", "4MB"),
        ("row_security", "off", "on"),
        ("standard_conforming_strings", "off", "on"),
        ("role", "app", "none"),
    ],
)
def test_a_closed_option_is_ignored_with_a_warning(op, role, dial, name, value, instead):
    op.run(f"GRANT app TO {role}")
    for wire in (dial(role, options=f"-c {name}={value}"), dial(role, **{name: value})):
        assert [name in warning for warning in wire.greeting.warnings] == [True]
        for reset in ("SELECT", "RESET ALL", f"RESET {name}", "DISCARD ALL"):
            wire.query(reset)
            assert wire.query(f"SHOW {name}").outcome == [instead]
        assert wire.query("SELECT current_user").outcome == [role]


def test_a_closed_option_with_a_dot_does_not_reach_the_owners_code(op, role, dial):
    name = "request.jwt.claims"
    op.run(f"""
        CREATE FUNCTION claims() RETURNS text LANGUAGE plpgsql
            AS $$BEGIN RETURN current_setting('{name}'); END$$;
        SELECT ambit.allow_confined('{role}', func => 'claims()');
    """)
    for wire in (dial(role, options=f"-c {name}=forged"), dial(role, **{name: "forged"})):
        assert [name in warning for warning in wire.greeting.warnings] == [True]
        for reset in ("SELECT", "RESET ALL", f"RESET {name}", "DISCARD ALL"):
            wire.query(reset)
            assert wire.query("SELECT claims()").outcome == [""]
        assert wire.query(f"SHOW {name}").error == "confined"


@pytest.mark.parametrize(
    "read",
    [
        "SHOW {}",
        "SELECT current_setting('{}')",
        "SELECT current_setting(%s)",
        "SELECT current_setting(%s, true)",
    ],
)
def test_a_setting_with_a_dot_is_hidden_unless_it_is_known(op, connect, role, read):
    shown = {"work_mem": "64kB", "ambit.context": "default", "hnsw.ef_search": "80"}
    for name, value in {**shown, "app.secret": "hush"}.items():
        op.run(f"ALTER ROLE {role} SET {name} = '{value}'")
    connection = connect(role)

    def value_of(name):
        return connection.value(read, name) if "%s" in read else connection.value(read.format(name))

    assert {name: value_of(name) for name in shown} == shown
    for name in ("app.secret", "APP.Secret"):
        with refused("confined"):
            value_of(name)


def test_open_options_count(dial, role):
    options = {"search_path": "ambit", "statement_timeout": "20s", "timezone": "CET"}
    wire = dial(role, **options)
    assert wire.greeting.warnings == []
    assert {name: wire.query(f"SHOW {name}").values[0] for name in options} == options


@pytest.mark.parametrize(
    ("first", "then", "errors"),
    [
        ("RESET ALL", "", ["confined", "25P02"]),
        ("COMMIT AND CHAIN", "", ["confined", "25P02"]),
        ("ROLLBACK AND CHAIN", "", ["confined", "25P02"]),
        ("SELECT 1 / 0", "ROLLBACK;", ["22012", None]),
    ],
)
def test_no_reset_or_end_of_a_transaction_lets_a_setting_stay(dial, role, key, first, then, errors):
    wire = dial(role)
    wire.query("SET TIME ZONE 'Asia/Tokyo'")
    wire.query(f"BEGIN; SELECT ambit.login('{key}')")
    assert [wire.query(m).error for m in (first, f"{then} SET TIME ZONE 'CET'")] == errors
    wire.query("COMMIT")
    assert wire.query("SHOW timezone").outcome == ["Asia/Tokyo"]


def test_a_pool_can_chain_and_reset(dial, role):
    script = "BEGIN; COMMIT AND CHAIN; RESET ALL; ROLLBACK AND CHAIN; COMMIT"
    assert dial(role).query(script).error is None


def test_an_ignored_option_leaves_the_value_that_the_role_had(op, role, dial):
    op.run(f"ALTER ROLE {role} SET work_mem = '64kB'")
    assert dial(role, options="-c work_mem=1GB").query("SHOW work_mem").outcome == ["64kB"]
