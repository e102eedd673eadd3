//! The append-only log behind `ambit.mutations`.

use serde_json::{Value, json};
use uuid::Uuid;

use crate::model::facts::error::Result;
use crate::model::facts::records::ContextId;
use crate::model::identity::proof::Identity;
use crate::pg::calls::call::{PolicyView, export};
use crate::pg::session::settings;
use crate::pg::store::sql;
use crate::pg::values::value::{Json, ObjectId};

export!(sees_entry);

/// It names scopes by id and never by path, since a reader may not see all of them.
pub struct Entry {
    action: &'static str,
    scope: Option<Uuid>,
    agent: Option<Uuid>,
    detail: Value,
}

impl Entry {
    pub fn new(action: &'static str) -> Self {
        Self { action, scope: None, agent: None, detail: json!({}) }
    }

    pub fn on(self, scope: impl Into<Option<Uuid>>) -> Self {
        Self { scope: scope.into(), ..self }
    }

    pub fn about(self, agent: Uuid) -> Self {
        Self { agent: Some(agent), ..self }
    }

    pub fn with(mut self, field: &str, value: impl serde::Serialize) -> Self {
        self.detail[field] = json!(value);
        self
    }

    pub fn write(self, context: ContextId, actor: Option<&Identity>) {
        let agent = actor.map(|identity| identity.agent.id);
        let key = actor.and_then(|identity| identity.key.as_ref()).map(|key| key.id);
        let role = ObjectId(settings::session_role());
        sql::run(
            "INSERT INTO ambit._mutations (context_id, actor_id, key_id, role, action, scope_id, agent_id, detail)
             VALUES ($1, $2, $3, pg_get_userbyid($4), $5, $6, $7, $8)",
            &[&context, &agent, &key, &role, &self.action, &self.scope, &self.agent, &Json::of(self.detail)],
        );
    }
}

/// A caller sees its own acts and those on scopes that it manages; a manager sees its whole context.
fn sees_entry(
    PolicyView(view): PolicyView,
    context: Uuid,
    actor: Option<Uuid>,
    key: Option<Uuid>,
    scope: Option<Uuid>,
) -> Result<bool> {
    let Some(caller) = view.any_caller().filter(|caller| caller.context == context) else { return Ok(false) };
    let own_key = caller.identity.as_ref().and_then(|identity| identity.key.as_ref());
    let is_within_key = || match scope {
        Some(scope) => caller.floor_reaches(&view.store, scope),
        // What its agent did by another credential may lie outside a floor.
        None => own_key.is_none_or(|own| own.floor.is_none() || Some(own.id) == key),
    };
    Ok(caller.is_manager()
        || scope.is_some_and(|scope| caller.manages(&view.store, scope))
        || (actor == caller.agent_id() && is_within_key()))
}
