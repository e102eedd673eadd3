"""The manual: its SQL runs, its links lead somewhere, and its reference is complete."""

import re
from functools import cache

import pytest

from harness import REPO, manual
from harness.manual import PAGES, blocks, sql_of
from harness.refusals import SQLSTATES

REFERENCE = (REPO / "docs/reference.md").read_text()


def lines(text):
    return [line.strip() for line in text.splitlines()]


@cache
def run_page(page):
    return manual.run(sql_of(page), "--quiet")[0]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sql")], ids=lambda p: p.name)
def test_the_sql_of_a_page_runs_and_prints_the_tables_that_it_shows(page):
    printed = lines(run_page(page))
    shown = [line for text in blocks(page, "text") if "-+-" in text for line in lines(text)]
    assert printed
    assert [line for line in shown if line not in printed] == []


def test_the_readme_example_shows_the_rows_that_it_says():
    printed = lines(run_page(REPO / "README.md"))
    logged_in = printed.index("Ship on Friday")
    assert printed[logged_in : logged_in + 3] == ["Ship on Friday", "General knowledge", "(2 rows)"]
    assert "(0 rows)" in printed[logged_in:]


def test_the_pages_run_where_a_role_needs_its_password():
    with pytest.raises(RuntimeError, match="Peer authentication failed"):
        manual.run("CREATE ROLE agent_sql LOGIN;\n\\connect - agent_sql")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_function_has_a_comment_and_an_entry_with_its_arguments(op):
    functions = op.rows("""
        SELECT proname, coalesce(proargnames[:pronargs], '{}'), obj_description(oid, 'pg_proc')
        FROM pg_proc WHERE pronamespace = 'ambit'::regnamespace AND proname !~ '^_'
    """)
    entries = {
        (name, tuple(re.findall(r"(?:^|, )(?:VARIADIC )?(\w+)", arguments)))
        for name, arguments in re.findall(r"^\| `(\w+)\((.*?)\)` \|", REFERENCE, re.M)
    }
    assert entries == {(name, tuple(arguments)) for name, arguments, _ in functions}
    assert [name for name, _, comment in functions if not comment] == []


def test_every_public_relation_has_a_comment_and_an_entry_with_its_columns(op):
    relations = op.rows("""
        SELECT relname, obj_description(c.oid, 'pg_class'),
               string_agg(format('`%s`', attname), ', ' ORDER BY attnum)
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
        WHERE relnamespace = 'ambit'::regnamespace AND relkind IN ('r', 'v') AND relname !~ '^_'
        GROUP BY c.oid
    """)
    assert relations
    for name, comment, columns in relations:
        assert f"| `{name}` | {columns} | {comment} |" in REFERENCE


def test_every_setting_and_error_has_an_entry(op):
    op.run("SELECT ambit.agent_id()")
    settings = op.column("SELECT name FROM pg_settings WHERE name LIKE 'ambit.%'")
    settings.append("ambit.key")  # It is kept out of pg_settings.
    assert settings == re.findall(r"^\| `(ambit\.\w+)` \|", REFERENCE, re.M)
    documented = re.findall(r"^\| (\d{5}) \| `(\w+)` \|", REFERENCE, re.M)
    assert {error: state for state, error in documented} == SQLSTATES
