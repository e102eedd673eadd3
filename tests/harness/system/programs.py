"""Running other programs, as the caller or as the user that servers run as."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

# PostgreSQL refuses to run as root, and `nobody` can reach no real cluster's files.
SERVER_USER = "nobody" if os.geteuid() == 0 else None

Result = subprocess.CompletedProcess[str]


def as_server_user(*command: str | Path) -> list[str | Path]:
    """The command line that runs `command` unprivileged."""
    return ["runuser", "-u", SERVER_USER, "--", *command] if SERVER_USER else list(command)


def give_to_server_user(path: Path) -> None:
    if SERVER_USER:
        shutil.chown(path, SERVER_USER)


def run(
    *command: str | Path,
    input: str = "",
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    check: bool = True,
) -> Result:
    """Runs a program to its end, with `env` added to the environment."""
    result = subprocess.run(
        command,
        input=input,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        encoding="utf-8",
    )
    if check and result.returncode != 0:
        line = " ".join(map(str, command))
        raise RuntimeError(f"{line} exited {result.returncode}:\n{result.stdout}{result.stderr}")
    return result
