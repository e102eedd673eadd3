"""A token that its issuer signed for another service is refused, or the issuer is warned of."""

import pytest

from harness.tokens import SECRET, assert_logs_in, assert_refused, token

FOUND = "SELECT object, fix FROM ambit.check_setup() WHERE finding = 'no_audience'"


def warnings(connection):
    return [notice for notice in connection.notices if "no audience" in notice]


def test_an_issuer_with_no_audience_is_warned_of_and_its_fix_refuses_other_services(
    world, op, app, alice, boss
):
    boss.do(f"""add_issuer('it''s', '{SECRET}', required_claims => '{{"typ": null}}')""")
    assert len(warnings(app)) == 1
    assert_logs_in(world, token(), token(aud="another-service"))

    ((issuer, fix),) = op.rows(FOUND)
    assert issuer == "it's"
    op.run(fix)
    assert op.rows(FOUND) == warnings(op) == []
    assert_logs_in(world, token())
    assert_refused(world, token(aud="another-service"), saying="aud")
    assert_refused(world, token(typ="id"), saying="typ")


@pytest.mark.parametrize(
    "check",
    [
        "audience => 'api'",
        *[
            f"""required_claims => '{{"{claim}": "api"}}'"""
            for claim in ("aud", "azp", "client_id")
        ],
    ],
)
def test_an_issuer_that_checks_whom_a_token_is_for_is_not(world, op, check):
    world.op.do(f"add_issuer('idp', '{SECRET}', {check}); add_issuer('idp', auto_create => true)")
    assert op.rows(FOUND) == warnings(op) == []


def test_only_the_current_contexts_issuers_are_reported(world, op):
    world.op.do(f"add_issuer('idp', '{SECRET}'); create_context('other')")
    op.run("SET ambit.context = 'other'")
    assert op.rows(FOUND) == []
