"""A cluster that asks of its clients what a new Debian server does."""

import getpass
import socket

from harness.cluster import SUPERUSER, Cluster

# Debian's pg_hba.conf. The map stands in for `sudo -u postgres`.
_AUTHENTICATION = f"""
local  all  {SUPERUSER}                peer map=sudo
local  all  all                        peer
host   all  all          127.0.0.1/32  scram-sha-256
host   all  all          ::1/128       scram-sha-256
"""


class StockCluster(Cluster):
    """Only the superuser gets in by the socket. Any other role needs localhost and a password."""

    def start(self) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.configure({"listen_addresses": "localhost", "port": self.port})
        (self.data / "pg_hba.conf").write_text(_AUTHENTICATION)
        (self.data / "pg_ident.conf").write_text(f'sudo "{getpass.getuser()}" {SUPERUSER}\n')
        super().start()
