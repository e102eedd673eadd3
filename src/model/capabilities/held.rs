//! The capabilities that a caller holds: by its roles and elevations, inside its credential's lists.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::catalogue::{Capabilities, Catalogue};
use crate::model::facts::definitions::{Elevation, Section, Words};
use crate::model::facts::error::{Code, Error, Result, quoted};
use crate::model::facts::names;
use crate::model::facts::records::{Agent, ContextId, KeyKind};
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Action;
use crate::model::identity::proof::Identity;
use crate::model::place::groups::{self, Subject};

pub fn roles_of(store: &dyn Store, subjects: &[Subject]) -> BTreeSet<String> {
    subjects.iter().flat_map(|subject| store.roles_of(subject.id)).collect()
}

pub fn given_by_roles(
    store: &dyn Store,
    context: ContextId,
    catalogue: &Catalogue,
    roles: &BTreeSet<String>,
) -> Capabilities {
    let lists = roles.iter().filter_map(|role| store::read::<Words>(store, context, Section::Roles, role));
    lists.flat_map(|list| catalogue.expand_stored(&list.0)).collect()
}

/// (roles ∪ running elevations) ∩ the credential's lists.
pub struct Held {
    pub catalogue: Catalogue,
    pub granted: Capabilities,
    /// What is left when every elevation has ended.
    pub lasting: Capabilities,
    /// Per resource, whether reading, writing and deleting are allowed. Policies ask this for every row.
    by_resource: std::cell::RefCell<Vec<(String, [bool; 3])>>,
}

impl Held {
    pub fn by(store: &dyn Store, context: ContextId, identity: Option<&Identity>, subjects: &[Subject]) -> Self {
        let catalogue = Catalogue::of(store, context);
        let (mut lasting, mut granted) = Default::default();
        if let Some(identity) = identity {
            let roles = roles_of(store, subjects);
            lasting = if identity.is_manager() {
                catalogue.capabilities.clone()
            } else {
                given_by_roles(store, context, &catalogue, &roles)
            };
            granted = &lasting | &elevated(store, identity, &catalogue, &roles);
            for held in [&mut lasting, &mut granted] {
                narrow(held, identity, &catalogue);
            }
        }
        Self { catalogue, granted, lasting, by_resource: Default::default() }
    }

    pub fn has(&self, capability: &str) -> bool {
        self.catalogue.satisfies(&self.granted, capability)
    }

    pub fn allows(&self, resource: &str, action: Action) -> bool {
        let mut known = self.by_resource.borrow_mut();
        let [read, write, delete] =
            known.iter().find(|(name, _)| name == resource).map(|(_, allowed)| *allowed).unwrap_or_else(|| {
                let allowed = Action::ALL.map(|action| self.has(&self.catalogue.needed(resource, action)));
                // Bounded, because anybody can ask about any name.
                known.truncate(15);
                known.push((resource.into(), allowed));
                allowed
            });
        match action {
            Action::Read => read,
            Action::Write => write,
            Action::Delete => delete,
        }
    }

    pub fn require(&self, capability: &str) -> Result<()> {
        if self.has(capability) { Ok(()) } else { Err(self.missing(capability)) }
    }

    pub fn require_action(&self, resource: &str, action: Action) -> Result<()> {
        self.require(&self.catalogue.needed(resource, action))
    }

    pub fn missing(&self, capability: &str) -> Error {
        Code::MissingScope
            .error(format!("this needs the capability {}", quoted(capability)))
            .with("required_scope", capability.chars().take(names::MAX_BYTES).collect::<String>())
            .with("granted_scopes", &self.granted)
    }
}

/// Nobody but a manager gets a key with capabilities beyond its own. `list` is the key's.
pub fn check_key_is_within(
    store: &dyn Store,
    identity: &Identity,
    held: &Held,
    agent: &Agent,
    list: Option<&[String]>,
) -> Result<()> {
    if identity.is_manager() {
        return Ok(());
    }
    let catalogue = &held.catalogue;
    let is_unlimited = list.is_none_or(|list| list.is_empty() && catalogue.rules.empty_means_all);
    let reachable = match list {
        Some(list) if !is_unlimited => catalogue.expand(list),
        // A key with no list gets whatever its agent's roles give later, which could exceed a token's `scope` claim. So
        // for a caller with such a claim, the key counts as having every capability.
        _ if identity.proof.capabilities.is_some() => catalogue.capabilities.clone(),
        _ if agent.id == identity.agent.id => return Ok(()),
        _ => {
            let roles = roles_of(store, &groups::subjects(store, &Agent { enabled: true, ..agent.clone() }));
            let elevations = store::read_all::<Elevation>(store, agent.context, Section::Elevations);
            let open = elevations.values().filter(|elevation| elevation.is_open_to(&roles));
            let by_elevation = open.flat_map(|elevation| catalogue.expand(&elevation.additional.0));
            by_elevation.chain(given_by_roles(store, agent.context, catalogue, &roles)).collect()
        }
    };
    reachable.difference(&held.lasting).next().map_or(Ok(()), |beyond| {
        Err(held
            .missing(beyond)
            .hint("Give the key a list of capabilities that the caller holds without an elevation."))
    })
}

fn elevated(store: &dyn Store, identity: &Identity, catalogue: &Catalogue, roles: &BTreeSet<String>) -> Capabilities {
    let (agent, context): (Uuid, _) = (identity.agent.id, identity.agent.context);
    store
        .elevations_of(agent, &identity.credential())
        .filter(|(_, expires_at)| store.clock().is_future(*expires_at))
        .filter_map(|(name, _)| store::read::<Elevation>(store, context, Section::Elevations, &name))
        .filter(|elevation| elevation.is_open_to(roles))
        .flat_map(|elevation| catalogue.expand(&elevation.additional.0))
        .collect()
}

fn narrow(held: &mut Capabilities, identity: &Identity, catalogue: &Catalogue) {
    let by_key =
        identity.key.as_ref().and_then(|key| key.capabilities.as_ref()).map(|list| catalogue.expand_stored(list));
    let by_token = identity.proof.capabilities.as_ref().map(|list| catalogue.expand(list));
    for limit in [by_key, by_token].into_iter().flatten() {
        held.retain(|capability| limit.contains(capability));
    }
    if identity.key_kind() == Some(KeyKind::Supervisor) {
        held.retain(|capability| capability.ends_with(":read"));
    }
}
