//! What `check_setup` and `suggest_protection` need to know of a foreign key.

use std::rc::Rc;

use serde_json::json;

use super::setup;
use crate::api::act::Operator;
use crate::api::tables::catalogue::{Opened, open_protected};
use crate::model::facts::error::Result;
use crate::model::placement::template::{Part, Template};
use crate::model::tables::protection::MAX_CHAIN;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::export;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::{Json, ObjectId};

export!(describe_key);

/// A foreign key between two protected tables.
struct Link {
    source: Rc<ProtectedTable>,
    target: Opened,
    /// Each of the source's columns, and the one that it refers to.
    columns: Vec<(String, String)>,
}

fn describe_key(
    _: Operator,
    ObjectId(source): ObjectId,
    columns: Vec<String>,
    ObjectId(target): ObjectId,
    target_columns: Vec<String>,
) -> Result<Json> {
    let call =
        following_call(source, &columns, target).filter(|_| can_be_followed(source, &columns, target, &target_columns));
    let (tables, columns) =
        (open_protected(source).zip(open_protected(target)), columns.into_iter().zip(target_columns).collect());
    let link = tables.map(|((_, source), target)| Link { source, target, columns }).filter(Link::shares_place);
    Ok(Json::of(json!({
        "shares_place": link.is_some(),
        "shares_rights": link.is_some_and(|link| !link.source_asks_more()),
        "call": call,
    })))
}

/// Whether the columns' types let `via` follow the key.
pub fn can_be_followed(source: u32, columns: &[String], target: u32, target_columns: &[String]) -> bool {
    let column = |table, name| Relation::open(table)?.column(name);
    let mut pairs =
        columns.iter().zip(target_columns).map(|(own, other)| column(source, own).zip(column(target, other)));
    pairs.all(|pair| pair.is_some_and(|(own, other)| own.matches_exactly(&other)))
}

/// The SQL that would place a table's rows by the key. `None` if the target's chain has no room for it.
fn following_call(source: u32, columns: &[String], target: u32) -> Option<String> {
    let (_, parent) = open_protected(target).filter(|(_, parent)| parent.chain().count() < MAX_CHAIN)?;
    let arguments = [("via", Some(literal(&columns.join(", ")))), ("via_table", Some(literal(&parent.name)))];
    Some(setup::call("protect", &Relation::open(source)?.name(), &arguments))
}

impl Link {
    fn joins(&self, own: Option<&Column>, other: Option<&Column>) -> bool {
        own.zip(other).is_some_and(|(own, other)| self.columns.contains(&(own.name.clone(), other.name.clone())))
    }

    fn is_followed(&self) -> bool {
        let is_named = |(own, _): &(String, String)| self.source.columns.named.iter().any(|named| named.name == *own);
        self.source.parent.as_ref().is_some_and(|parent| parent.oid == self.target.0.oid())
            && self.columns.iter().all(is_named)
    }

    /// Whether a row is where the row that it refers to is, or below a row that stands for a scope.
    fn shares_place(&self) -> bool {
        let (own, other) = (&self.source.columns, &self.target.1.columns);
        let is_by_scope = match (self.source.place().is_tree(), self.target.1.place().is_tree()) {
            (true, true) => self.joins(own.parent.as_ref(), other.scope.as_ref()),
            _ => self.joins(own.scope.as_ref(), other.scope.as_ref()),
        };
        self.is_followed() || is_by_scope || self.shares_place_at_ends_of_chains()
    }

    /// Nothing keeps a row from referring to another tenant's, but only its own writer can make it do so.
    /// So two tables that are placed by tenant alone count as being in one place.
    fn shares_place_at_ends_of_chains(&self) -> bool {
        let (Some(own_end), Some(other_end)) = (self.source.chain().last(), self.target.1.chain().last()) else {
            return false;
        };
        let (own, other) = (own_end.place(), other_end.place());
        if own.is_unscoped() {
            return own == other;
        }
        let (own, other) = match own.path().zip(other.path().filter(|_| !other.is_tree())) {
            Some((own, other)) if own.context == other.context => (&own.template, &other.template),
            _ => return false,
        };
        let is_same_path = || {
            self.source.parent.is_none()
                && self.target.1.parent.is_none()
                && own.placeholders().zip(other.placeholders()).all(|(own, other)| {
                    self.joins(own_end.columns.named.get(own.column), other_end.columns.named.get(other.column))
                })
        };
        let is_level = own.0.len() == other.0.len() && !own_end.place().is_tree();
        starts_like(own, other)
            && (other.placeholders().count() <= 1 || is_same_path())
            && (is_level || self.target.1.has_one_row_at_a_path(&self.target.0))
    }

    /// Whether the source's rows need a capability or a place in a list that the target's do not.
    fn source_asks_more(&self) -> bool {
        let listing = if self.is_followed() { 1 } else { usize::MAX };
        self.source.resource().is_some_and(|own| Some(own) != self.target.1.resource())
            || self.source.chain().take(listing).any(|table| table.columns.lists.is_some())
    }
}

/// Whether a template starts with the other's literal segments, and has placeholders where that has.
fn starts_like(Template(parts): &Template, Template(start): &Template) -> bool {
    let is_alike = |(own, other)| matches!((own, other), (&Part::Value(_), &Part::Value(_))) || own == other;
    parts.len() >= start.len() && parts.iter().zip(start).all(is_alike)
}
