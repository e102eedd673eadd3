"""Each limit admits its own size, and refuses one more or a flood, in a backend short of memory."""

from contextlib import suppress

import pytest
from psycopg.errors import InvalidParameterValue, ProgramLimitExceeded

from harness import create_agent, programs, refused

MEMORY_CAP = 256 << 20
FLOOD = 32 << 20
# One array of this many short names is about as large as the flood of bytes.
FLOOD_OF_ITEMS = 4_000_000
NAMES = f"array_fill('x'::text, ARRAY[{FLOOD_OF_ITEMS}])"


@pytest.fixture(scope="module")
def key(cluster, template_database):
    with cluster.connect(template_database) as op:
        op.run("""
            SELECT ambit.create_scope('house/' || n) FROM generate_series(1, 1001) n;
            SELECT ambit.define_capability('memories:read'), ambit.define_role('reader', '{}');
            CREATE TABLE facts (scopes jsonb);
            GRANT ALL ON facts TO app;
            SELECT ambit.protect('facts', 'scopes');
        """)
        return create_agent(op, "manager", kind="management").key


@pytest.fixture
def capped(app, key):
    """A manager's session whose backend cannot hold more than the cap in private memory."""
    app.run("SELECT ambit.login(%s, for_session => true)", key)
    programs.run(*programs.as_server_user("prlimit", f"--pid={app.pid}", f"--data={MEMORY_CAP}"))
    return app


def text(size):
    return f"repeat('x', {size})"


def wide_text(size):
    return f"repeat('é', {size} / 2) || repeat('x', {size} % 2)"


def levels(count):
    return f"repeat('a/', {count})"


def long_path(size):
    return f"left(repeat(repeat('x', 239) || '/', {size} / 240 + 1), {size})"


def paths(count):
    return f"ARRAY(SELECT 'house/' || n % 1001 + 1 FROM generate_series(1, {count}) n)"


def config(size):
    return f"""rpad('{{"capabilities": {{"memories:read": "', {size} - 3, 'x') || '"}}}}'"""


NAMED = [
    "create_scope({})",
    "create_scope('house/' || {})",
    "create_agent({})",
    "create_bot({}, 'house')",
    "create_key('manager', name => {})",
    "define_role({}, 'memories:read')",
    "define_alias({}, 'memories:read')",
    "define_elevation({}, 'memories:read', ARRAY['reader'])",
    "define_tool({}, 'memories:read')",
    "define_policy({})",
    "add_issuer({}, secret => repeat('s', 32))",
    "path_of(json_build_object('org', {}))",
]

