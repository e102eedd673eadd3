//! What a protected table's settings make of one of its rows.

use std::rc::Rc;

use crate::model::caller::Caller;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::verbs::Action;
use crate::model::placement::Place;
use crate::model::placement::path_rows::Finder;
use crate::model::placement::template::{Part, Placeholder, Template, Values};
use crate::model::rule::{Command, Rule};
use crate::model::tables::protection::{Columns, MAX_CHAIN};
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::model::tables::row_lists::RowLists;
use crate::pg::catalog::relation::{Column, Generated, Relation};
use crate::pg::catalog::table_settings::{Parent, ProtectedTable, SyncedTable};
use crate::pg::exec::index_probes::Probe;
use crate::pg::store::pages::RowMark;
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;
use crate::pg::sys::quote::literal;
use crate::pg::values::jsonb::StoredSet;
use crate::pg::values::tuple::Tuple;
use crate::pg::values::value::Value;

/// Where a row's own columns say that it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Place(RowPlace),
    /// Those of a template's placeholders, or of the key of `via`.
    Values(Values),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub address: Address,
    pub lists: Option<RowLists>,
}

pub type Marks = Option<Vec<RowMark>>;

struct ParentRow {
    table: Rc<ProtectedTable>,
    row: Row,
    mark: Option<RowMark>,
}

impl ProtectedTable {
    pub fn of(table: &Relation) -> Result<Rc<Self>> {
        table.protected().ok_or_else(|| {
            invalid(format!("{} is not protected, or has lost its settings", table.name()))
                .hint("Call ambit.protect() on it.")
        })
    }

    pub fn resource(&self) -> Option<&str> {
        self.protection.resource.as_deref()
    }

    pub fn rules(&self, command: Command) -> Vec<Rule<'_>> {
        Rule::built_in(command, self.resource(), self.synced.is_some())
    }

    /// A BEFORE trigger does not see the new value of such a column.
    pub fn has_generated_column(&self) -> bool {
        self.columns.in_order().any(|column| column.generated != Generated::No)
    }

    pub fn row(&self, tuple: &Tuple) -> Result<Row> {
        self.row_of(self.columns.in_order().map(|column| tuple.column(column.number)))
    }

    /// The new row of an update, for a BEFORE trigger, with the values that its generated columns are going to have.
    pub fn coming_row(&self, table: &Relation, old: &Tuple, new: &Tuple) -> Result<Row> {
        if !self.has_generated_column() {
            return self.row(new);
        }
        match self.columns.in_order().any(|column| table.changes_source_of(column, old, new)) {
            true => self.row(&table.with_generated(new, self.columns.in_order())),
            false => self.row(old),
        }
    }

    /// From the values of the deciding columns, in their stored order.
    pub fn row_of<'a>(&self, values: impl Iterator<Item = Value<'a>>) -> Result<Row> {
        let values =
            Columns::from_order(&self.protection, values).ok_or_else(|| invalid("a deciding column is missing"))?;
        let id = || values.scope.map_or(Ok(None), Value::get);
        let address = match &self.protection.place {
            Place::Context(context) => Address::Place(RowPlace::Context(*context)),
            Place::Scope => Address::Place(RowPlace::Scope(id()?)),
            Place::Tree { .. } => Address::Place(RowPlace::Tree(id()?)),
            Place::ScopeSet => Address::Place(RowPlace::Set(values.scope.map_or(Ok(StoredSet(None)), Value::get)?.0)),
            Place::Path { path, .. } => Address::Values(placeholder_values(&path.template, &values.named)?),
            Place::Via { .. } => Address::Values(texts(&values.named)?),
        };
        let lists = values.lists.zip(self.protection.default_policy.as_ref()).map(|(lists, default)| {
            Ok(RowLists {
                owner: lists.owner.get()?,
                readers: lists.readers.get()?,
                writers: lists.writers.get()?,
                policy: lists.policy.get::<Option<String>>()?.unwrap_or_else(|| default.clone()),
            })
        });
        Ok(Row { address, lists: lists.transpose()? })
    }

    /// What the row's place and lists let the caller do, leaving out the capability.
    pub fn lets(&self, store: &Tables, caller: &Caller, action: Action, row: Row) -> Result<bool> {
        Ok(caller.allows_row(store, action, &self.access(store, &caller.finder, row)?))
    }

    /// Looks up the scope on the row's path, or the rows that it follows.
    pub fn access(&self, store: &Tables, finder: &Finder, row: Row) -> Result<RowAccess> {
        self.access_and_marks(store, finder, row).map(|(access, _)| access)
    }

    /// The same, with the marks of the rows that it follows, if each has one.
    pub fn access_and_marks(&self, store: &Tables, finder: &Finder, row: Row) -> Result<(RowAccess, Marks)> {
        let mut marks = Some(Vec::new());
        Ok((self.access_within(store, finder, row, MAX_CHAIN, &mut marks)?, marks))
    }

    fn access_within(
        &self,
        store: &Tables,
        finder: &Finder,
        row: Row,
        tables_left: usize,
        marks: &mut Marks,
    ) -> Result<RowAccess> {
        let at = |scope| RowAccess::at(RowPlace::Scope(scope));
        let access = match (row.address, &self.protection.place) {
            (Address::Place(place), _) => RowAccess::at(place),
            (Address::Values(values), Place::Path { path, when_null, .. }) => {
                at(finder.place(store, path, *when_null, &values).scope.map(|scope| scope.id))
            }
            (Address::Values(key), Place::Via { general_in, .. }) if key.contains(&None) => at(*general_in),
            (Address::Values(key), _) => {
                let found = self.parent_row(store, key)?.filter(|_| tables_left > 1);
                // No mark tells that a missing parent is still missing.
                match (marks.as_mut(), found.as_ref().and_then(|found| found.mark)) {
                    (Some(marks), Some(mark)) => marks.push(mark),
                    _ => *marks = None,
                }
                match found {
                    Some(ParentRow { table, row, .. }) => {
                        table.access_within(store, finder, row, tables_left - 1, marks)?.of_follower()
                    }
                    None => at(None),
                }
            }
        };
        Ok(RowAccess { lists: row.lists, ..access })
    }

    /// `None` unless there is exactly one, in a table that is protected.
    fn parent_row(&self, store: &Tables, key: Values) -> Result<Option<ParentRow>> {
        let Some((relation, columns)) = self.parent.as_ref().and_then(Parent::open) else { return Ok(None) };
        let Some(parent) = relation.protected() else { return Ok(None) };
        let (key, read) =
            (Vec::from_iter(key.into_iter().flatten()), |row: &[Value]| parent.row_of(row.iter().copied()));
        let found = match Probe::of(&relation, &columns, parent.columns.in_order()) {
            Some(probe) => probe.only_row(store, &key, read),
            None => {
                let deciding: Vec<String> = parent.columns.in_order().map(Column::quoted).collect();
                let query = format!(
                    "SELECT {} FROM {} WHERE {}",
                    deciding.join(", "),
                    relation.keyed_rows(),
                    has_key(&columns)
                );
                let mut rows = sql::scan_as_owner(&relation, store, &query, &[&key], read);
                rows.pop().filter(|_| rows.is_empty()).map(|row| (row, None))
            }
        };
        let Some((row, mark)) = found else { return Ok(None) };
        Ok(Some(ParentRow { table: parent, row: row?, mark }))
    }
}

