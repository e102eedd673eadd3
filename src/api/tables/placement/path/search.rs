//! Searching a table with a `scope_path` by path, past its policies.

use crate::api::tables::catalogue::Opened;
use crate::api::tables::placement::interface::{Question, Subtree};
use crate::api::tables::protected_table::placeholder_sql;
use crate::model::facts::error::Result;
use crate::model::facts::names;
use crate::model::placement::path_rows;
use crate::model::placement::segment::Decoded;
use crate::model::placement::template::{Placeholder, Template};
use crate::pg::catalog::relation::{Column, Kind};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::store::tables::Tables;
use crate::pg::store::{snapshot, sql};
use crate::pg::sys::quote::literal;
use crate::pg::values::value::Value;

/// An overlong value is hashed, and none shorter than this is.
const SHORTEST_HASHED: usize = names::MAX_BYTES / 3;

/// Whether a row lies at or below a path. Where a value cannot be told from its segment, it errs towards yes.
pub fn has_row_at((relation, table): &Opened, store: &Tables, path: &[String]) -> bool {
    let Some((rows, texts)) = rows_at(table, path) else { return false };
    // With a LIMIT in plain sight, the planner would hope for an early match and scan the table.
    let query = format!("WITH found AS MATERIALIZED ({rows}) TABLE found LIMIT 1");
    !sql::scan_as_owner(relation, store, &query, &[&texts], |_| ()).is_empty()
}

/// The same for a row that this transaction has written.
pub fn has_own_row_at((relation, table): &Opened, store: &Tables, path: &[String]) -> bool {
    let Some((rows, texts)) = rows_at(table, path) else { return false };
    sql::scan_as_owner(relation, store, &format!("{rows} AND age(xmin) <= 0"), &[&texts], is_own_row).contains(&true)
}

/// A query of those rows' `xmin`, and its `$1`. `None` if there can be none.
fn rows_at(table: &ProtectedTable, path: &[String]) -> Option<(String, Vec<String>)> {
    let (mut query, mut texts) = (format!("SELECT xmin FROM {} WHERE true", table.name), Vec::new());
    for (placeholder, segments) in table.place().path()?.template.bindings(path)? {
        query += &format!(" AND {}", holds(placeholder, &table.columns.named, segments, &mut texts)?);
    }
    Some((query, texts))
}

/// SQL that is true of exactly the rows whose path is at or below the subtree's top.
///
/// `holds` can use an index, but it follows the column's collation and errs towards yes. So each value's segments are
/// compared as well.
pub fn spells_subtree(template: &Template, columns: &[Column], subtree: &mut Subtree) -> Option<String> {
    let (path, texts) = (subtree.path.as_ref()?, &mut subtree.texts);
    let mut tests = vec!["true".to_owned()];
    for (placeholder, segments) in template.bindings(path)? {
        tests.push(holds(placeholder, columns, segments, texts)?);
        texts.push(segments.join("/"));
        tests.push(format!("{} = $1[{}]", first_segments(placeholder, columns, segments.len()), texts.len()));
    }
    Some(tests.join(" AND "))
}

/// SQL for that many segments of a placeholder's value, joined by slashes.
fn first_segments(placeholder: &Placeholder, columns: &[Column], count: usize) -> String {
    let value = format!("({}::text COLLATE \"C\")", placeholder_sql(placeholder, columns));
    let Some(split) = placeholder.split else { return format!("ambit.segment({value})") };
    format!(
        "(SELECT string_agg(ambit.segment(_piece.value), '/' ORDER BY _piece.place)
          FROM unnest(CASE {value} WHEN '' THEN '{{\"\"}}' ELSE string_to_array({value}, {}) END)
               WITH ORDINALITY AS _piece (value, place)
          WHERE _piece.place <= {count})",
        literal(&split.to_string())
    )
}

/// From a row that starts with its `xmin`.
pub fn is_own_row(row: &[Value]) -> bool {
    row[0].to_text().ok().and_then(|id| id.parse().ok()).is_some_and(snapshot::is_own_transaction)
}

/// SQL that tests a placeholder against segments, with its constants added to `texts`. `None` if no value can pass.
fn holds(wanted: &Placeholder, columns: &[Column], segments: &[String], texts: &mut Vec<String>) -> Option<String> {
    let (value, kind) = (placeholder_sql(wanted, columns), columns.get(wanted.column)?.kind());
    let mut bind = |text: String| {
        texts.push(text);
        format!("$1[{}]", texts.len())
    };
    match (path_rows::joined(segments, wanted.split), wanted.split, kind) {
        (Decoded::Value(text), Some(split), _) => {
            let (own, end) = (bind(text.clone()), bind(end_of_range(&text, split)));
            let start = bind(format!("{text}{split}"));
            Some(format!("{value} ~>=~ {own} AND {value} ~<~ {end} AND ({value} = {own} OR {value} ~>=~ {start})"))
        }
        (Decoded::Value(text), _, Kind::Integer) => text
            .parse::<i64>()
            .is_ok_and(|number| number.to_string() == text)
            .then(|| format!("{value} = {}::bigint", bind(text))),
        (Decoded::Value(text), _, Kind::Id) => names::as_id(&text)
            .is_some_and(|id| id.to_string() == text)
            .then(|| format!("{value} = {}::uuid", bind(text))),
        (Decoded::Value(text), ..) => Some(format!("{value} = {}", bind(text))),
        (Decoded::Unknown, None, _) => Some(format!("ambit.segment({value}::text) = {}", bind(segments.concat()))),
        (Decoded::Unknown, ..) => Some(format!("octet_length({value}) >= {SHORTEST_HASHED}")),
        _ => None,
    }
}

/// In the order of bytes, the first text after all that continue `text` with `split`.
fn end_of_range(text: &str, split: char) -> String {
    format!("{text}{}", (split..=char::MAX).nth(1).unwrap_or(split))
}

/// The values that a template's first placeholder has in the table. With `starts`, only those that equal or continue one.
pub fn first_values_in(question: Question, first: &Placeholder, starts: Option<&[String]>) -> Result<Vec<String>> {
    let ((relation, table), store) = (question.opened, &question.view.store);
    let (value, name) = (placeholder_sql(first, &table.columns.named), &table.name);
    let read = |row: &[Value]| row[0].to_text();
    let Some((starts, split)) = starts.zip(first.split) else {
        let query = format!("SELECT DISTINCT {value}::text COLLATE \"C\" FROM {name} WHERE {value} IS NOT NULL");
        return sql::scan_as_owner(relation, store, &query, &[], read).into_iter().collect();
    };
    let query = format!(
        "SELECT found FROM unnest($1, $2) AS _wanted (_start, _end), LATERAL (
             SELECT DISTINCT {value} COLLATE \"C\" FROM {name}
             WHERE {value} ~>=~ _wanted._start AND {value} ~<~ _wanted._end) AS _rows (found)
         WHERE found = _start OR starts_with(found, _start || $3)"
    );
    let ends: Vec<String> = starts.iter().map(|start| end_of_range(start, split)).collect();
    Result::from_iter(sql::scan_as_owner(relation, store, &query, &[&starts.to_vec(), &ends, &split.to_string()], read))
}