# By name: the limit, the size of a flood, what makes input of a size, and the calls that take it.
LIMITS = {
    "bytes in a name": (255, FLOOD, text, NAMED),
    "bytes, not characters": (255, FLOOD, wide_text, ["create_scope({})", "create_agent({})"]),
    "levels": (64, FLOOD // 2, levels, ["create_scope({})", "scope_covers('a', {})"]),
    "bytes in a path": (2500, FLOOD, long_path, ["create_scope({})", "scope_covers({}, 'a')"]),
    "scopes in a floor": (1000, 500_000, paths, ["create_key('manager', floor => {})"]),
    "scopes in a clause": (
        1000,
        200_000,
        lambda count: f"jsonb_build_array({paths(count)})",
        ["scope_set({})", "set_lens({})"],
    ),
    "clauses": (
        1000,
        100_000,
        lambda count: f"(SELECT jsonb_agg(ARRAY[path]) FROM unnest({paths(count)}) path)",
        ["scope_set({})", "set_lens({})"],
    ),
    "bytes in an imported key": (16 << 10, FLOOD, text, ["create_key('manager', secret => {})"]),
    "bytes in a config": (8 << 20, FLOOD, config, ["apply_config({})"]),
}


def test_the_cap_is_in_force(capped):
    with refused(None, "53200"):
        capped.run(f"SELECT length({text(MEMORY_CAP)})")


@pytest.mark.parametrize("name", LIMITS)
def test_the_limit_is_admitted_and_more_is_refused(capped, name):
    limit, flood, make_input, calls = LIMITS[name]
    for call in calls:
        for size in (limit + 1, flood):
            with refused("limit_exceeded") as refusal:
                capped.run(f"SELECT ambit.{call.format(make_input(size))}")
            assert len(refusal.text) < 1000, "the error repeats the input"
        with capped.raw.transaction(force_rollback=True):
            assert capped.run(f"SELECT ambit.{call.format(make_input(limit))}") == 1


@pytest.mark.parametrize("function", ["login", "invite_info", "claim_invite"])
@pytest.mark.parametrize("filling", ["x", "e30."])
def test_a_credential_is_measured_before_it_is_read(capped, function, filling):
    unknown = "invalid_credential" if function == "login" else "invalid_invite"
    sizes = {16 << 10: unknown, (16 << 10) + 1: "limit_exceeded", FLOOD: "limit_exceeded"}
    for size, code in sizes.items():
        with refused(code):
            capped.run(f"SELECT ambit.{function}(rpad('', {size}, '{filling}'))")


def test_a_context_name_is_limited(op):
    op.run(f"SELECT ambit.create_context({text(255)})")
    with refused("limit_exceeded"):
        op.run(f"SELECT ambit.create_context({text(256)})")


@pytest.mark.parametrize(
    ("make_path", "limit", "branch_size"),
    [(levels, 64, 2), (long_path, 2500, len("/b/c"))],
    ids=["levels", "bytes"],
)
def test_a_move_counts_what_lies_below(capped, make_path, limit, branch_size):
    capped.run("SELECT ambit.create_scope('b/c')")
    move = "SELECT ambit.move_scope('b', ambit.create_scope({})::text)"
    with refused("limit_exceeded"):
        capped.run(move.format(make_path(limit - branch_size + 1)))
    capped.run(move.format(make_path(limit - branch_size)))
    assert capped.value("SELECT ambit.scope_id('b')") is None


@pytest.mark.parametrize("last_link", [1, 8, 16], ids=["top", "middle", "bottom"])
def test_groups_nest_sixteen_deep_wherever_the_chain_is_joined(capped, last_link):
    capped.run("SELECT ambit.create_agent('g' || n, 'group') FROM generate_series(1, 17) n")
    link = "SELECT ambit.add_member('g' || n, 'g' || n + 1) FROM generate_series(1, 16) n WHERE "
    capped.run(link + "n <> %s", last_link)
    with refused("limit_exceeded"):
        capped.run(link + "n = %s", last_link)


def test_a_grant_reaches_through_all_levels_of_groups_and_scopes(op, app, make_agent):
    key = make_agent("alice").key
    op.run("""
        SELECT ambit.create_agent('g' || n, 'group') FROM generate_series(1, 16) n;
        SELECT ambit.add_member('g' || n, 'g' || n + 1) FROM generate_series(1, 15) n;
        SELECT ambit.add_member('g16', 'alice'), ambit.create_scope(repeat('a/', 64));
        SELECT ambit.grant_mode('g1', 'a', 'r--');
    """)
    with app.login(key):
        assert app.value("SELECT ambit.can('memory:read', repeat('a/', 64))")
        assert app.value("SELECT count(*) FROM ambit.accessible_scopes('scope:read')") == 64


def test_a_tree_table_has_the_same_depth(op, capped):
    op.run("""
        CREATE TABLE records (id uuid PRIMARY KEY, parent_id uuid);
        GRANT ALL ON records TO app;
        SELECT ambit.protect_tree('records');
    """)
    chain = (
        "INSERT INTO records SELECT md5(n::text)::uuid, md5(nullif(n - 1, 0)::text)::uuid"
        " FROM generate_series(1, %s) n ORDER BY n "
    )
    for order in ("ASC", "DESC"):
        for depth in (65, 20_000):
            with refused("limit_exceeded"):
                capped.run(chain + order, depth)
    assert capped.run(chain, 64) == 64


def test_a_stored_scope_set_has_the_same_limit(capped):
    insert = (
        "INSERT INTO facts SELECT jsonb_build_array(array_agg(id)) FROM"
        " (SELECT id FROM ambit.scopes, generate_series(1, %s) WHERE path <> '' LIMIT %s) some_ids"
    )
    with refused("out_of_scope"):  # The policy refuses it, as it does any malformed set.
        capped.run(insert, 1, 1001)
    with refused("limit_exceeded"):
        capped.run(insert, 200, 200_000)
    assert capped.run(insert, 1, 1000) == 1


@pytest.mark.parametrize(
    "call",
    [
        "apply_config(repeat('[', 8 << 20))",
        """apply_config('{"roles": {"r": [' || repeat('[],', 2500000) || '[]]}}')""",
        """apply_config('{"roles": {"r": [' || repeat('"a",', 2000000) || '"a"]}}')""",
        """apply_config('{"policies":{"p":{"readers":[' || repeat('"a",', 2000000) || '"a"]}}}')""",
        "set_lens((repeat('[', 5000) || repeat(']', 5000))::jsonb)",
        "path_of((repeat('{\"a\":', 5000) || '1' || repeat('}', 5000))::json)",
        f"mode_from_string({text(FLOOD)})",
        f"define_role('r', repeat('a ', {FLOOD // 2}))",
        f"define_policy('p', {NAMES})",
        f"create_key('manager', floor => {NAMES})",
        f"grant_verbs('manager', 'house', {NAMES})",
    ],
    ids=lambda call: call[:48],
)
def test_bulky_nonsense_is_refused_without_running_out_of_memory(capped, call):
    with pytest.raises((InvalidParameterValue, ProgramLimitExceeded)) as refusal:
        capped.run(f"SELECT ambit.{call}")
    assert len(str(refusal.value)) < 2000, "the error repeats the input"


@pytest.mark.parametrize(
    "question",
    [
        f"SELECT WHERE ambit.has_scope({text(FLOOD)})",
        f"SELECT WHERE ambit.has_scope({NAMES}, 'memories:read')",
        f"SELECT ambit.allowed_tools({NAMES})",
        f"SELECT WHERE ambit.agent_has_mode({text(FLOOD)}, 'house', 4)",
    ],
    ids=lambda question: question[:56],
)
def test_a_flood_in_a_check_allows_nothing(capped, question):
    try:
        assert capped.rows(question) == []
    except ProgramLimitExceeded as refusal:
        assert "limit_exceeded" in refusal.diag.message_detail


def test_a_flood_in_a_row_list_is_stored_or_refused_but_harms_nobody(op, capped):
    op.run("""
        CREATE TABLE letters (owner text, readers text[], writers text[], access_policy text);
        GRANT ALL ON letters TO app;
        SELECT ambit.protect('letters', acl => true);
    """)
    stored = 0
    with suppress(ProgramLimitExceeded):
        stored = capped.run(f"INSERT INTO letters (readers, access_policy) VALUES ({NAMES}, 'x')")
    assert capped.value("SELECT count(*) FROM letters") == stored
