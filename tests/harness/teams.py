"""An application's schema with no column of Ambit's: teams, their boards, and cards on those.

Teams 7 and 8 have the boards 71, 72 and 81. A board has one card, whose id is the board's and a 1.
"""

from typing import Any

from harness.world import Caller, World

TABLES = """
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
    CREATE TABLE teams (id bigint PRIMARY KEY, name text);
    CREATE TABLE boards (id bigint PRIMARY KEY, team_id bigint REFERENCES teams, name text);
    CREATE TABLE cards (id bigint PRIMARY KEY, board_id bigint REFERENCES boards, name text);
    INSERT INTO teams VALUES (7), (8);
    INSERT INTO boards VALUES (71, 7), (72, 7), (81, 8);
    INSERT INTO cards VALUES (711, 71), (721, 72), (811, 81)
"""
PLACES = {
    "teams": "scope_path => 'teams/{id}', creator => 'rwx'",
    "boards": "scope_path => 'teams/{team_id}/boards/{id}'",
    "cards": "via => 'board_id'",
}
PLANS = {
    "index": "SET LOCAL enable_seqscan = off",
    "scan": """SET LOCAL enable_indexscan = off; SET LOCAL enable_indexonlyscan = off;
               SET LOCAL enable_bitmapscan = off""",
}


def protect(world: World, table: str, *more: str) -> None:
    """Protects one of the three tables in its usual place, with further arguments."""
    world.op.do(f"protect('{table}', {', '.join([PLACES[table], *more])})")


def install(world: World) -> World:
    world.op.do(TABLES)
    for table in PLACES:
        protect(world, table)
    world.scopes("teams/7", "teams/8")
    return world


def ids(table: str) -> str:
    return f"array(SELECT id FROM {table} ORDER BY id)"


def seen(caller: Caller, table: str, before: str = "") -> Any:
    """The ids that the caller reads, which must be the same by an index and by a scan."""
    by_index, by_scan = (caller.tries(f"{before}; {plan}; {ids(table)}") for plan in PLANS.values())
    assert by_index == by_scan, f"an index gives {by_index}, and a scan {by_scan}"
    return by_scan


def add_lists(world: World, table: str) -> None:
    """Gives the table row lists, under which only managers reach the rows that it has."""
    world.op.do(f"""
        ALTER TABLE {table} ADD owner text, ADD readers text[], ADD writers text[],
                            ADD access_policy text
    """)
    protect(world, table, "acl => true", "default_policy => 'listed'")
