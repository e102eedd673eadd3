"""A database's data and catalogue, in forms that can be compared across an upgrade."""

import re
from typing import Any

from harness import Cluster

Data = dict[str, list[dict[str, Any]]]

_UUID = r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}"

# What pg_dump --binary-upgrade says about OIDs, transaction ids and files, and its random key.
# It also says where sequences stand, which is data.
_INCIDENTAL = re.compile(
    r"$|--|\\(un)?restrict |SELECT pg_catalog\.(binary_upgrade_|setval)|SET relfrozenxid"
    r"|WHERE oid = '\d"
)

# A restored view names each nameless constant after its type, as in `NULL::oid AS oid`.
_IMPLIED_NAME = re.compile(r"(::(\w+)) AS \2(?=,?$)", flags=re.M)


def data(cluster: Cluster) -> Data:
    """Every row of Ambit's tables and the user's, and where each sequence stands."""
    with cluster.connect() as op:
        relations = op.rows("""
            SELECT oid::regclass::text, relkind = 'S' FROM pg_class
            WHERE relkind IN ('r', 'S') AND relnamespace::regnamespace::text IN ('ambit', 'public')
        """)
        return {
            name: op.column(
                f"SELECT to_jsonb(r) FROM (SELECT {'last_value' if is_sequence else '*'} "
                f"FROM {name}) r ORDER BY 1"
            )
            for name, is_sequence in relations
        }


def assert_data_kept(before: Data, after: Data) -> None:
    """New tables and columns are allowed; every earlier value must still be there."""
    for name, rows in before.items():
        columns = list(rows[0]) if rows else []
        was = sorted(repr([row[column] for column in columns]) for row in rows)
        now = sorted(repr([row[column] for column in columns]) for row in after[name])
        assert now == was, f"the rows of {name} changed"


def row_counts(cluster: Cluster) -> dict[str, int]:
    return {name: len(rows) for name, rows in data(cluster).items()}


def findings(cluster: Cluster) -> list[tuple[str, ...]]:
    """What check_setup finds, and where."""
    with cluster.connect() as op:
        found = op.rows("SELECT finding, object FROM ambit.check_setup()")
    return sorted((finding, re.sub(_UUID, "<id>", where)) for finding, where in found)


def protections(cluster: Cluster) -> dict[str, list[str]]:
    """The policies and triggers of each of the user's tables."""
    with cluster.connect() as op:
        return dict(
            op.rows("""
                SELECT name, array_agg(definition ORDER BY definition) FROM (
                    SELECT tablename::text, p::text FROM pg_policies p WHERE schemaname = 'public'
                    UNION ALL
                    SELECT relname, concat_ws(' ', pg_get_triggerdef(t.oid), tgenabled)
                    FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
                    WHERE relnamespace = 'public'::regnamespace AND NOT tgisinternal
                ) parts (name, definition) GROUP BY name
            """)
        )


def catalogue(cluster: Cluster) -> set[str]:
    """Every object's definition, privileges and comment, and what a dump would include."""
    # Only in this mode does pg_dump spell out an extension's members.
    dump = cluster.run("pg_dump", "--schema-only", "--binary-upgrade").stdout
    dump = _IMPLIED_NAME.sub(r"\1", re.sub(_UUID, "<id>", dump))
    objects = {
        "\n".join(line for line in entry.splitlines() if not _INCIDENTAL.match(line))
        for entry in re.split(r"^-- Name: .*$", dump, flags=re.M)
    } - {""}
    with cluster.connect() as op:
        return objects | set(
            op.column("""
                SELECT 'version ' || extversion FROM pg_extension WHERE extname = 'ambit'
                UNION ALL
                SELECT format('dumped: %s %s', relation::regclass, condition)
                FROM pg_extension, unnest(extconfig, extcondition) AS config (relation, condition)
                WHERE extname = 'ambit'
            """)
        )


def assert_same_catalogue(upgraded: Cluster, fresh: Cluster) -> None:
    left, right = catalogue(upgraded), catalogue(fresh)
    differences = [f"only after the upgrade:\n{entry}" for entry in sorted(left - right)]
    differences += [f"only in a fresh install:\n{entry}" for entry in sorted(right - left)]
    assert not differences, "\n\n".join(differences)