impl SyncedTable {
    /// SQL for the name that one of its templates gives a row. It compares byte by byte.
    pub fn name_sql(&self, Template(parts): &Template) -> String {
        let spell = |part: &Part| match part {
            Part::Literal(text) => literal(text),
            Part::Value(value) => format!("{}::text COLLATE \"C\"", placeholder_sql(value, &self.columns)),
        };
        format!("({})", parts.iter().map(spell).collect::<Vec<_>>().join(" || "))
    }
}

/// SQL that compares the columns with the texts in the array `$1`.
pub fn has_key(columns: &[Column]) -> String {
    let test =
        |(column, place): (&Column, usize)| format!("{} = $1[{place}]::{}", column.quoted(), column.widest_type_name());
    columns.iter().zip(1..).map(test).collect::<Vec<_>>().join(" AND ")
}

pub fn texts(values: &[Value]) -> Result<Values> {
    values.iter().map(|value| value.field_text(&[])).collect()
}

/// From the values of the columns that the template names.
pub fn placeholder_values(template: &Template, columns: &[Value]) -> Result<Values> {
    let read =
        |wanted: &Placeholder| columns.get(wanted.column).map_or(Ok(None), |value| value.field_text(&wanted.fields));
    template.placeholders().map(read).collect()
}

/// The same for one placeholder, as SQL.
pub fn placeholder_sql(placeholder: &Placeholder, columns: &[Column]) -> String {
    let column = columns.get(placeholder.column).map(Column::quoted).unwrap_or_default();
    let Some((last, before)) = placeholder.fields.split_last() else { return column };
    let before: String = before.iter().map(|field| format!(" -> {}", literal(field))).collect();
    format!("({column}{before} ->> {})", literal(last))
}
