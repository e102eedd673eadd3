"""Where the checkout is, and where tests/run put this run's private files."""

import os
import tempfile
from pathlib import Path

REPO = Path(__file__).resolve().parents[3]
EXAMPLES = REPO / "examples"


def _from_runner(variable: str) -> Path:
    if variable not in os.environ:
        raise RuntimeError(f"{variable} is not set: start the tests with tests/run")
    return Path(os.environ[variable])


def server_bindir() -> Path:
    """The programs of the private server, which has Ambit installed."""
    return _from_runner("AMBIT_TEST_BINDIR")


def bundle() -> Path:
    """The build under test, as scripts/build.sh archived it."""
    return _from_runner("AMBIT_TEST_BUNDLE")


def scratch_directory(prefix: str) -> Path:
    """A new directory that the server's user can read, unlike pytest's `tmp_path`."""
    path = Path(tempfile.mkdtemp(prefix=f"{prefix}.", dir=os.environ.get("AMBIT_TEST_SCRATCH")))
    path.chmod(0o755)
    return path
