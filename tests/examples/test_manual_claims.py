"""What the manual says is true: the outcomes beside its SQL, its recipes, and its warnings.

A page states an outcome in a comment that ends a statement's last line:

    SELECT …;      -- returns a, b       every value of every row, or "no rows"
    DELETE …;      -- DELETE 2           the command tag
    -- SELECT …;   -- fails with code    commented out, so that the page can be pasted
"""

import json
import os
import re

import pytest

from harness import REPO, Cluster, manual, programs, refused
from harness.manual import PAGES, blocks, sql_of

SUCCESS = re.compile(r"^(?!--)(.*;) +-- (?:returns (.*)|((?:INSERT|UPDATE|DELETE) [\d ]+))$", re.M)
FAILURE = re.compile(r"^-- (.*;) +-- fails with (\w+)$", re.M)


def states_outcomes(page):
    return SUCCESS.search(sql_of(page)) or FAILURE.search(sql_of(page))


def outcome_printed(output):
    """psql's unaligned output for one statement, in the words that the pages use."""
    *lines, last = output.splitlines()
    if not re.fullmatch(r"\(\d+ rows?\)", last):
        return last
    values = [value for row in lines[1:] for value in row.split("|")]
    return ", ".join({"t": "true", "f": "false"}.get(v, v) for v in values) or "no rows"


@pytest.mark.parametrize("page", list(filter(states_outcomes, PAGES)), ids=lambda page: page.name)
def test_each_statement_has_the_outcome_written_beside_it(page):
    sql = sql_of(page)
    # Marks fence each statement's results on stdout, and its error on stderr.
    script = SUCCESS.sub(r"\\echo <<<\n\1\n\\echo >>>", sql)
    script = FAILURE.sub(
        r"\\warn <<<\n\\set ON_ERROR_STOP off\n\1\n\\set ON_ERROR_STOP on\n\\warn >>>", script
    )
    printed, errors = manual.run(script, "-A", "--pset=null=NULL", "--set=ON_ERROR_ROLLBACK=on")

    fenced = re.compile(r"^<<<\n(.*?)^>>>$", re.M | re.S)
    successes = zip(SUCCESS.findall(sql), fenced.findall(printed), strict=True)
    for (statement, values, tag), output in successes:
        assert outcome_printed(output) == (values or tag), statement
    failures = zip(FAILURE.findall(sql), fenced.findall(errors), strict=True)
    for (statement, code), output in failures:
        assert f'"error":"{code}"' in output, statement
    assert len(re.findall("-- (?:returns|fails with) ", sql)) == len(
        [values for _, values, _ in SUCCESS.findall(sql) if values] + FAILURE.findall(sql)
    ), "an outcome is written in a form that this test does not check"


@pytest.fixture(scope="module")
def server():
    """A cluster with what docs/tables.md creates, and links to rows that Bob cannot read."""
    with Cluster() as server:
        server.psql(sql_of(REPO / "docs/tables.md"))
        server.psql("""
            INSERT INTO note_links VALUES (2, 3), (2, 1);
            SELECT ambit.create_scope('bobs'), ambit.grant_mode('bob', 'bobs', 'rwx');
            SELECT ambit.create_scope('secret');
            INSERT INTO tickets VALUES (3, ambit.scope_id('secret'), 'Hidden');
            INSERT INTO ticket_links VALUES (1, 3, ambit.scope_id('acme'));
        """)
        yield server


