"""An earlier release's build, and a database that it has filled."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from upgrade import releases
from upgrade.databases.comparison import BeforeUpgrade


@pytest.fixture(scope="session", params=releases.RELEASES)
def release(request: pytest.FixtureRequest) -> str:
    return str(request.param)


@pytest.fixture(scope="session")
def old_bundle(release: str) -> Path:
    return releases.bundle_of(releases.RELEASES[release])


@pytest.fixture
def old(old_bundle: Path) -> Iterator[BeforeUpgrade]:
    """The workload under the earlier release, in a cluster that the test may upgrade."""
    with releases.cluster_with(old_bundle) as cluster:
        yield BeforeUpgrade(cluster)
        assert "terminating any other active server processes" not in cluster.log()
