"""Damaging a protection, and trying the findings of `check_setup`."""

from harness.connection import Connection

# The role `app` is shared by all tests, and is not confined on purpose.
_FOUND = "FROM ambit.check_setup() WHERE (finding, object) <> ('unconfined_role', 'app')"
FINDINGS = f"SELECT finding, object {_FOUND}"
FIXES = f"SELECT fix {_FOUND}"


def assert_found_and_mended(op: Connection, finding: str, *faults: str) -> None:
    """Each fault gives that finding and no other, and its fixes clear it. All is rolled back."""
    for fault in faults:
        with op.raw.transaction(force_rollback=True):
            op.run(fault)
            found = op.rows(f"SELECT finding, severity, problem, fix {_FOUND}")
            assert {name for name, *_ in found} == {finding}, (fault, found)
            for _, severity, problem, fix in found:
                assert severity in ("error", "warning") and problem, (fault, found)
                op.run(fix)
            left = op.rows(FINDINGS)
            assert left == [], (fault, found, left)


def damage(op: Connection, statements: str) -> None:
    """Commits DDL without the event triggers that would have the protection put back.

    Otherwise only a restore that stops halfway, or an earlier release, leaves one damaged.
    """
    names = ["ambit_note_lift", *(["ambit_close_undone"] if "DROP POLICY" in statements else [])]
    seen = len(op.notices)
    with op.transaction():
        op.run("".join(f"ALTER EVENT TRIGGER {name} DISABLE;" for name in names))
        op.run(statements)
        op.run("".join(f"ALTER EVENT TRIGGER {name} ENABLE ALWAYS;" for name in names))
    assert not any("put back" in notice for notice in op.notices[seen:]), statements
