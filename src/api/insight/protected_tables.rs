//! The rows of the view `ambit.protected_tables`.

use crate::api::tables::catalogue;
use crate::model::facts::error::Result;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::Store;
use crate::pg::fmgr::call::{Table, export};
use crate::pg::session::view::CallerView;
use crate::pg::values::value::TableId;

export!(list_protected_tables);

/// A table that has lost its settings is listed, with NULL for them.
fn list_protected_tables(view: CallerView, mut rows: Table) -> Result<Table> {
    let Some(caller) = view.any_caller().filter(|caller| caller.is_manager()) else { return Ok(rows) };
    let is_shown = |context: ContextId| caller.identity.is_none() || context == caller.context;
    for relation in catalogue::top_tables() {
        let table = relation.protected();
        let context = table.as_ref().and_then(|table| table.chain().last()?.place().context());
        let (kind, place) = table.as_deref().map(|table| table.placement().describe()).unzip();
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
