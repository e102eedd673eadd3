"""A lens narrows reads until the transaction ends, and never widens them."""

import json

import pytest

from harness.world import GENERAL, VISIBLE_NOTES

EVERYTHING = [GENERAL, "org", "org/alice", "org/alice/diary", "org/bob", "project"]


def lens(*clauses):
    return f"set_lens('{json.dumps(clauses)}')"


@pytest.fixture
def world(world):
    world.notes("org", "org/alice", "org/alice/diary", "org/bob", "org/hr", "project")
    return world


@pytest.fixture
def alice(world):
    return world.agent("alice", {"org": "rw-", "org/hr": "-w-", "project": "r--"})


def test_a_row_stays_when_each_path_of_a_clause_covers_it(alice):
    cases = {
        lens(["org/alice"]): ["org/alice", "org/alice/diary"],
        lens(["org"]): ["org", "org/alice", "org/alice/diary", "org/bob"],
        lens(["org/bob"], ["project"]): ["org/bob", "project"],
        lens(["org", "org/bob"]): ["org/bob"],
        lens(["org/bob", "project"]): [],
        f"{lens(['org/bob'])}; {lens(['project'])}": ["project"],
        f"{lens(['org/bob'])}; set_lens(NULL)": EVERYTHING[1:],
    }
    for plan in ("SET enable_seqscan = on", "SET enable_seqscan = off"):
        alice.expect(
            {f"{plan}; {on}; {VISIBLE_NOTES}": [GENERAL, *rows] for on, rows in cases.items()}
        )


def test_each_path_may_cover_another_scope_of_a_set(world, alice):
    world.op.do("""
        CREATE TABLE docs (scopes jsonb, title text); GRANT ALL ON docs TO app;
        protect('docs', 'scopes');
        INSERT INTO docs VALUES
            (scope_set('[["org/alice/diary", "project"]]'), 'both'),
            (scope_set('[["org/alice"], ["project"]]'), 'either'),
            (scope_set('[["org/alice"]]'), 'personal'),
            (scope_set('[["org/alice", "org/hr"]]'), 'unreadable'),
            (scope_set('[[""]]'), 'general')
    """)
    titles = "array(SELECT title FROM docs ORDER BY 1)"
    cases = {
        lens(["org/alice"]): ["both", "either", "general", "personal"],
        lens(["org/alice", "project"]): ["both", "either", "general"],
        lens(["org/alice/diary"], ["org/bob"]): ["both", "general"],
        lens(["org/bob", "project"]): ["general"],
    }
    for plan in ("SET enable_seqscan = on", "SET enable_seqscan = off"):
        alice.expect({f"{plan}; {on}; {titles}": rows for on, rows in cases.items()})


def test_a_path_outside_the_read_region_is_refused(world, alice):
    alice.expect_all(
        "out_of_scope",
        lens(["org/hr"]),
        lens(["absent"]),
        lens([""]),
        lens(["org/alice"], ["org/hr"]),
        lens(["org/alice", "org/hr"]),
    )
    world.key("alice", "floor => '{org/alice}'").expect(
        {
            lens(["org"]): "out_of_scope",
            lens(["org/bob"]): "out_of_scope",
            f"{lens(['org/alice/diary'])}; {VISIBLE_NOTES}": [GENERAL, "org/alice/diary"],
            f"set_lens(NULL); {VISIBLE_NOTES}": [GENERAL, "org/alice", "org/alice/diary"],
        }
    )
    world.nobody.expect({lens(["org"]): "unauthenticated"})


def test_faulty_lenses_are_refused(alice):
    faulty = ["[]", "[[]]", '["org"]', '"org"', "{}", "[[7]]", "[[null]]", '[["org/../x"]]']
    alice.expect_all("invalid_argument", *[f"set_lens('{text}')" for text in faulty])
    alice.expect({lens(["org"] * 1000): "allowed", lens(["org"] * 1001): "limit_exceeded"})


def test_a_lens_narrows_reads_and_not_writes(world, alice):
    on = lens(["org/alice"])
    alice.expect(
        {
            f"{on}; can('memory:read', 'org/bob'), can('memory:write', 'org/bob')": (False, True),
            f"{on}; INSERT INTO notes VALUES (<scope org/bob>)": 1,
            f"{on}; UPDATE notes SET body = upper(body)": 2,
        }
    )
    for kind in ("supervisor", "management"):
        world.key("alice", f"kind => '{kind}'").expect(
            {f"{lens(['project'])}; {VISIBLE_NOTES}": [GENERAL, "project"]}
        )


def test_a_lens_ends_with_its_transaction_or_savepoint(world, alice):
    session = world.nobody
    session.do(f"login('{alice.credential}', for_session => true); {lens(['project'])}")
    session.expect_all(
        EVERYTHING,
        VISIBLE_NOTES,
        f"SAVEPOINT s; {lens(['project'])}; {VISIBLE_NOTES}; ROLLBACK TO s; {VISIBLE_NOTES}",
    )


def test_a_lens_keeps_no_access_alive(world, alice):
    floored = world.key("alice", "floor => '{org/bob}'")
    wide = alice.tries(f"{lens(['org'])}; current_setting('ambit._lens')")
    floored.expect({f"SET ambit._lens = '{wide}'": "22023"})
    relogin = f"login('{floored.credential}')"
    alice.expect({f"{lens(['org'])}; {relogin}; {VISIBLE_NOTES}": [GENERAL, "org/bob"]})

    alice.begin()
    alice.step(lens(["project"]))
    world.op.do("revoke_access('alice', 'project')")
    assert alice.step(VISIBLE_NOTES) == [GENERAL]
