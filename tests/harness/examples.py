"""What the tests of examples/ share."""

import shutil
from pathlib import Path
from urllib.parse import urlencode

from harness import locations, programs, servers
from harness.cluster import Cluster

EXAMPLES = locations.REPO / "examples"


def database_url(cluster: Cluster, database: str, role: str = "app") -> str:
    options = {"host": cluster.host, "port": cluster.port, "user": role}
    return f"postgresql:///{database}?{urlencode(options)}"


def server_with_pgvector(destination: Path) -> Path:
    """Copies the server under test, adds Ambit and pgvector, and returns the copy's bin.

    A module loads into any server of its major version, so this needs no other build of Ambit.
    """
    bindir = servers.copy_server(destination, locations.bundle())
    extensions = Path(servers.pg_config_value(bindir, "--sharedir"), "extension")
    if not (extensions / "vector.control").exists():
        script = locations.REPO / "scripts/fetch-server.sh"
        fetched = Path(programs.run(script, str(servers.major_version(bindir))).stdout.strip())
        prefix = fetched.parents[1]
        shutil.copy(prefix / "lib/vector.so", servers.pg_config_value(bindir, "--pkglibdir"))
        for file in prefix.glob("share/extension/vector[.-]*"):
            shutil.copy(file, extensions)
    return bindir
