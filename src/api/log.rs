//! The append-only log behind `ambit.mutations`.

use std::cell::RefCell;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::model::facts::error::{Code, Result};
use crate::model::facts::records::{ContextId, Logged};
use crate::model::identity::proof::Identity;
use crate::model::tables::row::Readership;
use crate::pg::session::{settings, view};
use crate::pg::store::snapshot::Snapshot;
use crate::pg::store::writes;
use crate::pg::values::value::{Json, ObjectId};

/// It names scopes by id and never by path, since a reader may not see all of them.
pub struct Entry {
    action: &'static str,
    scope: Option<Uuid>,
    agent: Option<Uuid>,
    detail: Value,
    row: Option<Readership>,
}

impl Entry {
    pub fn new(action: &'static str) -> Self {
        Self { action, scope: None, agent: None, detail: json!({}), row: None }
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

    /// For a write to an audited table, whose primary key is shown only to those who could read the row.
    pub fn of_row(self, key: impl serde::Serialize, row: Readership) -> Self {
        Self { row: Some(row), ..self.with("key", key) }
    }

    pub fn write(mut self, context: ContextId, actor: Option<&Identity>) {
        if let Some(label) = actor.and_then(Identity::actor) {
            self = self.with("actor", label);
        }
        let agent = actor.map(|identity| identity.agent.id);
        let key = actor.and_then(|identity| identity.key.as_ref()).map(|key| key.id);
        let role = ObjectId(settings::session_role());
        let logged = Logged { context, actor: agent, key, scope: self.scope, agent: self.agent };
        writes::log::insert(logged, role, self.action, Json::of(self.detail), self.row);
    }
}

#[derive(Clone)]
struct LastWriter {
    transaction: u64,
    /// The agent, its key, and the label of whoever acts for it.
    who: Option<(Uuid, Option<Uuid>, Option<String>)>,
    /// The latest statement that has written.
    statement: u32,
    /// The statement at which `who` took over from another writer, or 0.
    since: u32,
}

thread_local! {
    static LAST_WRITER: RefCell<Option<LastWriter>> = const { RefCell::new(None) };
}

/// Call this before a row is written, and again when it is logged.
///
/// Rows are logged when their statement ends, and a function in the statement could log in as somebody else
/// by then. So a statement that writes logged rows must keep one identity from its first row to its end.
pub fn require_same_writer(identity: Option<&Identity>) -> Result<()> {
    let who = identity.map(|identity| {
        (identity.agent.id, identity.key.as_ref().map(|key| key.id), identity.actor().map(String::from))
    });
    let (transaction, statement) = (view::transaction(), Snapshot::command());
    let mut now = LastWriter { transaction, who, statement, since: 0 };
    if let Some(last) = LAST_WRITER.with_borrow(Clone::clone).filter(|last| last.transaction == transaction) {
        // Statements that run inside this one have higher numbers, and those that went before it lower ones.
        if last.since > statement || (last.who != now.who && last.statement >= statement) {
            return Err(Code::Forbidden.error("the identity cannot change in the middle of a statement that is logged"));
        }
        now.since = if last.who == now.who { last.since } else { statement };
        // A cursor that was declared earlier has a lower number, though it runs inside this statement.
        now.statement = last.statement.max(statement);
    }
    LAST_WRITER.set(Some(now));
    Ok(())
}
