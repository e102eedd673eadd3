"""An expiry at either end of time is obeyed, and shown as it is."""

SHOWN = {
    "-infinity": "r-- expired -infinity",
    "4714-11-24 00:00:00.5+00 BC": "r-- expired 4714-11-24T00:00:00+00:00 BC",
    "294276-12-31 23:59:59.999999+00": "r-- until 294276-12-31T23:59:59+00:00",
    "infinity": "r--",
}


def test_a_grant_with_any_expiry_is_shown(world, alice, route):
    bob = world.agent("bob")
    alice.do("grant_verbs('*', 'acme', '{scope:read}')")
    for time, shown in SHOWN.items():
        alice.do(route.grant("bob", "acme", "r--", f"'{time}'"))
        bob.expect({"can('memory:read', 'acme')": "expired" not in shown})
        for caller in [bob, alice, world.op]:
            caller.expect({"access FROM explain('bob', 'acme') WHERE step = 1": shown})
            assert f"bob {shown}]" in caller.do("string_agg(line, '') FROM tree() line")
