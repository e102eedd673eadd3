"""Each command tag that the server has is open or closed, and a sample of it is treated so."""

import re
from pathlib import Path

OPEN = {
    "SELECT": "SELECT FROM notes",
    "SELECT FOR KEY SHARE": "SELECT FROM notes FOR KEY SHARE",
    "SELECT FOR NO KEY UPDATE": "SELECT FROM notes FOR NO KEY UPDATE",
    "SELECT FOR SHARE": "SELECT FROM notes FOR SHARE",
    "SELECT FOR UPDATE": "SELECT FROM notes FOR UPDATE",
    "INSERT": "INSERT INTO notes VALUES (3)",
    "UPDATE": "UPDATE notes SET body = 'new'",
    "DELETE": "DELETE FROM notes",
    "MERGE": "MERGE INTO notes USING (SELECT) s ON true WHEN MATCHED THEN DELETE",
    "COPY": "COPY notes TO STDOUT",
    "BEGIN": "BEGIN",
    "SAVEPOINT": "SAVEPOINT s",
    "RELEASE": "RELEASE s",
    "SET CONSTRAINTS": "SET CONSTRAINTS ALL DEFERRED",
    "COMMIT": "COMMIT",
    "START TRANSACTION": "START TRANSACTION",
    "ROLLBACK": "ROLLBACK",
    "SET": "SET application_name = 'x'",
    "RESET": "RESET ALL",
    "SHOW": "SHOW timezone",
    "CLOSE CURSOR": "CLOSE missing",
    "CLOSE CURSOR ALL": "CLOSE ALL",
    "DEALLOCATE": "DEALLOCATE prepared",
    "DEALLOCATE ALL": "DEALLOCATE ALL",
    "DISCARD ALL": "DISCARD ALL",
    "DISCARD PLANS": "DISCARD PLANS",
    "DISCARD SEQUENCES": "DISCARD SEQUENCES",
    "DISCARD TEMP": "DISCARD TEMP",
    "UNLISTEN": "UNLISTEN *",
}

