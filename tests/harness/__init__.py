"""What every suite shares: throwaway clusters, connections, identities and refusals."""

from harness.cluster import Cluster
from harness.connection import Connection
from harness.identities import Agent, create_agent, create_role, unique_name
from harness.refusals import Refusal, refused
from harness.system import locations, programs, servers
from harness.system.locations import EXAMPLES, REPO

__all__ = [
    "EXAMPLES",
    "REPO",
    "Agent",
    "Cluster",
    "Connection",
    "Refusal",
    "create_agent",
    "create_role",
    "locations",
    "programs",
    "refused",
    "servers",
    "unique_name",
]
