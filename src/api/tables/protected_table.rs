//! A protected table's settings, and what they make of one of its rows.

use std::rc::Rc;

use crate::model::facts::error::{Result, invalid};
use crate::model::tables::protection::{Columns, Place, Protection};
use crate::model::tables::row::{RowAccess, RowPlace};
use crate::model::tables::row_lists::RowLists;
use crate::pg::calls::call::Memo;
use crate::pg::calls::trigger::Tuple;
use crate::pg::relation::{Column, Generated, Relation};
use crate::pg::values::jsonb::StoredSet;
use crate::pg::values::value::Value;

pub struct ProtectedTable {
    pub protection: Protection,
    pub columns: Columns<Column>,
}

impl ProtectedTable {
    pub fn of(table: &Relation) -> Result<Self> {
        let (protection, columns) = table.protection_and_columns().ok_or_else(|| {
            invalid(format!("{} is not protected, or has lost its settings", table.name()))
                .hint("Call ambit.protect() on it.")
        })?;
        Ok(Self { protection, columns })
    }

    /// The same, read once for all rows of a statement.
    pub fn remembered(Memo(memo): Memo<Rc<Self>>, table: &Relation) -> Result<Rc<Self>> {
        let kept = memo.take().map_or_else(|| Self::of(table).map(Rc::new), Ok)?;
        Ok(Rc::clone(memo.borrow_mut().insert(kept)))
    }

    pub fn resource(&self) -> Option<&str> {
        self.protection.resource.as_deref()
    }

    /// A BEFORE trigger does not see the new value of such a column.
    pub fn has_generated_column(&self) -> bool {
        self.columns.in_order().any(|column| column.generated != Generated::No)
    }

    pub fn access(&self, row: &Tuple) -> Result<RowAccess> {
        self.access_of(self.columns.in_order().map(|column| row.column(column.number)))
    }

    /// From the values of the deciding columns, in their stored order.
    pub fn access_of<'a>(&self, values: impl Iterator<Item = Value<'a>>) -> Result<RowAccess> {
        let values =
            Columns::from_order(&self.protection, values).ok_or_else(|| invalid("a deciding column is missing"))?;
        let id = || values.scope.map_or(Ok(None), Value::get);
        let place = match self.protection.place {
            Place::Context(context) => RowPlace::Context(context),
            Place::Scope => RowPlace::Scope(id()?),
            Place::Tree { .. } => RowPlace::Tree(id()?),
            Place::ScopeSet => RowPlace::Set(values.scope.map_or(Ok(StoredSet(None)), Value::get)?.0),
        };
        let lists = values.lists.zip(self.protection.default_policy.as_ref()).map(|(lists, default)| {
            Ok(RowLists {
                owner: lists.owner.get()?,
                readers: lists.readers.get()?,
                writers: lists.writers.get()?,
                policy: lists.policy.get::<Option<String>>()?.unwrap_or_else(|| default.clone()),
            })
        });
        Ok(RowAccess { place, lists: lists.transpose()? })
    }
}
