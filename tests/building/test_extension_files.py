"""scripts/extension-files.sh, which does cargo-pgrx's part of a build, on a made-up project."""

import shutil

import pytest

from harness import REPO, programs

PROJECT = {
    "Cargo.toml": '[package]\nversion = "1.2.3"\n\n[dependencies.other]\nversion = "9"\n',
    "ambit.control": "default_version = '@CARGO_VERSION@'\n",
    "sql/a.sql": "SELECT 'MODULE_PATHNAME'; -- and no newline",
    "sql/part/b.sql": "SELECT 2;\n",
    "sql/unlisted.sql": "SELECT 3;\n",
    "sql/ambit--1.0.0--1.2.3.sql": "SELECT 'MODULE_PATHNAME', '@CARGO_VERSION@';\n",
    "src/lib.rs": "//! See the extension_sql_file! calls.\n",
    "src/deep/list.rs": """
        extension_sql_file!("../../sql/part/b.sql", bootstrap);
        // extension_sql_file!("../../sql/unlisted.sql");
        extension_sql_file!(
            "../../sql/a.sql",
            requires = ["b"]
        );
    """,
}


@pytest.fixture
def write_files(tmp_path):
    def run(changes=None):
        shutil.copytree(REPO / "scripts", tmp_path / "scripts")
        for name, text in (PROJECT | (changes or {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        programs.run(tmp_path / "scripts/extension-files.sh", tmp_path / "out")
        return {file.name: file.read_text() for file in (tmp_path / "out").iterdir()}

    return run


def test_it_joins_the_listed_files_in_order_and_fills_in_the_version(write_files):
    assert write_files() == {
        "ambit.control": "default_version = '1.2.3'\n",
        "ambit--1.0.0--1.2.3.sql": "SELECT 'MODULE_PATHNAME', '1.2.3';\n",
        "ambit--1.2.3.sql": "-- sql/part/b.sql\nSELECT 2;\n\n"
        "-- sql/a.sql\nSELECT 'MODULE_PATHNAME'; -- and no newline\n",
    }


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"src/deep/list.rs": ""}, "found: none"),
        ({"src/lib.rs": 'extension_sql_file!("../sql/unlisted.sql");'}, "exactly one file"),
        ({"src/deep/list.rs": 'extension_sql_file!("../../sql/gone.sql");'}, "No such file"),
    ],
)
def test_it_fails_rather_than_write_a_partial_or_unordered_script(write_files, changes, complaint):
    with pytest.raises(RuntimeError, match=complaint):
        write_files(changes)
