//! The facts that `check_setup` cannot read from the catalogue.

use serde_json::json;
use uuid::Uuid;

use crate::api::act::{Operator, latest};
use crate::api::tables::installation::{self, open_table};
use crate::api::tables::policies::REVISION;
use crate::api::tables::protected_table::ProtectedTable;
use crate::model::facts::error::Result;
use crate::model::facts::records::OnDenied;
use crate::model::facts::store::Store;
use crate::model::guards::admins;
use crate::model::place::tree::Lineage;
use crate::model::tables::protection::Place;
use crate::pg::calls::call::export;
use crate::pg::quote::literal;
use crate::pg::relation::Column;
use crate::pg::session::view::View;
use crate::pg::values::value::{Json, ObjectId};

export!(require_operator, describe_protection, lacks_admin);

fn require_operator(_: Operator) -> Result<()> {
    Ok(())
}

fn describe_protection(ObjectId(oid): ObjectId) -> Result<Option<Json>> {
    let relation = open_table(oid)?;
    let Ok(table) = ProtectedTable::of(&relation) else { return Ok(None) };
    let name = relation.name();
    let missing_indexes: Vec<String> =
        installation::missing_indexes(oid, &table).iter().map(|index| index.create(&name)).collect();
    let is_outdated = relation.protection_revision() < REVISION;
    // Until the extension is updated, its old views compare this count with the triggers of their own version.
    let triggers =
        if is_outdated { 0 } else { table.create_triggers(&name, relation.holds_rows(), relation.rls()).len() };
    Ok(Some(Json::of(json!({
        "call": protecting_call(&name, &table),
        "scope_column": table.columns.scope.as_ref().map(|column| column.number),
        "parent_column": table.columns.parent.as_ref().map(|column| column.number),
        "owner_column": table.columns.lists.as_ref().map(|lists| lists.owner.number),
        "triggers": triggers,
        "missing_indexes": missing_indexes,
        "outdated": is_outdated,
    }))))
}

/// The SQL that would protect the table as it is protected now.
fn protecting_call(name: &str, table: &ProtectedTable) -> String {
    let (protection, columns) = (&table.protection, &table.columns);
    let named = |column: Option<&Column>| column.map(|column| literal(&column.name));
    let (lists, is_tree) = (columns.lists.as_ref(), protection.is_tree());
    let arguments = [
        (if is_tree { "id_column" } else { "scope_column" }, named(columns.scope.as_ref())),
        ("parent_column", named(columns.parent.as_ref())),
        ("deleted_column", named(columns.deleted.as_ref())),
        ("resource", protection.resource.as_deref().map(literal)),
        ("acl", lists.map(|_| "true".into())),
        ("default_policy", protection.default_policy.as_deref().map(literal)),
        ("owner_column", named(lists.map(|lists| &lists.owner))),
        ("readers_column", named(lists.map(|lists| &lists.readers))),
        ("writers_column", named(lists.map(|lists| &lists.writers))),
        ("policy_column", named(lists.map(|lists| &lists.policy))),
        ("on_denied", (protection.on_denied == OnDenied::Error).then(|| literal(protection.on_denied.name()))),
        ("audit", protection.audit.then(|| "true".into())),
    ];
    let arguments: String =
        arguments.iter().filter_map(|(name, value)| Some(format!(", {name} => {}", value.as_ref()?))).collect();
    let call = format!("SELECT ambit.protect{}({}{arguments});", if is_tree { "_tree" } else { "" }, literal(name));
    match (protection.place, View::current().any_caller()) {
        (Place::Context(context), Some(caller)) if context != caller.context => {
            let set = |context| {
                format!("SET ambit.context = {};", literal(&latest().context_name(context).unwrap_or_default()))
            };
            format!("{} {call} {}", set(context), set(caller.context))
        }
        _ => call,
    }
}

/// True for the topmost of the live scopes that have no admin, since mending that one mends what inherits from it.
fn lacks_admin(view: View, id: Uuid) -> Result<bool> {
    let (store, lineage) = (&view.store, Lineage::of(&view.store, id));
    let Some(scope) = lineage.scopes().first().filter(|scope| !scope.is_root() && lineage.is_live()) else {
        return Ok(false);
    };
    let parent_has_admin =
        || scope.parent.is_some_and(|parent| admins::find_admin(store, &Lineage::of(store, parent)).is_some());
    Ok(admins::find_admin(store, &lineage).is_none() && (lineage.levels() == 1 || !scope.inherit || parent_has_admin()))
}
