"""Functions with several signatures: every call finds one, and one privilege covers them all."""

import json

import pytest

from harness.attempts import Actor
from harness.tokens import SECRET, jwk

KEYS = json.dumps({"keys": [jwk("ES256")]})


@pytest.mark.parametrize("text", ["", "::text", "::varchar", "::name"])
def test_a_call_resolves_whatever_types_a_driver_binds(world, alice, text):
    name, role = f"'idp'{text}", f"'app'{text}"
    calls = [f"add_issuer({name}, '{SECRET}')", f"add_issuer({name}, '{SECRET}', leeway => '1s')"]
    for keys in (f"'{KEYS}'", f"'{KEYS}'::jsonb", f"'{KEYS}'::text", "NULL"):
        for rest in ("", ", 'iss', 'aud', true", ", NULL, NULL, 'on', 'oid'", ", audience => 'a'"):
            calls.append(f"add_issuer({name}, '{SECRET}', {keys}{rest})")
    for rest in ("", ", 'header'", ", 'header', 'X-User'", ", 'claims', 'X-User', 'oid'"):
        calls.append(f"trust_gateway({role}{rest})")
    world.op.expect_all("allowed", *calls)

    ttls = ["", "'1 minute'", "interval '1 minute'", "ttl => '1 minute'"]
    ttls += [f"interval '1 minute', '{{acme}}', '{{memory:read}}', NULL, 'helper'{text}"]
    alice.expect_all("allowed", *[f"mint_token({arguments})" for arguments in ttls])


def test_execute_on_the_short_form_governs_every_form(world, alice, boss, make_role, connect):
    steward = make_role("steward")
    short_forms = """
        mint_token(interval), add_issuer(text, text, jsonb, text, text, boolean),
        trust_gateway(text, text, text)
    """
    calls = [
        (alice, "mint_token()"),
        (alice, "mint_token(actor => 'helper')"),
        (boss, f"add_issuer('idp', '{SECRET}')"),
        (boss, f"add_issuer('idp', jwks => '{KEYS}'::jsonb)"),
        (world.nobody.on(connect(steward)), "trust_gateway('app', agent_prefix => 'a')"),
    ]
    world.op.do(f"trust_operator('{steward}'); REVOKE ALL ON FUNCTION {short_forms} FROM PUBLIC")
    for caller, call in calls:
        assert "permission denied for function" in caller.tries(call).text
    world.op.do(f"GRANT EXECUTE ON FUNCTION {short_forms} TO app, {steward}")
    for caller, call in calls:
        caller.expect({call: "allowed"})


def test_a_confined_role_mints_by_either_form(world, alice, make_role, connect):
    role = make_role("agent_sql")
    world.op.do(f"confine_role('{role}')")
    confined = Actor(connect(role), alice.credential)
    forms = ["", "'1 minute'", "'1 minute', floor => '{acme}', actor => 'helper'"]
    confined.expect_all("allowed", *[f"SELECT ambit.mint_token({form})" for form in forms])


EXECUTABLE = """
    SELECT DISTINCT proname::text, has_function_privilege('app', oid, 'EXECUTE') FROM pg_proc
    WHERE pronamespace = 'ambit'::regnamespace AND proname = %s
"""
OLD_PROTECT = "regclass, text, text, boolean, text, text, boolean, text, text, text, text"


@pytest.mark.parametrize(
    "function",
    [
        *["add_issuer", "mint_token", "trust_gateway", "protect", "protect_tree"],
        f"protect({OLD_PROTECT})",
        "protect_tree(tbl regclass, id_column text, text, text, text, text, audit boolean)",
    ],
)
def test_a_grant_may_name_a_function_as_any_release_did(op, function):
    name = function.partition("(")[0]
    op.run(f"REVOKE ALL ON FUNCTION ambit.{function}, ambit.whoami() FROM PUBLIC")
    assert op.rows(EXECUTABLE, name) == [(name, False)]
    # A function keeps the command's parse tree, and runs it again.
    op.run(f"""
        CREATE FUNCTION allow() RETURNS void SET search_path = ambit LANGUAGE plpgsql
        AS $$ BEGIN GRANT EXECUTE ON ROUTINE {function} TO app; END $$;
        SELECT allow(), allow()
    """)
    assert op.rows(EXECUTABLE, name) == [(name, True)]
    assert op.rows(EXECUTABLE, "whoami") == [("whoami", False)]


def test_other_names_in_a_grant_are_left_to_postgresql(world):
    world.op.do("""
        CREATE FUNCTION public.mine(a int, b int) RETURNS int RETURN 1;
        CREATE FUNCTION public.mine(a text) RETURNS int RETURN 1;
        CREATE FUNCTION public.mint_token(a int) RETURNS int RETURN 1
    """)
    outcomes = {
        "mine": "42725",
        "mine(int)": "42883",
        "mint_token": "42725",
        "ambit.protect()": "42883",
        "ambit.protect(text)": "42883",
        "ambit.protect(missing)": "42704",
        "missing.protect": "3F000",
    }
    world.op.expect({f"GRANT ALL ON FUNCTION {name} TO app": got for name, got in outcomes.items()})
    world.op.do("REVOKE ALL ON FUNCTION ambit.mint_token FROM PUBLIC")
    world.nobody.expect({"GRANT ALL ON FUNCTION ambit.mint_token TO app": "42501"})
