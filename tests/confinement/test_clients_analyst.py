"""An analyst's queries give a confined role what they give an unconfined one with the same key."""

import re

import pytest

from harness import REPO, Cluster, create_agent, locations, refused
from harness.clients import CLIENTS
from harness.system.servers import server_with_pgvector

SECTIONS = re.findall(
    r"^-- ([\w ]+)\n(.*?)(?=^-- |\Z)", (CLIENTS / "analyst_queries.sql").read_text(), re.M | re.S
)
QUERIES = {
    f"{topic} {number}": query
    for topic, text in SECTIONS
    for number, query in enumerate(text.strip().removesuffix(";").split(";\n"), start=1)
}


@pytest.fixture(scope="module")
def sides():
    """A confined connection and an unconfined one."""
    bindir = server_with_pgvector(locations.scratch_directory("pgvector"))
    with Cluster(bindir=bindir) as server, server.connect() as op:
        op.run("CREATE EXTENSION ambit; CREATE ROLE confined LOGIN; CREATE ROLE free LOGIN")
        key = create_agent(op, "analyst", {"acme": "r--"}).key
        op.run((CLIENTS / "analyst_schema.sql").read_text())
        op.run("GRANT SELECT ON ALL TABLES IN SCHEMA public TO confined, free")
        op.run("SELECT ambit.confine_role('confined', read_only => true)")
        with (
            server.connect(role="confined", options=f"-c ambit.key={key}") as confined,
            server.connect(role="free", options=f"-c ambit.key={key}") as free,
        ):
            yield confined, free


def as_text(connection, query):
    """The server's own text for each value, so that no type needs a loader."""
    result = connection.raw.execute(query).pgresult
    columns = range(result.nfields)
    return [[result.get_value(row, column) for column in columns] for row in range(result.ntuples)]


@pytest.mark.parametrize("name", QUERIES)
def test_a_query_has_the_same_result_when_confined(sides, name):
    confined, free = sides
    expected = as_text(free, QUERIES[name])
    assert any(value is not None for row in expected for value in row), "the query shows nothing"
    assert as_text(confined, QUERIES[name]) == expected


def test_one_side_is_confined_and_both_see_only_the_keys_rows(sides):
    confined, free = sides
    with refused("confined"):
        confined.run("EXPLAIN SELECT 1")
    assert free.run("EXPLAIN SELECT 1") == 1
    assert [side.value("SELECT count(*) FROM orders") for side in sides] == [120, 120]


def test_the_manual_gives_the_number_of_queries():
    assert f"all {len(QUERIES)} queries" in (REPO / "docs/confinement.md").read_text()
