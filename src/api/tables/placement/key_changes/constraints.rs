//! What a table's constraints say about a change to a placeholder's value.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::api::act::latest;
use crate::api::tables::protected_table::has_key;
use crate::model::placement::template::{Placeholder, Template};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::{CatalogueCache, Parent};
use crate::pg::session::view::{self, StatementId};
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;
use crate::pg::values::value::ObjectId;

const MAX_KNOWN_PARENTS: usize = 1_000;

/// A query of a parent table, and the key for which it looks.
type Lookup = (String, Vec<String>);

thread_local! {
    static CONSTRAINTS: CatalogueCache<u32, Rc<[Constraint]>> = CatalogueCache::default();
    /// Whether each parent exists, for one statement. Many of its rows go the same way.
    static PARENTS: RefCell<(StatementId, BTreeMap<Lookup, bool>)> = RefCell::default();
}

/// The columns of a foreign key, and its parent. A unique key has none.
type Constraint = (Vec<i16>, Option<Parent>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Meaning {
    /// The row goes to something else, which exists.
    Move,
    /// The row goes from one parent to another. Only the commit can tell whether that one has replaced the first.
    NewParent { table: u32, key: Vec<i16>, old: Vec<String>, new: Vec<String> },
    /// What the value stands for is the same, under another name.
    NewKey,
    /// No constraint tells.
    Unknown,
}

impl Meaning {
    /// For the commit. With no cascade, a key is changed by inserting a parent, repointing its rows and deleting the old.
    pub fn is_move(&self, now: &Tables, before: &Tables) -> bool {
        let Self::NewParent { table, key, old, new } = self else { return *self == Self::Move };
        Parent { oid: *table, key: key.clone() }.open().is_none_or(|(parent, key)| {
            let has_row = |store, values| finds(&parent, store, &lookup(&parent, &key, values));
            has_row(now, old) || has_row(before, new)
        })
    }
}

/// One row's update, as a template sees it.
pub struct Update<'a> {
    pub table: &'a Relation,
    pub template: &'a Template,
    /// Those that the template's placeholders count.
    pub columns: &'a [Column],
    pub old: &'a [Option<String>],
    pub new: &'a [Option<String>],
}

impl Update<'_> {
    /// The placeholders from the first that has changed. Those after it name something else too, whatever their values.
    pub fn changed(&self) -> std::ops::Range<usize> {
        self.old.iter().zip(self.new).take_while(|(old, new)| old == new).count()..self.old.len()
    }

    /// A constraint speaks for a placeholder if it is on that column, and otherwise only on those before it.
    pub fn meaning_at(&self, place: usize) -> Meaning {
        let number = |value: &Placeholder| self.columns.get(value.column).filter(|_| value.is_whole());
        let so_far: Vec<Option<&Column>> = self.template.placeholders().take(place + 1).map(number).collect();
        let place_of = |number: &i16| so_far.iter().rposition(|column| column.is_some_and(|it| it.number == *number));
        let meaning = |(columns, parent): &Constraint| {
            let places = columns.iter().map(place_of).collect::<Option<Vec<_>>>().filter(|all| all.contains(&place))?;
            let Some(parent) = parent else { return Some(Meaning::NewKey) };
            let (parent, key) = parent.open()?;
            let is_exact = |(at, other): (&usize, &Column)| so_far[*at].is_some_and(|it| it.matches_exactly(other));
            places.iter().zip(&key).all(is_exact).then(|| self.by_parents(&parent, &key, &places))
        };
        constraints_of(self.table).iter().find_map(meaning).unwrap_or(Meaning::Unknown)
    }

    /// A cascade, `SET NULL` and `SET DEFAULT` find the old parent gone. Under a deferred key, the new one may be missing.
    fn by_parents(&self, parent: &Relation, key: &[Column], places: &[usize]) -> Meaning {
        let [old, new] =
            [self.old, self.new].map(|row| places.iter().map(|place| row[*place].clone()).collect::<Option<Vec<_>>>());
        let exists = |values: &Vec<String>| has_row(parent, key, values);
        if old == new || !old.iter().chain(&new).all(exists) {
            return Meaning::NewKey;
        }
        let (table, key) = (parent.oid(), key.iter().map(|column| column.number).collect());
        old.zip(new).map_or(Meaning::Move, |(old, new)| Meaning::NewParent { table, key, old, new })
    }
}

fn lookup(parent: &Relation, key: &[Column], values: &[String]) -> Lookup {
    (format!("SELECT true FROM {} WHERE {}", parent.keyed_rows(), has_key(key)), values.to_vec())
}

fn finds(parent: &Relation, store: &Tables, (query, values): &Lookup) -> bool {
    !sql::scan_as_owner(parent, store, query, &[values], |_| ()).is_empty()
}

fn has_row(parent: &Relation, key: &[Column], values: &[String]) -> bool {
    let (statement, mut known) = PARENTS.take();
    if statement != view::statement() || known.len() > MAX_KNOWN_PARENTS {
        known.clear();
    }
    let exists = *known.entry(lookup(parent, key, values)).or_insert_with_key(|it| finds(parent, &latest(), it));
    PARENTS.set((view::statement(), known));
    exists
}

/// Foreign keys come first: the one row of settings that a team may have is not that team.
fn constraints_of(table: &Relation) -> Rc<[Constraint]> {
    // A key to a partitioned table has one more row in the catalogue for each partition.
    let query = "SELECT json_build_array(columns, parent) FROM (
             SELECT 1, oid, conkey, json_build_object('oid', confrelid::bigint, 'key', confkey) FROM pg_constraint c
             WHERE contype = 'f' AND conrelid = $1
               AND NOT EXISTS (SELECT FROM pg_constraint WHERE oid = c.conparentid AND conrelid = $1)
             UNION ALL
             SELECT 2, indexrelid, indkey[:indnkeyatts - 1], NULL FROM pg_index
             WHERE indrelid = $1 AND indisunique AND indpred IS NULL) found (rank, oid, columns, parent)
         ORDER BY rank, oid";
    CONSTRAINTS.with(|known| known.get_or_read(table.oid(), || sql::query(query, &[&ObjectId(table.oid())]).into()))
}
