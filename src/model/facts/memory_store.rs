//! A [`Store`] for tests that need no server. It holds scopes, agents, members and grants, and has no other rows.

use std::iter::empty;
use std::rc::Rc;

use uuid::Uuid;

use super::definitions::Section;
use super::records::{Agent, ContextId, Grant, Invite, Issuer, Key, RoleId, Scope, SigningKey, Trust};
use super::store::{Rows, Store};
use super::time::{Clock, Instant};

#[derive(Clone)]
pub struct MemoryStore {
    pub clock: Rc<Clock>,
    /// Each is named by its id, as in a tree table.
    pub scopes: Vec<Scope>,
    pub agents: Vec<Agent>,
    /// Each with its group.
    pub members: Vec<(Uuid, Uuid)>,
    pub grants: Vec<Grant>,
}

fn select<'a, T: Clone>(rows: &'a [T], condition: impl Fn(&T) -> bool + 'a) -> Rows<'a, T> {
    Box::new(rows.iter().filter(move |row| condition(row)).cloned())
}

/// Defines each method as its expression.
macro_rules! methods {
    ($($name:ident($($parameter:tt)*) -> $result:ty = $body:expr;)+) => {
        $(fn $name($($parameter)*) -> $result { $body })+
    };
}

impl Store for MemoryStore {
    methods! {
        clock(&self) -> &Clock = &self.clock;
        scope(&self, id: Uuid) -> Option<Scope> = select(&self.scopes, |scope| scope.id == id).next();
        scope_name(&self, id: Uuid) -> Option<String> = self.scope(id).map(|_| id.to_string());
        children(&self, parent: &Scope) -> Rows<'_, Scope> = {
            let id = Some(parent.id);
            select(&self.scopes, move |scope| scope.parent == id)
        };
        named_children(&self, parent: &Scope) -> Rows<'_, (String, Scope)> =
            Box::new(self.children(parent).map(|scope| (scope.id.to_string(), scope)));
        child_named(&self, parent: &Scope, name: &str) -> Option<Scope> =
            self.children(parent).find(|scope| scope.id.to_string() == name);

        grant(&self, agent: Uuid, scope: Uuid) -> Option<Grant> = self.grants_of(agent).find(|row| row.scope == scope);
        grants_of(&self, agent: Uuid) -> Rows<'_, Grant> = select(&self.grants, move |row| row.agent == agent);
        restrictions_of(&self, id: Uuid) -> Rows<'_, Grant> = Box::new(self.grants_of(id).filter(Grant::restricts));
        grants_on(&self, scope: Uuid) -> Rows<'_, Grant> = select(&self.grants, move |row| row.scope == scope);
        admin_grants_on(&self, id: Uuid) -> Rows<'_, Grant> = Box::new(self.grants_on(id).filter(Grant::makes_admin));

        agent(&self, id: Uuid) -> Option<Agent> = select(&self.agents, |agent| agent.id == id).next();
        agent_named(&self, context: ContextId, name: &str) -> Option<Agent> =
            self.agents_of(context).find(|agent| agent.name == name);
        agents_of(&self, id: ContextId) -> Rows<'_, Agent> = select(&self.agents, move |agent| agent.context == id);
        groups_of(&self, member: Uuid) -> Rows<'_, Uuid> =
            Box::new(select(&self.members, move |row| row.0 == member).map(|row| row.1));
        members_of(&self, group: Uuid) -> Rows<'_, Uuid> =
            Box::new(select(&self.members, move |row| row.1 == group).map(|row| row.0));

        context_named(&self, _: &str) -> Option<ContextId> = None;
        context_name(&self, _: ContextId) -> Option<String> = None;
        maker_of(&self, _: Uuid) -> Option<Uuid> = None;
        scopes_made_by(&self, _: Uuid) -> Rows<'_, Uuid> = Box::new(empty());
        key(&self, _: Uuid) -> Option<Key> = None;
        key_by_hash(&self, _: &[u8]) -> Option<Key> = None;
        issuer(&self, _: Uuid) -> Option<Issuer> = None;
        issuers_of(&self, _: ContextId) -> Rows<'_, Issuer> = Box::new(empty());
        signing_key(&self, _: ContextId) -> Option<SigningKey> = None;
        trusts_of(&self, _: RoleId) -> Rows<'_, Trust> = Box::new(empty());
        is_superuser(&self, _: RoleId) -> bool = false;
        invite(&self, _: Uuid) -> Option<Invite> = None;
        invite_by_hash(&self, _: &[u8]) -> Option<Invite> = None;
        definition(&self, _: ContextId, _: Section, _: &str) -> Option<String> = None;
        definitions(&self, _: ContextId, _: Section) -> Rows<'_, (String, String)> = Box::new(empty());
        roles_of(&self, _: Uuid) -> Rows<'_, String> = Box::new(empty());
        elevations_of(&self, _: Uuid, _: &str) -> Rows<'_, (String, Instant)> = Box::new(empty());
    }
}
