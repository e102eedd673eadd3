"""What every suite shares: throwaway clusters, connections, identities and refusals."""

from harness.cluster import Cluster, SharedCluster
from harness.connection import Connection
from harness.identities import Agent, create_agent, create_role, unique_name
from harness.refusals import Refusal, refused
from harness.system import locations, programs, servers
from harness.system.locations import EXAMPLES, REPO
from harness.system.waiting import in_time, wait_until

__all__ = [
    "EXAMPLES",
    "REPO",
    "Agent",
    "Cluster",
    "Connection",
    "Refusal",
    "SharedCluster",
    "create_agent",
    "create_role",
    "in_time",
    "locations",
    "programs",
    "refused",
    "servers",
    "unique_name",
    "wait_until",
]