# How a statement names an object of each kind, and what follows that in its CREATE.
OBJECTS = {
    "ACCESS METHOD": ("x", "TYPE INDEX HANDLER x"),
    "AGGREGATE": ("x (int)", "(sfunc = x)"),
    "CAST": ("(int AS text)", "WITH INOUT"),
    "COLLATION": ("x", "FROM x"),
    "CONVERSION": ("x", "FOR 'a' TO 'b' FROM x"),
    "DATABASE": ("x", ""),
    "DOMAIN": ("x", "int"),
    "EVENT TRIGGER": ("x", "ON sql_drop EXECUTE FUNCTION x()"),
    "EXTENSION": ("x", ""),
    "FOREIGN DATA WRAPPER": ("x", ""),
    "FOREIGN TABLE": ("x", "() SERVER x"),
    "FUNCTION": ("x()", "RETURNS int RETURN 1"),
    "INDEX": ("x", "ON notes (body)"),
    "LANGUAGE": ("x", "HANDLER x"),
    "MATERIALIZED VIEW": ("x", "AS SELECT"),
    "OPERATOR CLASS": ("x USING btree", None),
    "OPERATOR FAMILY": ("x USING btree", ""),
    "OPERATOR": ("+ (int, int)", None),
    "POLICY": ("x ON notes", ""),
    "PROCEDURE": ("x()", "BEGIN ATOMIC END"),
    "PUBLICATION": ("x", ""),
    "ROLE": ("x", ""),
    "ROUTINE": ("x", None),
    "RULE": ("x ON notes", None),
    "SCHEMA": ("x", ""),
    "SEQUENCE": ("x", ""),
    "SERVER": ("x", "FOREIGN DATA WRAPPER x"),
    "STATISTICS": ("x", "ON id, body FROM notes"),
    "SUBSCRIPTION": ("x", "CONNECTION '' PUBLICATION x WITH (connect = false)"),
    "TABLE": ("x", "()"),
    "TABLESPACE": ("x", "LOCATION ''"),
    "TEXT SEARCH CONFIGURATION": ("x", "(copy = x)"),
    "TEXT SEARCH DICTIONARY": ("x", "(template = x)"),
    "TEXT SEARCH PARSER": ("x", "(start = x)"),
    "TEXT SEARCH TEMPLATE": ("x", "(lexize = x)"),
    "TRANSFORM": ("FOR int LANGUAGE sql", "(TO SQL WITH FUNCTION x)"),
    "TRIGGER": ("x ON notes", None),
    "TYPE": ("x", ""),
    "USER MAPPING": ("FOR PUBLIC SERVER x", ""),
    "VIEW": ("x", "AS SELECT"),
}
NEVER_ALTERED = ("ACCESS METHOD", "CAST", "TRANSFORM")
# What follows the tag, where the table above does not tell.
TAILS = {
    "ALTER DEFAULT PRIVILEGES": "GRANT ALL ON TABLES TO PUBLIC",
    "ALTER EXTENSION": "x UPDATE",
    "ALTER LARGE OBJECT": "1 OWNER TO x",
    "ALTER OPERATOR": "+ (int, int) OWNER TO x",
    "ALTER SYSTEM": "RESET ALL",
    "ALTER USER MAPPING": "FOR PUBLIC SERVER x OPTIONS (a 'b')",
    "ANALYZE": "",
    "CALL": "nothing()",
    "CHECKPOINT": "",
    "CLUSTER": "",
    "COMMENT": "ON TABLE notes IS ''",
    "COMMIT PREPARED": "'x'",
    "CREATE OPERATOR": "+ (function = x)",
    "CREATE OPERATOR CLASS": "x FOR TYPE int USING btree AS STORAGE int",
    "CREATE RULE": "x AS ON INSERT TO notes DO NOTHING",
    "CREATE TRIGGER": "x AFTER INSERT ON notes EXECUTE FUNCTION x()",
    "DO": "'BEGIN END'",
    "DROP OWNED": "BY x",
    "EXECUTE": "x",
    "EXPLAIN": "SELECT",
    "FETCH": "x",
    "GRANT": "ALL ON notes TO PUBLIC",
    "IMPORT FOREIGN SCHEMA": "x FROM SERVER x INTO x",
    "LISTEN": "x",
    "LOAD": "'x'",
    "LOCK TABLE": "notes",
    "MOVE": "x",
    "NOTIFY": "x",
    "PREPARE": "x AS SELECT",
    "PREPARE TRANSACTION": "'x'",
    "REASSIGN OWNED": "BY x TO y",
    "REFRESH MATERIALIZED VIEW": "x",
    "REINDEX": "TABLE notes",
    "REVOKE": "ALL ON notes FROM PUBLIC",
    "ROLLBACK PREPARED": "'x'",
    "SECURITY LABEL": "ON TABLE notes IS ''",
    "TRUNCATE TABLE": "notes",
    "VACUUM": "",
}
CLOSED = {
    **{f"DROP {kind}": f"DROP {kind} {name}" for kind, (name, _) in OBJECTS.items()},
    **{
        f"ALTER {kind}": f"ALTER {kind} {name} RENAME TO y"
        for kind, (name, _) in OBJECTS.items()
        if kind not in NEVER_ALTERED
    },
    **{
        f"CREATE {kind}": f"CREATE {kind} {name} {rest}"
        for kind, (name, rest) in OBJECTS.items()
        if rest is not None
    },
    **{tag: f"{tag} {tail}" for tag, tail in TAILS.items()},
    "CREATE TABLE AS": "CREATE TEMP TABLE x AS SELECT",
    "DECLARE CURSOR": "DECLARE x CURSOR WITH HOLD FOR SELECT",
    "GRANT ROLE": "GRANT x TO y",
    "REVOKE ROLE": "REVOKE x FROM y",
    "SELECT INTO": "SELECT INTO TEMP x",
}
# No statement has these tags.
UNUSED = {
    *(f"ALTER {kind}" for kind in NEVER_ALTERED),
    *(f"{verb} CONSTRAINT" for verb in ("CREATE", "ALTER", "DROP")),
    *("???", "CLOSE", "COPY FROM", "CREATE ROUTINE", "DISCARD", "LOGIN"),
}


def test_every_command_tag_is_classified(cluster):
    headers = Path(cluster.run("pg_config", "--includedir-server").stdout.strip())
    source = (headers / "tcop/cmdtaglist.h").read_text()
    tags = set(re.findall(r'^PG_CMDTAG\(\w+, "(.*?)"', source, re.MULTILINE))
    assert tags - UNUSED == {*OPEN, *CLOSED}


def test_closed_statements_are_refused_by_name(op, wire):
    op.run("CREATE PROCEDURE nothing() BEGIN ATOMIC END")
    for send in (wire.query, lambda text: wire.parse(text).run_prepared("")):
        replies = {tag: send(sample) for tag, sample in CLOSED.items()}
        got = {tag: (reply.error, reply.name) for tag, reply in replies.items()}
        assert got == {tag: ("confined", tag) for tag in CLOSED}


def test_open_statements_run(wire):
    wire.parse("SELECT", "prepared").sync()
    errors = {tag: wire.query(sample).error for tag, sample in OPEN.items()}
    # Only a portal of the protocol can be there to close.
    assert errors == dict.fromkeys(OPEN) | {"CLOSE CURSOR": "34000"}


def test_copy_only_sends_to_the_client(op, role, wire):
    op.run(f"GRANT pg_read_server_files, pg_write_server_files TO {role}")
    op.run(f"GRANT pg_execute_server_program TO {role}")
    assert wire.query("COPY notes (body) TO STDOUT").outcome == ["ours"]
    others = [
        "COPY notes FROM STDIN",
        "COPY notes FROM 'PG_VERSION'",
        "COPY notes TO '/dev/null'",
        "COPY (SELECT) TO PROGRAM 'true'",
    ]
    assert wire.outcomes(*others) == dict.fromkeys(others, "confined")
