//! A tenant's own row, which takes the tenant's scope along when it is deleted with its members.

use uuid::Uuid;

use crate::api::act::{Act, latest};
use crate::api::place::scope_changes::{self, Route};
use crate::api::tables::catalogue::{self, Opened};
use crate::api::tables::placement::path::search;
use crate::api::tables::placement::via::foreign_keys;
use crate::model::facts::error::Result;
use crate::model::facts::records::Scope;
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Verbs;
use crate::model::place::reach::Reach;
use crate::model::place::tree::Lineage;
use crate::model::placement::template::Placeholder;
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::sql;
use crate::pg::store::tables::Tables;

impl ProtectedTable {
    /// Whether its primary key is made of its path's columns, so that each row stands for the scope at its path.
    pub fn has_one_row_at_a_path(&self, relation: &Relation) -> bool {
        let key = relation.primary_key();
        self.place().path().is_some_and(|place| place.template.placeholders().all(Placeholder::is_whole))
            && !key.is_empty()
            && key.iter().all(|column| self.columns.named.iter().any(|named| named.number == column.number))
    }

    fn is_keyed_by_scope(&self, relation: &Relation) -> bool {
        let key_is = |scope: &Column| matches!(&relation.primary_key()[..], [key] if key.number == scope.number);
        self.columns.scope.as_ref().is_some_and(|scope| scope.kind() == Kind::Id && key_is(scope))
    }
}

/// A live scope, and the tables in which a row would stand for it.
pub struct Tenant {
    scope: Uuid,
    path: Vec<String>,
    tables: Vec<Opened>,
}

impl Tenant {
    /// `None` if no table holds such tenants. `members` is the membership table.
    pub fn of(scope: Uuid, members: u32) -> Option<Self> {
        let store = latest();
        let lineage = Some(Lineage::of(&store, scope)).filter(Lineage::is_live)?;
        let (path, targets) = (lineage.names(&store), foreign_keys::targets(members));
        let by_path = catalogue::path_tables(store.scope(scope)?.context).filter(|(relation, table)| {
            let template = table.place().path().map(|place| &place.template);
            template.is_some_and(|template| template.0.len() == path.len() && template.bindings(&path).is_some())
                && (table.place().creator().is_some() || targets.contains(&relation.oid()))
                && table.has_one_row_at_a_path(relation)
        });
        let referred_to = targets.iter().copied().filter_map(catalogue::open_protected);
        let by_id = referred_to.filter(|(relation, table)| table.is_keyed_by_scope(relation));
        let tables: Vec<Opened> = by_path.chain(by_id).collect();
        (!tables.is_empty()).then_some(Self { scope, path, tables })
    }

    fn has_row_in(&self, opened: &Opened, store: &Tables) -> bool {
        let (relation, table) = opened;
        let Some(id) = &table.columns.scope else {
            return search::has_row_at(opened, store, &self.path);
        };
        let query = format!("SELECT true FROM {} WHERE {} = $1", table.name, id.quoted());
        !sql::scan_as_owner(relation, store, &query, &[&self.scope], |_| ()).is_empty()
    }

    pub fn has_row(&self) -> bool {
        self.tables.iter().any(|table| self.has_row_in(table, &latest()))
    }

    /// Whether a row that was there as the statement or the transaction began is gone.
    pub fn has_lost_row(&self) -> bool {
        let snapshots = [Snapshot::active, || Snapshot::active().until(0)];
        let had_row = |table| snapshots.iter().any(|then| self.has_row_in(table, &Tables::new(then())));
        self.tables.iter().any(|table| !self.has_row_in(table, &latest()) && had_row(table))
    }

    /// The scope then needs no admin.
    pub fn delete(self, act: &mut Act) -> Result<()> {
        scope_changes::set_deleted(act, Route::Function, self.scope, true)
    }
}

pub fn may_delete(act: &Act, scope: Uuid) -> bool {
    act.caller.holds(&act.store, Verbs::SCOPE_DELETE, scope)
}

/// Whether the scope is not live, and the caller may remove its members: this transaction has deleted it, or the caller
/// could delete it or manage it if it were restored.
pub fn may_clear_deleted(act: &Act, scope: Uuid) -> bool {
    let lineage = Lineage::of(&latest(), scope);
    if lineage.is_live() {
        return false;
    }
    let before = Tables::new(Snapshot::committed());
    let is_just_deleted = |scope: &Scope| scope.deleted && before.scope(scope.id).is_none_or(|then| !then.deleted);
    let suffices = |reach: &Reach, store: &Tables| {
        let held = reach.held_if_all_restored(store, scope);
        held.contains(Verbs::GRANT_MANAGE) || held.contains(Verbs::SCOPE_DELETE)
    };
    lineage.scopes().is_empty()
        || lineage.scopes().iter().any(is_just_deleted)
        || suffices(act.caller.reach(&act.store), &act.store)
        // A cascade goes on after it has taken the caller's own grant.
        || suffices(&act.caller.lasting_reach(&before), &before)
}
