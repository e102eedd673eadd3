"""The source keeps the shape that its headers state, going by its `use` lines and paths."""

import os
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest

from harness import REPO

SRC = REPO / "src"
FLOORS = ["api", "pg", "model"]
NOT_CODE = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \b[bc]?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])'
        | \bpub\(in\ [\w:]+\)""",
    re.DOTALL | re.VERBOSE,
)
USE = re.compile(r"\buse\s+([^;]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def module_of(file):
    parts = file.relative_to(SRC).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


FILES = {module_of(file): file for file in sorted(SRC.rglob("*.rs"))}
CODE = {module: NOT_CODE.sub(" ", file.read_text()) for module, file in FILES.items()}


def name(module):
    return str(FILES[module].relative_to(SRC))


def imported(tree):
    """Gives the local name and the path of each leaf of a `use` tree."""
    prefixes, path, alias = [[]], [], None
    tokens = iter([*re.findall(r"\w+|[{},*]", tree), ","])
    for token in tokens:
        if token == "as":
            alias = next(tokens)
        elif token == "{":
            prefixes.append(prefixes[-1] + path)
            path = []
        elif token in ",}":
            if path:
                whole = prefixes[-1] + ([] if path == ["self"] else path)
                yield alias or whole[-1], whole
            path, alias = [], None
            if token == "}":
                prefixes.pop()
        else:
            path.append(token)


def modules_named(code, module):
    """The files that a module's code names. A `mod` line alone names none."""
    imports = [leaf for tree in USE.findall(code) for leaf in imported(tree)]
    aliases = dict(imports)
    inline = [path.split("::") for path in PATH.findall(USE.sub("", code))]
    inline = [aliases.get(first, [first]) + rest for first, *rest in inline]
    for path in [path for _, path in imports] + inline:
        if path[0] not in ("crate", "self", "super") and (*module, path[0]) not in FILES:
            continue
        found = module
        for segment in path:
            steps = {"crate": (), "self": found, "super": found[:-1]}
            found = steps.get(segment, (*found, segment))
        while found not in FILES:
            found = found[:-1]
        yield found


def uses_of(module):
    code, _, unit_tests = CODE[module].partition("mod tests {")
    return {*modules_named(code, module), *modules_named(unit_tests, (*module, "tests"))} - {module}


USES = [(user, used) for user in FILES for used in sorted(uses_of(user))]


def uses_within(folder):
    """Each use between two entries of a folder, with an example. Its own file is `mod`."""
    depth, found = len(folder), {}
    for user, used in USES:
        if user[:depth] == used[:depth] == folder:
            entries = (*user, "mod")[depth], (*used, "mod")[depth]
            if entries[0] != entries[1]:
                found[entries] = f"{name(user)} uses {name(used)}"
    return found


def circle_in(uses):
    """The examples along one circle, if there is any."""
    graph = defaultdict(list)
    for user, used in uses:
        graph[used].append(user)
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        circle = error.args[1]
        return [uses[pair] for pair in zip(circle, circle[1:], strict=False)]
    return []


def against(order, uses):
    rank = {entry: place for place, entry in enumerate(order)}
    last = len(order)
    return [how for (a, b), how in uses.items() if rank.get(a, last) > rank.get(b, last)]


def test_every_way_to_name_a_file_is_seen():
    code = """
        use crate::model::{facts::{self as words, time::Instant}, place::tree};
        use super::catalog::relation::*;
        pub(in crate::api) fn f() {
            words::path::parse("crate::api::act"); // crate::api::log
            $crate::pg::sys::quote::literal('"');
            batch::close(std::mem::take(x));
        }
    """
    assert {name(module) for module in modules_named(NOT_CODE.sub(" ", code), ("pg", "store"))} == {
        *["model/facts/mod.rs", "model/facts/time.rs", "model/facts/path.rs"],
        *["model/place/tree.rs", "pg/catalog/relation.rs", "pg/sys/quote.rs"],
        *["pg/store/batch.rs"],
    }


def test_no_files_use_each_other_in_a_circle():
    circle = circle_in({(user, used): f"{name(user)} uses {name(used)}" for user, used in USES})
    assert not circle, "\n".join(circle)


def test_no_folders_use_each_other_in_a_circle():
    circles = ["; ".join(circle_in(uses_within(module))) for module in FILES]
    assert not any(circles), "\n".join(filter(None, circles))


def test_calls_go_from_api_to_pg_to_model():
    uses = uses_within(())
    assert {("api", "pg"), ("pg", "model")} <= uses.keys()
    assert against(FLOORS, uses) == []


@pytest.mark.parametrize("floor", FLOORS)
def test_the_order_that_a_floor_states_holds(floor):
    header = " ".join(re.findall(r"^//!(.*)", FILES[floor,].read_text(), re.MULTILINE))
    (sentence,) = re.findall(r"uses only the ones after it:([^.]*)\.", header)
    order = re.findall(r"`(\w+)`", sentence)
    entries = {module[1] for module in FILES if module[:1] == (floor,) and module[1:]}
    folders = {entry for entry in entries if (SRC / floor / entry).is_dir()}
    assert folders <= set(order) <= entries

    only_for_tests = set(re.findall(r"#\[cfg\(test\)\]\s*mod (\w+);", CODE[floor,]))
    if "the files beside this one" not in sentence:
        assert entries - only_for_tests == set(order)
    # The floor's own file has no place in the order. The tests of circles cover it.
    uses = {pair: how for pair, how in uses_within((floor,)).items() if "mod" not in pair}
    assert against([*only_for_tests, *order], uses) == []


@pytest.mark.parametrize("top", ["src", "tests"])
def test_no_folder_has_more_than_14_files(top):
    sizes = {}
    for folder, subfolders, files in os.walk(REPO / top):
        subfolders[:] = set(subfolders) - {"__pycache__", "node_modules"}
        sizes[os.path.relpath(folder, REPO)] = len(files)
    assert len(sizes) > 10
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}


def test_only_pg_is_unsafe():
    floors = {name(m).split("/")[0] for m, code in CODE.items() if re.search(r"\bunsafe\b", code)}
    assert floors == {"pg"}


def test_only_rethrow_catches_an_unwind():
    """It raises each one again. Code that went on would find PostgreSQL's state half changed."""
    shipped = {module: code.partition("#[cfg(test)]")[0] for module, code in CODE.items()}
    catching = {name(m) for m, code in shipped.items() if re.search("catch_unwind|PgTry", code)}
    assert catching == {"pg/sys/rethrow.rs"}


def test_each_safety_comment_gives_its_own_reason():
    reasons = [r for file in FILES.values() for r in re.findall("SAFETY: (.*)", file.read_text())]
    assert len(reasons) > 100
    assert [r for r in reasons if re.match("(?i)as above|see above|as the caller", r)] == []


def test_one_file_installs_the_hooks():
    installs = re.compile(
        r"pg_sys::\w+_hook\b|\bRegister(Sub)?XactCallback|\bCacheRegister\w+|\bPqCommMethods"
        r"|\bregister_(sub)?xact_callback|\bstandard_(planner|Executor|ProcessUtility)"
    )
    assert {name(m) for m, code in CODE.items() if installs.search(code)} == {"pg/hooks.rs"}


def test_only_the_hooks_use_what_is_only_faster():
    users = {user for user, used in uses_within(("pg",)) if used == "optimize"}
    assert users == {"hooks"}


def test_the_architecture_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+\.rs)`", (REPO / "docs/architecture.md").read_text())
    files = [f"/{name(module)}" for module in FILES]
    assert len(named) > 50
    assert [path for path in named if not any(file.endswith(f"/{path}") for file in files)] == []
