"""A statement that has to wait for another transaction's row."""

from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from harness.world import Caller


def outcome_after_commit(first: Caller, second: Caller, script: str) -> Any:
    """Starts the script of `second`, and commits `first` once that is waiting or has ended.

    Both are in open transactions, and that of `second` stays open.
    """
    waits = f"SELECT pg_blocking_pids({second.connection.pid}) <> '{{}}'"
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(second.outcome, script)
        while not wait([running], timeout=0.002).done and not first.connection.value(waits):
            pass
        first.connection.run("COMMIT")
        return running.result()
