//! The facts that the rules read, as of one snapshot.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::definitions::{CONTEXT_RULES, ContextRules, OPEN_HOUSES, Section};
use super::records::{Agent, ContextId, Grant, Invite, Issuer, Key, RoleId, Scope, SigningKey, Trust};
use super::time::{Clock, Instant};

pub type Rows<'a, T> = Box<dyn Iterator<Item = T> + 'a>;

/// Each method is one index probe or one range scan. Deleted and expired rows are included.
pub trait Store {
    fn clock(&self) -> &Clock;

    fn context_named(&self, name: &str) -> Option<ContextId>;
    fn context_name(&self, context: ContextId) -> Option<String>;

    fn scope(&self, id: Uuid) -> Option<Scope>;
    fn scope_name(&self, id: Uuid) -> Option<String>;
    /// The agent whose allowance of scopes this one counts against.
    fn maker_of(&self, scope: Uuid) -> Option<Uuid>;
    /// Of those, the ones that are not deleted themselves.
    fn scopes_made_by(&self, maker: Uuid) -> Rows<'_, Uuid>;
    fn children(&self, parent: &Scope) -> Rows<'_, Scope>;
    /// In the order of their names and, for one name, with the one that `child_named` gives last.
    fn named_children(&self, parent: &Scope) -> Rows<'_, (String, Scope)>;
    /// The live child of that name, or else the one deleted last.
    fn child_named(&self, parent: &Scope, name: &str) -> Option<Scope>;

    fn grant(&self, agent: Uuid, scope: Uuid) -> Option<Grant>;
    fn grants_of(&self, agent: Uuid) -> Rows<'_, Grant>;
    /// The agent's rows with a mode below 7: the only rows that can take a verb away.
    fn restrictions_of(&self, agent: Uuid) -> Rows<'_, Grant>;
    fn grants_on(&self, scope: Uuid) -> Rows<'_, Grant>;
    /// The rows on a scope that give `grant:manage` with no expiry.
    fn admin_grants_on(&self, scope: Uuid) -> Rows<'_, Grant>;

    fn agent(&self, id: Uuid) -> Option<Agent>;
    fn agent_named(&self, context: ContextId, name: &str) -> Option<Agent>;
    fn agents_of(&self, context: ContextId) -> Rows<'_, Agent>;
    fn groups_of(&self, member: Uuid) -> Rows<'_, Uuid>;
    fn members_of(&self, group: Uuid) -> Rows<'_, Uuid>;

    fn key(&self, id: Uuid) -> Option<Key>;
    fn key_by_hash(&self, hash: &[u8]) -> Option<Key>;
    fn issuer(&self, id: Uuid) -> Option<Issuer>;
    fn issuers_of(&self, context: ContextId) -> Rows<'_, Issuer>;
    fn signing_key(&self, context: ContextId) -> Option<SigningKey>;
    fn trusts_of(&self, role: RoleId) -> Rows<'_, Trust>;
    fn is_superuser(&self, role: RoleId) -> bool;

    fn invite(&self, id: Uuid) -> Option<Invite>;
    fn invite_by_hash(&self, hash: &[u8]) -> Option<Invite>;

    /// A definition's body, as JSON.
    fn definition(&self, context: ContextId, section: Section, name: &str) -> Option<String>;
    fn definitions(&self, context: ContextId, section: Section) -> Rows<'_, (String, String)>;
    fn roles_of(&self, agent: Uuid) -> Rows<'_, String>;
    fn elevations_of(&self, agent: Uuid, credential: &str) -> Rows<'_, (String, Instant)>;
}

/// One definition, parsed.
pub fn read<T: DeserializeOwned>(store: &dyn Store, context: ContextId, section: Section, name: &str) -> Option<T> {
    serde_json::from_str(&store.definition(context, section, name)?).ok()
}

/// A section's definitions, parsed.
pub fn read_all<T: DeserializeOwned>(store: &dyn Store, context: ContextId, section: Section) -> BTreeMap<String, T> {
    let parse = |(name, body): (String, String)| Some((name, serde_json::from_str(&body).ok()?));
    store.definitions(context, section).filter_map(parse).collect()
}

pub fn has_open_houses(store: &dyn Store, context: ContextId) -> bool {
    read(store, context, Section::Settings, OPEN_HOUSES).unwrap_or(true)
}

pub fn context_rules(store: &dyn Store, context: ContextId) -> ContextRules {
    read(store, context, Section::Settings, CONTEXT_RULES).unwrap_or_default()
}
