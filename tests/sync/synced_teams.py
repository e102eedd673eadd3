"""Two teams whose table of members is the source of grants, for the `test_sync_*` files."""

from typing import Any

from harness import Connection
from harness.attempts import Actor

TABLES = """
    CREATE TABLE users (id int PRIMARY KEY);
    CREATE TABLE teams (id bigint PRIMARY KEY, name text);
    CREATE TABLE members (
        team_id bigint REFERENCES teams ON DELETE CASCADE ON UPDATE CASCADE,
        user_id int REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE,
        role text, note text);
    INSERT INTO users SELECT generate_series(1, 9);
    INSERT INTO teams VALUES (1, 'ours'), (2, 'theirs');
    INSERT INTO members VALUES (1, 1, 'owner'), (1, 2, 'member'), (1, 3, 'viewer'), (2, 4, 'owner');
    GRANT ALL ON users, teams, members TO PUBLIC;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    SELECT ambit.protect('teams', scope_path => 'teams/{id}', creator => 'rwx');
"""
MODES = '{"owner": "rwx", "member": "rw-", "viewer": "r--", "banned": "---", "clerk": "r-x"}'
OWNER, MEMBER, VIEWER, RIVAL, NEWCOMER = 1, 2, 3, 4, 5
AT_FIRST = {1: "rwx", 2: "rw-", 3: "r--"}
TEAM_NAMES = "SELECT name FROM teams ORDER BY id"


def add(user: int, role: str, team: int = 1) -> str:
    return f"INSERT INTO members VALUES ({team}, {user}, '{role}')"


def remove(user: int) -> str:
    return f"DELETE FROM members WHERE user_id = {user}"


def set_role(user: int, role: str) -> str:
    return f"UPDATE members SET role = '{role}' WHERE user_id = {user}"


def modes_on(op: Connection, path: str = "teams/1") -> dict[int, str]:
    """The grants on a scope, by the number of the user."""
    query = """
        SELECT substr(a.name, 6)::int, ambit.mode_to_string(mode) FROM ambit.permissions
        JOIN ambit.agents a ON a.id = agent_id JOIN ambit.scopes s ON s.id = scope_id
        WHERE path = %s AND a.name LIKE 'user:%%'
    """
    return {user: mode for user, mode in op.rows(query, path)}


class Teams:
    def __init__(self, op: Connection, app: Connection, on_denied: str | None = "skip") -> None:
        """With `on_denied=None`, the table of members is not protected."""
        self.op, self.app = op, app
        op.run(TABLES)
        if on_denied:
            protect = "SELECT ambit.protect('members', scope_path => %s, on_denied => %s)"
            op.run(protect, "teams/{team_id}", on_denied)
        self.sync()

    def sync(
        self, table: str = "members", scope: str = "teams/{team_id}", modes: str = MODES
    ) -> None:
        self.op.run(
            "SELECT ambit.sync_grants(%s, 'user:{user_id}', %s, NULL::text, 'role', %s)",
            *(table, scope, modes),
        )

    def add_boards(self) -> None:
        """The board 10 of team 1, with a table of members of its own."""
        self.op.run("""
            CREATE TABLE boards (team_id bigint REFERENCES teams ON DELETE CASCADE, id int,
                                 PRIMARY KEY (team_id, id));
            CREATE TABLE seats (team_id bigint, board_id int, user_id int, role text,
                FOREIGN KEY (team_id, board_id) REFERENCES boards ON DELETE CASCADE);
            INSERT INTO boards VALUES (1, 10);
            SELECT ambit.protect('boards', scope_path => 'teams/{team_id}/boards/{id}');
            SELECT ambit.protect('seats', via => 'team_id, board_id');
        """)
        self.sync("seats", "teams/{team_id}/boards/{board_id}")

    def key(self, user: int, **arguments: Any) -> str:
        name = f"user:{user}"
        if not self.op.rows("SELECT 1 FROM ambit.agents WHERE name = %s", name):
            self.op.run("SELECT ambit.create_agent(%s)", name)
        named = "".join(f", {argument} => %s" for argument in arguments)
        return str(self.op.value(f"SELECT ambit.create_key(%s{named})", name, *arguments.values()))

    def user(self, user: int, **key: Any) -> Actor:
        return Actor(self.app, self.key(user, **key))

    def modes(self, path: str = "teams/1") -> dict[int, str]:
        return modes_on(self.op, path)

    def sync_findings(self) -> list[tuple[Any, ...]]:
        query = "SELECT object, fix FROM ambit.check_setup() WHERE finding = 'sync_broken'"
        return self.op.rows(query)
