"""Waiting for a condition, and working against a limit, on a machine of any speed."""

import time
from collections.abc import Callable
from typing import TypeVar

import psycopg
import pytest

T = TypeVar("T")

_PATIENCE_SECONDS = 120


def wait_until(condition: Callable[[], T | None], failure: Callable[[], object] = str) -> T:
    """Returns the first true value. If none comes, the error says what `failure` gives."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < _PATIENCE_SECONDS, f"waited in vain: {failure()}"
        time.sleep(min(0.001 + waited / 20, 0.05))
    return value


def in_time(seconds: float, work: Callable[[float], T]) -> T:
    """Runs work that sets an expiry or a timeout of so many seconds, and must get ahead of it.

    If it fails once that time is over, the machine may only have been slow, so it runs again with
    more. What must hold after the expiry is for the caller to assert, and gets no second chance.
    """
    for allowed in (seconds, seconds * 5):
        start = time.monotonic()
        try:
            return work(allowed)
        except (AssertionError, psycopg.Error, pytest.fail.Exception):
            if time.monotonic() - start < allowed:
                raise
    return work(seconds * 40)
