//! `protect`, `protect_tree` and `unprotect`: from their arguments to a table's settings.

use uuid::Uuid;

use super::{installation, lifted_protections, searchable};
use crate::api::act::{Act, Operator, latest};
use crate::api::log::Entry;
use crate::api::tables::catalogue::{self, open_table};
use crate::api::tables::placement::path::reserved_houses;
use crate::api::tables::placement::protect_arguments::{self, Placed, Placing, column};
use crate::api::tables::placement::via::foreign_keys;
use crate::model::facts::error::{Result, invalid, quoted};
use crate::model::facts::names;
use crate::model::facts::records::{OnDenied, WhenNull};
use crate::model::facts::store::Store;
use crate::model::facts::verbs::Action;
use crate::model::place::scope_set::END_OF_CLAUSE;
use crate::model::placement::Place;
use crate::model::tables::protection::{Columns, ListColumns, Protection};
use crate::model::tables::typed_forms;
use crate::pg::catalog::relation::{Column, Kind, Relation};
use crate::pg::catalog::table_settings::{Parent, ProtectedTable};
use crate::pg::confinement::roles;
use crate::pg::fmgr::call::{arguments, export};
use crate::pg::store::sql;
use crate::pg::sys::report;
use crate::pg::values::value::ObjectId;

export!(protect, protect_tree, unprotect);

arguments! {
    struct TableOptions {
        scope_column: Option<String>,
        resource: Option<String>,
        acl: bool,
        default_policy: String,
        on_denied: OnDenied,
        audit: bool,
        owner_column: String,
        readers_column: String,
        writers_column: String,
        policy_column: String,
        placing: Placing,
        searchable: Option<Vec<String>>,
    }
}

arguments! {
    struct TreeOptions {
        id_column: String,
        parent_column: Option<String>,
        deleted_column: Option<String>,
        resource: Option<String>,
        on_denied: OnDenied,
        audit: bool,
        under: Option<String>,
        searchable: Option<Vec<String>>,
    }
}

fn protect(Operator(mut act): Operator, ObjectId(oid): ObjectId, options: TableOptions) -> Result<()> {
    let table = lock_top_table(oid)?;
    names::check("policy name", &options.default_policy)?;
    typed_forms::check_policy(&act.store, act.context(), &options.default_policy)?;
    let Placed { place, scope, named, parent } = options.placing.of(&table, act.context(), options.scope_column)?;
    let principals = |name: &str| column(&table, name, &[Kind::Texts, Kind::Ids], "text[] or uuid[]");
    let lists = options.acl.then(|| {
        Ok(ListColumns {
            owner: column(&table, &options.owner_column, &[Kind::Text, Kind::Id], "text or uuid")?,
            readers: principals(&options.readers_column)?,
            writers: principals(&options.writers_column)?,
            policy: column(&table, &options.policy_column, &[Kind::Text], "text")?,
        })
    });
    let protection = Protection {
        place,
        resource: options.resource,
        default_policy: options.acl.then_some(options.default_policy),
        on_denied: options.on_denied,
        audit: options.audit,
        is_followed: catalogue::followers(oid).next().is_some(),
        searchable: searchable::checked(&table, options.searchable)?,
    };
    let columns = Columns { scope, parent: None, deleted: None, lists: lists.transpose()?, named };
    apply(&mut act, table, protection, columns, parent)?;
    report_unplaced_rows(&open_table(oid)?)
}

fn protect_tree(Operator(mut act): Operator, ObjectId(oid): ObjectId, options: TreeOptions) -> Result<()> {
    let table = lock_top_table(oid)?;
    let id = |name: &str| column(&table, name, &[Kind::Id], "uuid");
    let mark = |name: String| column(&table, &name, &[Kind::Time, Kind::Flag], "timestamptz or boolean");
    let deleted = options.deleted_column.map(mark).transpose()?;
    let (scope, parent) = (Some(id(&options.id_column)?), options.parent_column.as_deref().map(id).transpose()?);
    let mut named = Vec::new();
    let under =
        options.under.map(|text| protect_arguments::path_on(&table, act.context(), &text, &mut named)).transpose()?;
    let protection = Protection {
        place: Place::Tree { soft_delete: deleted.is_some(), flat: parent.is_none(), under },
        resource: options.resource,
        default_policy: None,
        on_denied: options.on_denied,
        audit: options.audit,
        is_followed: catalogue::followers(oid).next().is_some(),
        searchable: searchable::checked(&table, options.searchable)?,
    };
    apply(&mut act, table, protection, Columns { scope, parent, deleted, lists: None, named }, None)
}