class TestEdgeTables:
    @pytest.fixture
    def become(self, server):
        """Acts as an agent under the page's ordinary role, in a transaction that is undone."""
        with server.connect() as connection, connection.raw.transaction(force_rollback=True):

            def become(agent):
                connection.run("SELECT ambit.act_as(%s)", agent)
                connection.run("SET LOCAL ROLE app")
                return connection

            yield become

    @pytest.mark.parametrize(("table", "link"), [("ticket_links", (1, 2)), ("note_links", (2, 3))])
    def test_a_reader_sees_links_between_readable_rows_and_changes_none(self, become, table, link):
        bob = become("bob")
        assert bob.rows(f"SELECT source, target FROM {table}") == [link]
        assert bob.run(f"DELETE FROM {table}") == 0
        assert bob.run(f"DELETE FROM {table} WHERE source = %s", link[0]) == 0
        assert bob.run(f"UPDATE {table} SET target = 2") == 0

    @pytest.mark.parametrize(
        ("link", "sqlstate"),
        [
            ("ticket_links VALUES (2, 1, ambit.scope_id('acme'))", "42501"),
            ("ticket_links VALUES (2, 1, ambit.scope_id('bobs'))", "23503"),
            ("note_links VALUES (3, 2)", "42501"),
        ],
    )
    def test_a_reader_adds_no_link_even_in_a_scope_of_its_own(self, become, link, sqlstate):
        bob = become("bob")
        with refused(None, sqlstate), bob.transaction():
            bob.run(f"INSERT INTO {link}")

    def test_whoever_holds_the_source_changes_its_links(self, become):
        alice = become("alice@example.com")
        assert alice.run("INSERT INTO ticket_links VALUES (2, 1, ambit.scope_id('acme'))") == 1
        assert alice.run("UPDATE ticket_links SET target = 2 WHERE source = 2") == 1
        assert alice.run("DELETE FROM ticket_links") == 2
        assert alice.run("INSERT INTO note_links VALUES (3, 2)") == 1
        assert alice.run("DELETE FROM note_links") == 3
        with refused(None, "42501"), alice.transaction():
            alice.run("INSERT INTO ticket_links VALUES (2, 3, ambit.scope_id('acme'))")

    def test_a_link_follows_its_source_to_another_scope(self, become):
        alice = become("alice@example.com")
        scope = alice.value("SELECT ambit.create_scope('acme/done')")
        alice.run("UPDATE tickets SET team_id = %s WHERE id = 1", scope)
        assert alice.column("SELECT team_id FROM ticket_links") == [scope]

    def test_readable_alone_would_let_a_reader_delete(self, become, server):
        server.psql("""
            CREATE TABLE naive AS SELECT 2 AS source, 3 AS target;
            ALTER TABLE naive ENABLE ROW LEVEL SECURITY;
            CREATE POLICY both_ends ON naive
                USING (ambit.readable('notes', source) AND ambit.readable('notes', target));
            GRANT ALL ON naive TO app;
        """)
        assert become("bob").run("DELETE FROM naive") == 1


class TestConfigFromTheShell:
    CONFIG = {"capabilities": {"notes:read": 'Zoë\'s "notes" \\ $HOME `id` :config'}}

    @pytest.fixture
    def file(self, tmp_path):
        return tmp_path / "ambit.json"

    @pytest.fixture
    def shell(self, cluster, database, op, make_role, file):
        """Runs one of the page's two commands as an operator that is not a superuser."""
        role = make_role("deploy")
        op.run("SELECT ambit.trust_operator(%s)", role)
        export, apply = blocks(REPO / "docs/capabilities.md", "sh")
        commands = {
            "export": export,
            "apply": apply,
            "preview": re.sub(r"^SELECT .*", r"BEGIN;\n\g<0>\nROLLBACK;", apply, flags=re.M),
        }
        path = f"{cluster.bindir}:{os.environ['PATH']}"

        def run(command, **variables):
            env = {**cluster.environment(database, role), "PATH": path, **variables}
            return programs.run(
                "sh", "-c", commands[command], cwd=file.parent, env=env, check=False
            )

        return run

    @pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
    def test_a_file_is_applied_as_written(self, shell, file, encoding, newline):
        text = json.dumps(self.CONFIG, indent=2, ensure_ascii=False)
        file.write_text(text, encoding=encoding, newline=newline)
        assert re.search(r"capabilities +\| notes:read +\| added", shell("apply").stdout)

        assert shell("export").returncode == 0
        assert json.loads(file.read_bytes())["capabilities"] == self.CONFIG["capabilities"]
        assert "(0 rows)" in shell("apply").stdout

    def test_a_file_may_be_longer_than_a_command_line(self, shell, file):
        file.write_text(json.dumps(self.CONFIG) + " " * 3_000_000)
        assert "(1 row)" in shell("apply").stdout

    @pytest.mark.parametrize(
        ("text", "place"),
        [
            ('{"roles": {"viewer": ["no:such"]}}', "roles.viewer"),
            ('{"roles": {"viewer": [], "viewer": []}}', "roles"),
            (None, "config"),
        ],
    )
    def test_a_mistake_or_a_missing_file_fails_the_command(self, shell, file, text, place):
        if text:
            file.write_text(text)
        result = shell("apply")
        assert result.returncode == 3
        assert f'"place":"{place}"' in result.stderr

    @pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
    def test_another_encoding_fails_the_command(self, shell, file, encoding):
        file.write_text(json.dumps(self.CONFIG, ensure_ascii=False), encoding=encoding)
        result = shell("apply")
        assert result.returncode == 3
        assert "invalid multibyte character" in result.stderr

    def test_a_preview_changes_nothing(self, shell, file, op):
        file.write_text(json.dumps(self.CONFIG))
        assert "added" in shell("preview").stdout
        assert op.column("SELECT name FROM ambit.capabilities") == []

    def test_the_environment_picks_the_context(self, shell, file, op):
        op.run("SELECT ambit.create_context('globex')")
        file.write_text(json.dumps(self.CONFIG))
        shell("apply", PGOPTIONS="-c ambit.context=globex")
        assert op.column("SELECT name FROM ambit.capabilities") == []
        op.run("SET ambit.context = 'globex'")
        assert op.column("SELECT name FROM ambit.capabilities") == ["notes:read"]


