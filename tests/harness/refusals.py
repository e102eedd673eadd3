"""Asserting that Ambit refuses something, in the documented form."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import psycopg
import pytest

SQLSTATES = {
    "unauthenticated": "28000",
    "invalid_credential": "28000",
    "missing_scope": "42501",
    "out_of_scope": "42501",
    "grantor_ceiling": "42501",
    "wrong_key_kind": "42501",
    "forbidden": "42501",
    "confined": "42501",
    "last_admin": "23514",
    "cycle": "23514",
    "not_found": "42704",
    "invalid_argument": "22023",
    "invalid_invite": "22023",
    "limit_exceeded": "54000",
}


def _whole_text(diag: psycopg.errors.Diagnostic) -> str:
    parts = [diag.message_primary, diag.message_detail, diag.message_hint, diag.context]
    return "\n".join(part for part in parts if part)


class Refused(str):
    """An error's code. `text` is all that the error says."""

    text: str

    @classmethod
    def of(cls, error: psycopg.Error) -> "Refused":
        diag, code = error.diag, error.sqlstate
        if code is None:
            raise error
        if (diag.message_detail or "").startswith("{"):
            code = json.loads(diag.message_detail or "")["error"]
            assert error.sqlstate == SQLSTATES[code], f"{code} came as {error.sqlstate}"
        refused = cls(code)
        refused.text = _whole_text(diag)
        return refused


@dataclass
class Refusal:
    """What the server said; filled in when the `refused` block ends."""

    message: str = ""
    hint: str | None = None
    detail: dict[str, Any] = field(default_factory=dict)
    text: str = ""
    """Every part of the error, for checking that it leaks nothing."""


@contextmanager
def refused(error_code: str | None, sqlstate: str | None = None) -> Iterator[Refusal]:
    """The block must raise the error whose JSON DETAIL has this code, under its SQLSTATE.

    PostgreSQL's own errors have no such DETAIL: expect "permission denied" with
    `refused(None, "42501")`. Put this outside `login`, so that the transaction rolls back.
    """
    __tracebackhide__ = True
    expected_sqlstate = sqlstate or SQLSTATES[error_code or ""]
    refusal = Refusal()
    with pytest.raises(psycopg.Error) as raised:
        yield refusal

    error, diag = raised.value, raised.value.diag
    refusal.message = diag.message_primary or ""
    refusal.hint = diag.message_hint
    refusal.text = _whole_text(diag)

    mismatch = f"expected {expected_sqlstate} {error_code}, got {error.sqlstate}: {error}"
    assert error.sqlstate == expected_sqlstate, mismatch
    if error_code is not None:
        assert (diag.message_detail or "").startswith("{"), mismatch
        refusal.detail = json.loads(diag.message_detail or "")
        assert refusal.detail.get("error") == error_code, mismatch