fn unprotect(Operator(act): Operator, ObjectId(oid): ObjectId) -> Result<()> {
    let table = lock_top_table(oid)?;
    let (name, before) = (table.name(), lifted_protections::settings_of(&table));
    drop(table);
    if let Some((follower, _)) = catalogue::followers(oid).next().filter(|_| before.is_some()) {
        let fault = invalid(format!("{} follows {name} by via, and nobody could reach its rows", follower.name()));
        return Err(fault.hint("Unprotect that table first."));
    }
    foreign_keys::drop_unused_marks(oid)?;
    if installation::remove(oid)? {
        act.log(Entry::new("unprotect").with("table", name));
    }
    before.iter().flat_map(|before| &before.parent).try_for_each(|parent| installation::note_followers(parent.oid))
}

/// Partitions and children take their settings from the table above.
fn lock_top_table(oid: u32) -> Result<Relation> {
    let name = catalogue::lock(oid)?;
    match installation::parents(oid).into_iter().find(|parent| parent.protected().is_some()) {
        Some(parent) => {
            Err(invalid(format!("{name} is protected as a part of {}", parent.name())).hint("Name that table instead."))
        }
        None => open_table(oid),
    }
}

fn apply(
    act: &mut Act,
    table: Relation,
    protection: Protection,
    columns: Columns<Column>,
    parent: Option<Parent>,
) -> Result<()> {
    let (oid, name, before) = (table.oid(), table.name(), lifted_protections::settings_of(&table));
    // PostgreSQL will not alter a table that is open.
    drop(table);
    let settings = &ProtectedTable { name: name.clone(), protection, columns, parent, synced: None };
    let columns: Vec<&String> = settings.columns.in_order().map(|column| &column.name).collect();
    if let Some((_, twice)) = columns.iter().enumerate().find(|(index, column)| columns[..*index].contains(column)) {
        return Err(invalid(format!("the column {} is named for two purposes", quoted(twice))));
    }
    if let Some(resource) = settings.resource() {
        names::check_word("resource", resource)?;
        let catalogue = &act.caller.capabilities(&act.store).catalogue;
        let read = catalogue.needed(resource, Action::Read);
        if !catalogue.capabilities.contains(&read) {
            let (context, read) = (quoted(&act.store.context_name(act.context()).unwrap_or_default()), quoted(&read));
            report::warning(&format!("nobody in the context {context} can read {name} until {read} is defined"));
        }
    }
    for parent in installation::parents(oid).iter().map(Relation::name) {
        report::warning(&format!("the rows of {name} can still be read through {parent}, which is not protected"));
    }
    settings.place().path().map(|path| reserved_houses::reserve(act, &path.template)).transpose()?;
    if let Some((parent, key)) = settings.parent.as_ref().zip(settings.place().via_key()) {
        foreign_keys::mark(parent, key);
    }
    roles::keeping_confined_roles_fit(|| installation::install(oid, settings, act.context()))?;
    let parents = before.iter().flat_map(|before| &before.parent).chain(&settings.parent);
    parents.map(|parent| parent.oid).try_for_each(installation::note_followers)?;
    act.log(Entry::new("protect").with("table", name).with("settings", &settings.protection).with("columns", columns));
    Ok(())
}

fn report_unplaced_rows(table: &Relation) -> Result<()> {
    let protected = ProtectedTable::of(table)?;
    let (rows, fault) = match protected.placement().scopes("t0") {
        Some(scopes) => (rows_in_no_scope(table, &scopes), "a NULL or unknown scope, which denies everybody"),
        None => {
            (rows_denied_by_null(table, &protected), "a NULL in their place, which denies everybody; see when_null")
        }
    };
    if rows > 0 {
        report::warning(&format!("{rows} row(s) of {} have {fault}", table.name()));
    }
    Ok(())
}

fn rows_in_no_scope(table: &Relation, scopes: &str) -> u64 {
    let query = format!(
        "SELECT json_build_array(array_remove(scopes, '{END_OF_CLAUSE}'), n)
         FROM (SELECT {scopes}, count(*) FROM {} t0 GROUP BY 1) AS t (scopes, n)",
        table.name()
    );
    let (groups, store) = (sql::read_as_owner::<(Vec<Option<Uuid>>, u64)>(table, &query, &[]), latest());
    let is_scope = |id: &Option<Uuid>| id.is_some_and(|id| store.scope(id).is_some());
    groups.iter().filter(|(scopes, _)| scopes.is_empty() || !scopes.iter().all(is_scope)).map(|(_, rows)| rows).sum()
}

fn rows_denied_by_null(table: &Relation, protected: &ProtectedTable) -> u64 {
    let tests: Vec<String> = protected.placement().values().iter().map(|value| format!("{value} IS NULL")).collect();
    if tests.is_empty() || protected.place().when_null() != WhenNull::Deny {
        return 0;
    }
    let query = format!("SELECT to_json(count(*)) FROM {} WHERE {}", table.name(), tests.join(" OR "));
    sql::read_as_owner(table, &query, &[]).pop().unwrap_or_default()
}
