//! What a table's settings make of one of its rows, and the columns that they name, as values and as SQL.

use std::rc::Rc;

use crate::model::caller::Caller;
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::verbs::Action;
use crate::model::placement::Place;
use crate::model::placement::path_rows::Finder;
use crate::model::placement::template::{Part, Placeholder, Template, Values};
use crate::model::tables::protection::{Columns, MAX_CHAIN};
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::model::tables::row_lists::{RowLists, Spelling};
use crate::pg::catalog::relation::{Column, Generated, Kind, Relation};
use crate::pg::catalog::table_settings::{ProtectedTable, SyncedTable};
use crate::pg::fmgr::trigger::Trigger;
use crate::pg::session::write_origin::WriteOrigin;
use crate::pg::store::pages::RowMark;
use crate::pg::store::tables::Tables;
use crate::pg::sys::quote::literal;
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

/// One search for the place of a row.
pub struct Lookup<'a> {
    pub store: &'a Tables,
    pub finder: &'a Finder,
    /// How much longer the chain of `via` may get.
    pub tables_left: usize,
    pub marks: Marks,
}

impl ProtectedTable {
    pub fn of(table: &Relation) -> Result<Rc<Self>> {
        table.protected().ok_or_else(|| {
            invalid(format!("{} is not protected, or has lost its settings", table.name()))
                .hint("Call ambit.protect() on it.")
        })
    }

    pub fn place(&self) -> &Place {
        &self.protection.place
    }

    pub fn resource(&self) -> Option<&str> {
        self.protection.resource.as_deref()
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

    /// From one entry for each of the deciding columns, in their stored order.
    pub fn columns_from<T>(&self, entries: impl IntoIterator<Item = T>) -> Result<Columns<T>> {
        Columns::from_order(&self.protection, entries.into_iter())
            .ok_or_else(|| invalid("a deciding column is missing"))
    }

    /// From the values of the deciding columns, in their stored order.
    pub fn row_of<'a>(&self, values: impl Iterator<Item = Value<'a>>) -> Result<Row> {
        let values = self.columns_from(values)?;
        let address = self.placement().address(&values)?;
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
        let mut lookup = Lookup { store, finder, tables_left: MAX_CHAIN, marks: Some(Vec::new()) };
        Ok((self.look_up(&mut lookup, row)?, lookup.marks))
    }

    pub fn look_up(&self, lookup: &mut Lookup, row: Row) -> Result<RowAccess> {
        let access = match row.address {
            Address::Place(place) => RowAccess::at(place),
            Address::Values(values) => self.placement().look_up(lookup, values)?,
        };
        Ok(RowAccess { lists: row.lists, ..access })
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

impl Trigger<'_> {
    /// Whether it fires for a row that a dump brings back. What follows from that row is in the dump too.
    pub fn is_restored_row(&self) -> bool {
        self.old.is_none() && WriteOrigin::current().restores_row()
    }

    /// What `read` makes of the old row and of the new one.
    pub fn read_rows<T>(&self, read: impl Fn(&Tuple) -> Result<Option<T>>) -> Result<(Option<T>, Option<T>)> {
        Ok((self.old.as_ref().map_or(Ok(None), &read)?, self.new.as_ref().map_or(Ok(None), &read)?))
    }
}

pub fn names(columns: &[Column]) -> Vec<&str> {
    columns.iter().map(|column| column.name.as_str()).collect()
}

/// Quoted, and with commas.
pub fn column_list<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    columns.into_iter().map(Column::quoted).collect::<Vec<_>>().join(", ")
}

/// How a column of row lists names agents.
pub fn spelling_in(column: &Column) -> Spelling {
    if matches!(column.kind(), Kind::Id | Kind::Ids) { Spelling::Id } else { Spelling::Name }
}

pub fn values_in<'a>(row: &'a Tuple, columns: &[Column]) -> Vec<Value<'a>> {
    columns.iter().map(|column| row.column(column.number)).collect()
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
