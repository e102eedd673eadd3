"""Clones of this repository, and builds of them."""

import pytest

from checkout import Checkout
from harness import locations
from upgrade.releases import RELEASES


def pytest_addoption(parser):
    parser.addoption(
        "--upgrade-from",
        metavar="COMMIT",
        action="append",
        help="an earlier commit to test ALTER EXTENSION ambit UPDATE from (default: each release)",
    )


def pytest_generate_tests(metafunc):
    if "upgrade_from" in metafunc.fixturenames:
        commits = metafunc.config.getoption("upgrade_from") or list(RELEASES.values())
        metafunc.parametrize("upgrade_from", commits)


@pytest.fixture(scope="session")
def clone():
    """Clones the last commit from a git URL. The clones share a new target directory."""
    target = locations.scratch_directory("target")
    return lambda: Checkout("HEAD", target)
