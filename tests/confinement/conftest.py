"""A protected table `notes`, an agent who reads a part of it, and confined roles."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import pytest

from confinement.wire import Wire
from harness import Cluster, Connection, create_agent, create_role
from harness.attempts import Actor

NOTES = """
    CREATE TABLE notes (
        id int PRIMARY KEY, body text, scope_id uuid DEFAULT ambit.scope_id('acme'));
    INSERT INTO notes VALUES (1, 'ours', ambit.create_scope('acme')),
                             (2, 'theirs', ambit.create_scope('globex'));
    GRANT ALL ON notes TO PUBLIC;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    SELECT ambit.protect('notes', scope_column => 'scope_id');
"""


@pytest.fixture
def key(op: Connection) -> str:
    """Alice's. She is the admin of `acme`, and so reads the note `ours` and not `theirs`.

    Every table that a test makes afterwards is granted to everybody.
    """
    op.run(NOTES)
    return create_agent(op, "alice", {"acme": "rwx"}).key


@pytest.fixture
def confine(op: Connection) -> Callable[..., str]:
    """`confine(read_only=True)` returns the name of a new role with those terms."""

    def make(**terms: object) -> str:
        role = create_role(op, "confined")
        named = "".join(f", {name} => %s" for name in terms)
        op.run(f"SELECT ambit.confine_role(%s{named})", role, *terms.values())
        return role

    return make


@pytest.fixture
def role(confine: Callable[..., str]) -> str:
    """A role that is confined on the default terms."""
    return confine()


@pytest.fixture
def agent(connect: Callable[..., Connection], role: str, key: str) -> Actor:
    """Alice on a confined connection, who logs in for each transaction."""
    return Actor(connect(role), key)


@pytest.fixture
def dial(cluster: Cluster, database: str) -> Iterator[Callable[..., Wire]]:
    """`dial(role, options="-c …")` opens a connection that sends single protocol messages."""
    with ExitStack() as wires:

        def open_wire(role: str, /, **parameters: str) -> Wire:
            wire = Wire(cluster, user=role, database=database, **parameters)
            wires.callback(wire.close)
            return wire

        yield open_wire


@pytest.fixture
def wire(dial: Callable[..., Wire], role: str, key: str) -> Wire:
    """A confined connection with Alice's key as its option."""
    return dial(role, options=f"-c ambit.key={key}")
