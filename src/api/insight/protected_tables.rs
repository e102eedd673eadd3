//! The rows of the view `ambit.protected_tables`.

use crate::api::tables::catalogue;
use crate::model::facts::error::Result;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::Store;
use crate::model::placement::Place;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_settings::ProtectedTable;
use crate::pg::fmgr::call::{Table, export};
use crate::pg::session::view::View;
use crate::pg::values::value::TableId;

export!(list_protected_tables);

/// A table that has lost its settings is listed, with NULL for them.
fn list_protected_tables(view: View) -> Result<Table> {
    let mut rows = Table::default();
    let Some(caller) = view.any_caller().filter(|caller| caller.is_manager()) else { return Ok(rows) };
    let is_shown = |context: ContextId| caller.identity.is_none() || context == caller.context;
    for relation in catalogue::top_tables() {
        let table = relation.protected();
        let context = table.as_ref().and_then(|table| table.chain().last()?.protection.place.context());
        let (kind, place) = table.as_deref().map(placing).unzip();
        let settings = table.as_ref().map(|table| &table.protection);
        if context.is_none_or(is_shown) {
            rows.push(&[
                &TableId(relation.oid()),
                &kind,
                &place.flatten(),
                &settings.and_then(|settings| settings.resource.clone()),
                &settings.map(|settings| settings.default_policy.is_some()),
                &settings.and_then(|settings| settings.default_policy.clone()),
                &settings.map(|settings| settings.on_denied.name()),
                &settings.map(|settings| settings.audit),
                &context.and_then(|context| view.store.context_name(context)),
                &table.as_ref().map(|table| table.searchable_columns(&relation)),
            ]);
        }
    }
    Ok(rows)
}

/// How the table's rows are placed, and by what.
fn placing(table: &ProtectedTable) -> (&'static str, Option<String>) {
    let named: Vec<&str> = table.columns.named.iter().map(|column| column.name.as_str()).collect();
    let scope = table.columns.scope.as_ref().map(|column| column.name.clone());
    match &table.protection.place {
        Place::Context(_) => ("context", None),
        Place::Scope => ("scope_column", scope),
        Place::ScopeSet => ("scope_set", scope),
        Place::Tree { .. } => ("tree", scope),
        Place::Path { path, .. } => ("scope_path", Some(path.template.show(&named, "/"))),
        Place::Via { .. } => {
            let parent = table.parent.as_ref().and_then(|parent| Relation::open(parent.oid));
            ("via", parent.map(|parent| format!("{} -> {}", named.join(", "), parent.name())))
        }
    }
}
