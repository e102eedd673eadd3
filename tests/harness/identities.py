"""Database roles and Ambit agents, each made in one line."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from harness.connection import Connection

_serial = itertools.count(1)


@dataclass(frozen=True)
class Agent:
    name: str
    id: UUID
    key: str


def unique_name(prefix: str) -> str:
    return f"{prefix}_{next(_serial)}"


def create_role(op: Connection, prefix: str = "role", options: str = "") -> str:
    """Makes a role that can connect. Roles belong to the whole cluster, hence the unique name."""
    name = unique_name(prefix)
    op.run(f"CREATE ROLE {name} LOGIN {options}")
    return name


def create_agent(
    op: Connection,
    name: str,
    grants: Mapping[str, str] | None = None,
    *,
    agent_kind: str = "human",
    **key_arguments: Any,
) -> Agent:
    """Makes an agent with a key. `grants` maps paths, created as needed, to modes like 'rw-'.

    Other keywords go to `ambit.create_key`, as in `floor=["org/acme"]` or `kind="supervisor"`.
    """
    agent_id = op.value("SELECT ambit.create_agent(%s, %s)", name, agent_kind)
    for path, mode in (grants or {}).items():
        op.run("SELECT ambit.create_scope(%s)", path)
        op.run("SELECT ambit.grant_mode(%s, %s, %s)", name, path, mode)
    named = "".join(f", {argument} => %s" for argument in key_arguments)
    key = op.value(f"SELECT ambit.create_key(%s{named})", name, *key_arguments.values())
    return Agent(name, agent_id, key)
