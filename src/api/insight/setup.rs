//! The facts that `check_setup` cannot read from the catalogue.

use serde_json::json;
use uuid::Uuid;

use crate::api::act::{Operator, latest};
use crate::api::tables::catalogue::open_table;
use crate::api::tables::policy::catalog_objects::{State, Stored, Wanted};
use crate::api::tables::policy::policies::REVISION;
use crate::api::tables::protected_table::names;
use crate::api::tables::sync::links;
use crate::model::facts::definitions::OWNER_ONLY;
use crate::model::facts::error::Result;
use crate::model::facts::records::{ContextId, OnDenied, WhenNull};
use crate::model::facts::store::Store;
use crate::model::guards::admins;
use crate::model::place::tree::Lineage;
use crate::model::placement::houses;
use crate::model::tables::membership::Modes;
use crate::model::tables::typed_forms;
use crate::pg::catalog::relation::{Column, Kind};
use crate::pg::catalog::table_settings::{Parent, ProtectedTable, SyncedTable};
use crate::pg::fmgr::call::export;
use crate::pg::session::view::CallerView;
use crate::pg::store::sql;
use crate::pg::sys::quote::literal;
use crate::pg::values::value::{Json, ObjectId};

export!(require_operator, describe_protection, faulty_parts, unused_indexes, mend_policies, mend_sync, lacks_admin);

fn require_operator(_: Operator) -> Result<()> {
    Ok(())
}

fn describe_protection(ObjectId(oid): ObjectId) -> Result<Option<Json>> {
    let relation = open_table(oid)?;
    let Some(table) = relation.protected() else { return Ok(None) };
    let is_outdated = relation.protection_revision() < REVISION;
    // Until the extension is updated, its old views compare this count with the triggers of their own version.
    let triggers = if is_outdated { 0 } else { table.triggers(relation.holds_rows(), relation.rls()).len() };
    Ok(Some(Json::of(json!({
        "call": protecting_call(&table, &table.searchable_columns(&relation)),
        "scope_column": table.columns.scope.as_ref().or(table.columns.named.first().filter(|column| column.kind() != Kind::Json)).map(|column| column.number),
        "via_table": table.parent.as_ref().map(|parent| parent.oid),
        "parent_column": table.columns.parent.as_ref().map(|column| column.number),
        "owner_column": table.columns.lists.as_ref().map(|lists| lists.owner.number),
        "triggers": triggers,
        "missing_indexes": Vec::from_iter(table.missing_indexes(oid).iter().map(|index| index.create(&table.name))),
        "outdated": is_outdated,
    }))))
}

/// The policies and triggers of a protection that are not as Ambit would make them.
fn faulty_parts(ObjectId(oid): ObjectId) -> Result<Vec<String>> {
    let (table, stored) = (open_table(oid)?, Stored::on(oid));
    let wanted = table.protected().map_or(Vec::new(), |protected| protected.wanted(&table, table.rls(), &stored));
    Ok(wanted.iter().filter(|object| object.state(&table, &stored) != State::Sound).map(Wanted::label).collect())
}

/// The indexes that only `searchable` would let conditions use, with one call that frees them all.
fn unused_indexes(_: Operator, ObjectId(oid): ObjectId) -> Result<Option<Json>> {
    let relation = open_table(oid)?;
    let Some(table) = relation.protected() else { return Ok(None) };
    let (indexes, mut columns) = table.unused_indexes(&relation);
    columns.extend(table.searchable_columns(&relation));
    let call = || protecting_call(&table, &Vec::from_iter(columns));
    Ok((!indexes.is_empty()).then(|| Json::of(json!({ "indexes": indexes, "call": call() }))))
}

/// The SQL that spells `owner-only` rightly in a table's rows and as its default, if either has a slip.
fn mend_policies(_: Operator, ObjectId(oid): ObjectId) -> Result<Option<String>> {
    let relation = open_table(oid)?;
    let Some(table) = relation.protected() else { return Ok(None) };
    let (Some(lists), Some(default)) = (&table.columns.lists, &table.protection.default_policy) else {
        return Ok(None);
    };
    let (name, column) = (&table.name, lists.policy.quoted());
    let spelled = format!("{column}::text COLLATE \"C\"");
    let query = format!("SELECT to_json({spelled}) FROM {name} WHERE {spelled} <> '' GROUP BY {spelled}");
    let stored: Vec<String> = sql::read_as_owner(&relation, &query, &[]);
    let slips: Vec<String> = stored.iter().filter(|name| is_slip(&table, name)).map(|name| literal(name)).collect();
    let mut fixes = Vec::new();
    if is_slip(&table, default) {
        fixes.push(protecting_call(&table, &table.searchable_columns(&relation)));
    }
    if !slips.is_empty() {
        let (right, slips) = (literal(OWNER_ONLY), slips.join(", "));
        fixes.push(format!("UPDATE {name} SET {column} = {right} WHERE {spelled} IN ({slips});"));
    }
    Ok((!fixes.is_empty()).then(|| fixes.join(" ")))
}

/// `protect` refuses such a policy, which version 0.1.0 took.
fn is_slip(table: &ProtectedTable, policy: &str) -> bool {
    let context = table.place().context().or_else(|| Some(CallerView::current().any_caller()?.context));
    context.is_some_and(|context| typed_forms::is_slip_for_owner_only(&latest(), context, policy))
}

