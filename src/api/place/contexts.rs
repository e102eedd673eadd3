//! Contexts: sealed tenants.

use uuid::Uuid;

use crate::api::act::{Operator, latest};
use crate::api::log::Entry;
use crate::model::facts::definitions::{OPEN_HOUSES, Section};
use crate::model::facts::error::Result;
use crate::model::facts::names;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{self, Store};
use crate::pg::calls::call::{PolicyView, export};
use crate::pg::store::sql;

export!(create_context, set_open_houses, context);

fn create_context(Operator(act): Operator, name: String, open_houses: bool) -> Result<Uuid> {
    names::check("context name", &name)?;
    let id = Uuid::new_v4();
    let created = sql::run(
        "WITH context AS (INSERT INTO ambit._contexts VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id),
              root AS (INSERT INTO ambit._scopes (id, context_id, has_children, name)
                       SELECT id, id, true, '' FROM context)
         INSERT INTO ambit._agents (id, context_id, name, kind) SELECT id, id, '*', 'group' FROM context",
        &[&id, &name],
    );
    if created > 0 {
        Entry::new("create_context").with("name", &name).write(id, act.caller.identity.as_ref());
        store_open_houses(id, open_houses);
    }
    Ok(latest().context_named(&name).unwrap_or(id))
}

fn set_open_houses(Operator(act): Operator, open: bool) -> Result<()> {
    store_open_houses(act.context(), open);
    Ok(())
}

fn store_open_houses(context: ContextId, open: bool) {
    if store::has_open_houses(&latest(), context) != open {
        store_definition(context, Section::Settings, OPEN_HOUSES, Some(&open.to_string()));
        Entry::new("set_open_houses").with("open", open).write(context, None);
    }
}

fn context(PolicyView(view): PolicyView) -> Result<Option<Uuid>> {
    Ok(view.any_caller().map(|caller| caller.context))
}

/// Stores one of a context's definitions or, with no body, removes it.
pub fn store_definition(context: ContextId, section: Section, name: &str, body: Option<&str>) {
    match body {
        Some(body) => sql::run(
            "INSERT INTO ambit._definitions VALUES ($1, $2, $3, $4::json)
             ON CONFLICT (context_id, section, name) DO UPDATE SET body = excluded.body",
            &[&context, &section.name(), &name, &body],
        ),
        None => sql::run(
            "DELETE FROM ambit._definitions WHERE context_id = $1 AND section = $2 AND name = $3",
            &[&context, &section.name(), &name],
        ),
    };
}