def test_on_denied_error_is_silent_about_rows_that_the_caller_cannot_see(op, app, make_agent):
    reader, writer, stranger = map(make_agent, ["reader", "writer", "stranger"])
    op.run("""
        CREATE TABLE notes (id int, owner text, readers text[], writers text[], access_policy text);
        GRANT ALL ON notes TO app;
        SELECT ambit.protect('notes', acl => true, on_denied => 'error');
        INSERT INTO notes VALUES (1, 'owner', '{reader}', '{writer}', 'shared');
    """)
    update = "UPDATE notes SET id = 2 WHERE id = 1"
    for agent in (writer, stranger):
        with app.login(agent.key):
            assert app.rows("SELECT FROM notes") == []
            assert app.run(update) == 0
    with refused("forbidden"), app.login(reader.key):
        app.run(update)


def test_on_denied_error_names_a_missing_capability(op, app, make_agent):
    alice = make_agent("alice", {"acme": "rwx"})
    op.run("""
        CREATE TABLE memories AS SELECT ambit.scope_id('acme') AS scope_id;
        GRANT ALL ON memories TO app;
        SELECT ambit.use_preset('rekall');
        SELECT ambit.protect('memories', 'scope_id', resource => 'memories', on_denied => 'error');
    """)
    with refused("missing_scope"), app.login(alice.key):
        app.run("SELECT FROM memories")


def test_a_move_can_be_repeated_by_id_and_not_by_path(op, app, make_agent):
    alice = make_agent("alice", {"acme": "rwx"})
    op.run("SELECT ambit.create_scope('acme/archive')")
    drafts = op.value("SELECT ambit.create_scope('acme/drafts')::text")
    move = "SELECT ambit.move_scope(%s, 'acme/archive')"
    with app.login(alice.key):
        app.run(move, "acme/drafts")
        app.run(move, drafts)
    with refused("not_found"), app.login(alice.key):
        app.run(move, "acme/drafts")


def test_a_repeated_deletion_by_path_meets_the_scope_that_took_the_path(app, make_agent):
    with app.login(make_agent("alice", {"acme": "rwx"}).key):
        for _ in range(2):
            scope = app.value("SELECT ambit.create_scope('acme/drafts')")
            app.run("SELECT ambit.delete_scope('acme/drafts')")
            assert not app.value("SELECT ambit.can('memory:read', %s)", scope)


def test_a_lock_on_permissions_holds_up_other_contexts(op, app, connect, make_agent):
    op.run("SELECT ambit.create_context('globex'); SET ambit.context = 'globex'")
    alice = make_agent("alice", {"acme": "rwx"})
    op.run("""
        CREATE TABLE notes AS SELECT ambit.scope_id('acme') AS scope_id;
        GRANT ALL ON notes TO app;
        SELECT ambit.protect('notes', scope_column => 'scope_id');
        RESET ambit.context;
    """)
    holder = connect()
    app.run("SET lock_timeout = '100ms'")
    with holder.login(make_agent("bob").key):
        holder.run("LOCK TABLE ambit.permissions")
        for statement in ("SELECT FROM notes", "SELECT ambit.grant_mode('*', 'acme', 'r--')"):
            with refused(None, "55P03"), app.login(alice.key):
                app.run(statement)


def test_a_deleted_scope_still_counts_towards_the_ceiling(op, app, make_agent):
    make_agent("alice", {"acme": "rwx"})
    dave = make_agent("dave", {"acme": "rwx", "acme/hr": "---"})
    op.run("SELECT ambit.delete_scope('acme/hr')")
    with refused("grantor_ceiling"), app.login(dave.key):
        app.run("SELECT ambit.grant_mode('*', 'acme', 'r--')")


@pytest.mark.parametrize(
    ("scope", "mode", "expiry"), [("acme", "---", None), ("acme/docs", "r--", "2999-01-01")]
)
def test_a_claim_passes_a_shut_out_above_and_replaces_a_lesser_temporary_grant(
    op, app, make_agent, scope, mode, expiry
):
    bob = make_agent("bob")
    op.run("SELECT ambit.create_scope('acme/docs')")
    op.run("SELECT ambit.grant_mode('bob', %s, %s, %s)", scope, mode, expiry)
    token = op.value("SELECT ambit.create_invite('acme/docs', 'rw-')")
    with app.login(bob.key):
        assert app.value("SELECT ambit.claim_invite(%s)", token) == "granted"
        assert app.rows("""
            SELECT mode, expires_at FROM ambit.permissions
            WHERE scope_id = ambit.scope_id('acme/docs')
        """) == [(6, None)]