/// The SQL that would protect the table as it is protected now, with these searchable columns.
fn protecting_call(table: &ProtectedTable, searchable: &[String]) -> String {
    let (protection, columns, place) = (&table.protection, &table.columns, table.place());
    let named = |column: Option<&Column>| column.map(|column| literal(&column.name));
    let (lists, names) = (columns.lists.as_ref(), names(&columns.named));
    let (function, scope, path) = if place.is_tree() {
        ("protect_tree", "id_column", "under")
    } else {
        ("protect", "scope_column", "scope_path")
    };
    let parent = table.parent.as_ref().and_then(Parent::open);
    let policy = protection.default_policy.as_deref().map(|name| if is_slip(table, name) { OWNER_ONLY } else { name });
    let searchable: Vec<String> = searchable.iter().map(|name| literal(name)).collect();
    let arguments = [
        (scope, named(columns.scope.as_ref())),
        ("parent_column", named(columns.parent.as_ref()).or(place.is_tree().then(|| "NULL".into()))),
        (path, place.path().map(|path| literal(&path.template.show(&names, "/")))),
        ("via", parent.as_ref().map(|_| literal(&names.join(", ")))),
        ("via_table", parent.map(|(parent, _)| literal(&parent.name()))),
        ("when_null", (place.when_null() != WhenNull::Deny).then(|| literal(place.when_null().name()))),
        ("creator", place.creator().map(|mode| literal(&mode.to_string()))),
        ("deleted_column", named(columns.deleted.as_ref())),
        ("resource", protection.resource.as_deref().map(literal)),
        ("acl", lists.map(|_| "true".into())),
        ("default_policy", policy.map(literal)),
        ("owner_column", named(lists.map(|lists| &lists.owner))),
        ("readers_column", named(lists.map(|lists| &lists.readers))),
        ("writers_column", named(lists.map(|lists| &lists.writers))),
        ("policy_column", named(lists.map(|lists| &lists.policy))),
        ("on_denied", (protection.on_denied == OnDenied::Error).then(|| literal(protection.on_denied.name()))),
        ("audit", protection.audit.then(|| "true".into())),
        ("searchable", (!searchable.is_empty()).then(|| format!("ARRAY[{}]", searchable.join(", ")))),
    ];
    in_context(place.context(), call(function, &table.name, &arguments))
}

/// For a membership table whose triggers are not all sound, the SQL that would sync it as it is synced now.
fn mend_sync(ObjectId(oid): ObjectId) -> Result<Option<String>> {
    let table = open_table(oid)?;
    let Some(SyncedTable { membership, columns }) = table.synced() else {
        return Ok(Some(call("unsync_grants", &table.name(), &[])));
    };
    let names = names(&columns);
    let (mode, role, modes) = match &membership.modes {
        Modes::Fixed(mode) => (Some(mode.to_string()), None, None),
        Modes::ByRole { column, modes } => {
            (None, names.get(*column).map(|name| literal(name)), Some(literal(&Json::of(modes).0)))
        }
    };
    let arguments = [
        ("agent", Some(literal(&membership.agent.show(&names, "")))),
        ("scope", Some(literal(&membership.scope.show(&names, "/")))),
        ("mode", mode),
        ("role_column", role),
        ("modes", modes),
    ];
    let mending = || in_context(Some(membership.context), call("sync_grants", &table.name(), &arguments));
    Ok((!links::is_sound(&table)).then(mending))
}

/// The arguments' values are SQL.
pub fn call(function: &str, table: &str, arguments: &[(&str, Option<String>)]) -> String {
    let given = arguments.iter().filter_map(|(name, value)| Some(format!(", {name} => {}", value.as_ref()?)));
    format!("SELECT ambit.{function}({}{});", literal(table), given.collect::<String>())
}

fn in_context(context: Option<ContextId>, call: String) -> String {
    let set =
        |context| format!("SET ambit.context = {};", literal(&latest().context_name(context).unwrap_or_default()));
    match context.zip(CallerView::current().any_caller().map(|caller| caller.context)) {
        Some((tables, callers)) if tables != callers => format!("{} {call} {}", set(tables), set(callers)),
        _ => call,
    }
}

/// True for the topmost of the live scopes that have no admin, since mending that one mends what inherits from it.
fn lacks_admin(view: CallerView, id: Uuid) -> Result<bool> {
    let (store, lineage) = (&view.store, Lineage::of(&view.store, id));
    let Some(scope) = lineage.scopes().first().filter(|scope| !scope.is_root() && lineage.is_live()) else {
        return Ok(false);
    };
    // A house that a template has made holds every tenant, and is meant to be nobody's.
    let is_reserved = |name: String| houses::templates_in(store, scope.context, &name).is_some();
    if lineage.levels() == 1 && store.scope_name(id).is_some_and(is_reserved) {
        return Ok(false);
    }
    let parent_has_admin =
        || scope.parent.is_some_and(|parent| admins::find_admin(store, &Lineage::of(store, parent)).is_some());
    Ok(admins::find_admin(store, &lineage).is_none() && (lineage.levels() == 1 || !scope.inherit || parent_has_admin()))
}
