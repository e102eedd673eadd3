//! Contexts: sealed tenants.

use uuid::Uuid;

use crate::api::act::{Manager, Operator, latest};
use crate::api::log::Entry;
use crate::model::facts::definitions::{CONTEXT_RULES, ContextRules, OPEN_HOUSES, Section};
use crate::model::facts::error::{Result, invalid};
use crate::model::facts::names;
use crate::model::facts::records::ContextId;
use crate::model::facts::store::{self, Store};
use crate::model::guards::context_rules;
use crate::pg::fmgr::call::{PolicyView, export};
use crate::pg::store::locks::ContextLock;
use crate::pg::store::{sql, writes};
use crate::pg::values::value::Json;

export!(create_context, set_open_houses, set_context_rules, context);

fn create_context(Operator(act): Operator, name: String, open_houses: bool) -> Result<Uuid> {
    names::check("context name", &name)?;
    let id = Uuid::new_v4();
    if writes::contexts::insert(id, &name) {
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
        writes::contexts::set_definition(context, Section::Settings, OPEN_HOUSES, Some(&open.to_string()));
        Entry::new("set_open_houses").with("open", open).write(context, None);
    }
}

fn set_context_rules(Manager(mut act): Manager, grants_to_everyone: bool, max_scopes: Option<i32>) -> Result<()> {
    let limit = max_scopes.map(usize::try_from).transpose();
    let limit = limit.map_err(|_| invalid("max_scopes_per_agent cannot be negative").hint("NULL means no limit."))?;
    let rules = ContextRules { grants_to_everyone, max_scopes_per_agent: limit };
    // Changes that are under way finish first, and later ones see the new rules.
    act.lock_context(ContextLock::Admins)?;
    if store::context_rules(&act.store, act.context()) != rules {
        writes::contexts::set_definition(act.context(), Section::Settings, CONTEXT_RULES, Some(&Json::of(rules).0));
        if limit.is_some() {
            recall_makers(act.context());
        }
        let entry = Entry::new("set_context_rules").with("grants_to_everyone", grants_to_everyone);
        act.log(entry.with("max_scopes_per_agent", limit));
    }
    Ok(())
}

/// Version 0.1.0 stored who made a scope only in the log.
pub fn recall_makers(context: ContextId) {
    let made: Vec<(Uuid, Vec<Uuid>)> = sql::query(
        "SELECT json_build_array(actor_id, array_agg(scope_id)) FROM ambit._mutations made
         WHERE context_id = $1 AND action = 'create_scope' AND actor_id IS NOT NULL
           AND (SELECT maker_id IS NULL FROM ambit._scopes WHERE id = scope_id)
           AND NOT EXISTS (SELECT FROM ambit._keys WHERE id = key_id AND kind = 'management')
         GROUP BY actor_id",
        &[&context],
    );
    let store = latest();
    for (actor, scopes) in made {
        let maker = store.agent(actor).map(|actor| context_rules::maker_behind(&store, &actor));
        writes::scopes::set_maker(&scopes, maker);
    }
}

fn context(PolicyView(view): PolicyView) -> Result<Option<Uuid>> {
    Ok(view.any_caller().map(|caller| caller.context))
}
