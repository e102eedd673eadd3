//! The capabilities that a caller holds: by its roles and elevations, inside its credential's lists.

use std::cell::RefCell;
use std::collections::BTreeSet;

use uuid::Uuid;

use super::catalogue::{Capabilities, Catalogue};
use crate::model::facts::definitions::{Elevation, Section, Words};
use crate::model::facts::error::{Code, Error, Result, quoted};
use crate::model::facts::names;
use crate::model::facts::records::{Agent, ContextId, KeyKind};
use crate::model::facts::store::{self, Store};
use crate::model::facts::verbs::Action;
use crate::model::identity::claim_mapping::CapabilityClaim;
use crate::model::identity::proof::Identity;
use crate::model::place::groups::{self, Subject};

type Roles = BTreeSet<String>;

const WAY_OUT: &str = "Have the provider list capabilities there, or give ambit.add_issuer() or \
    ambit.trust_gateway() another capabilities_claim, or '' for none.";

pub fn roles_of<'a>(store: &dyn Store, subjects: impl IntoIterator<Item = &'a Subject>) -> Roles {
    subjects.into_iter().flat_map(|subject| store.roles_of(subject.id)).collect()
}

pub fn given_by_roles(store: &dyn Store, context: ContextId, catalogue: &Catalogue, roles: &Roles) -> Capabilities {
    let lists = roles.iter().filter_map(|role| store::read::<Words>(store, context, Section::Roles, role));
    lists.flat_map(|list| catalogue.expand_stored(&list.0)).collect()
}

/// (roles ∪ running elevations) ∩ the credential's lists.
pub struct Held {
    pub catalogue: Catalogue,
    pub granted: Capabilities,
    /// What is left without any elevation, and without a token's groups.
    pub lasting: Capabilities,
    /// The token's claims that narrow, each with what it leaves.
    pub claims: Vec<(String, Capabilities)>,
    /// The answers of `allows`, which policies ask in every statement.
    allowed: RefCell<Vec<(Action, String, bool)>>,
}

impl Held {
    pub fn by(store: &dyn Store, context: ContextId, identity: Option<&Identity>, subjects: &[Subject]) -> Self {
        let catalogue = Catalogue::of(store, context);
        let (mut lasting, mut granted, mut claims) = (Capabilities::new(), Capabilities::new(), Vec::new());
        if let Some(identity) = identity {
            let [stored, claimed] = [false, true].map(|by_token| {
                roles_of(store, subjects.iter().filter(|subject| subject.claimed_until.is_some() == by_token))
            });
            lasting = if identity.is_manager() {
                catalogue.capabilities.clone()
            } else {
                given_by_roles(store, context, &catalogue, &stored)
            };
            granted = &lasting | &elevated(store, identity, &catalogue, &(&stored | &claimed));
            granted.extend(given_by_roles(store, context, &catalogue, &claimed));
            claims.extend(identity.capability_claims().iter().filter_map(|claim| left_by(claim, &catalogue)));
            for held in [&mut lasting, &mut granted] {
                narrow(held, identity, &catalogue, &claims);
            }
        }
        Self { catalogue, granted, lasting, claims, allowed: RefCell::default() }
    }

    pub fn has(&self, capability: &str) -> bool {
        self.catalogue.satisfies(&self.granted, capability)
    }

    pub fn allows(&self, resource: &str, action: Action) -> bool {
        let mut known = self.allowed.borrow_mut();
        if let Some((.., allowed)) = known.iter().find(|(asked, name, _)| *asked == action && name == resource) {
            return *allowed;
        }
        let allowed = self.has(&self.catalogue.needed(resource, action));
        // Bounded, because anybody can ask about any name.
        known.truncate(47);
        known.push((action, resource.into(), allowed));
        allowed
    }

    pub fn require(&self, capability: &str) -> Result<()> {
        if self.has(capability) { Ok(()) } else { Err(self.missing(capability)) }
    }

    pub fn require_action(&self, resource: &str, action: Action) -> Result<()> {
        self.require(&self.catalogue.needed(resource, action))
    }

    pub fn missing(&self, capability: &str) -> Error {
        let error = Code::MissingScope
            .error(format!("this needs the capability {}", quoted(capability)))
            .with("required_scope", capability.chars().take(names::MAX_BYTES).collect::<String>())
            .with("granted_scopes", &self.granted);
        let leaves_out = |left| !self.catalogue.satisfies(left, capability);
        match self.claims.iter().find(|(_, left)| leaves_out(left) && !leaves_out(&self.catalogue.capabilities)) {
            Some((claim, _)) => error.hint(format!("The token's claim {} leaves it out. {WAY_OUT}", quoted(claim))),
            None => error,
        }
    }

    /// Refuses a key of `agent` with that list, if it would have capabilities beyond those of `holder`.
    pub fn check_covers_key(
        &self,
        store: &dyn Store,
        holder: Uuid,
        agent: &Agent,
        list: Option<&[String]>,
    ) -> Result<()> {
        let catalogue = &self.catalogue;
        let reachable = match list {
            Some(list) if !(list.is_empty() && catalogue.rules.empty_means_all) => catalogue.expand(list),
            // A key with no list gets whatever its agent's roles give later, which could exceed a token's claim. So
            // for a caller with such a claim, the key counts as having every capability.
            _ if !self.claims.is_empty() => catalogue.capabilities.clone(),
            _ if agent.id == holder => return Ok(()),
            _ => {
                let roles = roles_of(store, &groups::subjects(store, &Agent { enabled: true, ..agent.clone() }, None));
                let elevations = store::read_all::<Elevation>(store, agent.context, Section::Elevations);
                let open = elevations.values().filter(|elevation| elevation.is_open_to(&roles));
                let by_elevation = open.flat_map(|elevation| catalogue.expand(&elevation.additional.0));
                by_elevation.chain(given_by_roles(store, agent.context, catalogue, &roles)).collect()
            }
        };
        let hint =
            "Give the key a list of capabilities that the caller holds without an elevation or a token's groups.";
        reachable.difference(&self.lasting).next().map_or(Ok(()), |beyond| Err(self.missing(beyond).hint(hint)))
    }

    /// Why the token holds no capability, where a claim is the reason.
    pub fn emptied_by_claim(&self) -> Option<String> {
        let (claim, _) =
            self.claims.iter().find(|(_, left)| left.is_empty() && !self.catalogue.capabilities.is_empty())?;
        Some(format!("The token's claim {} names no capability, so the token holds none. {WAY_OUT}", quoted(claim)))
    }
}

fn elevated(store: &dyn Store, identity: &Identity, catalogue: &Catalogue, roles: &Roles) -> Capabilities {
    let Agent { id, context, .. } = identity.agent;
    store
        .elevations_of(id, &identity.credential())
        .filter(|(_, expires_at)| store.clock().is_future(*expires_at))
        .filter_map(|(name, _)| store::read::<Elevation>(store, context, Section::Elevations, &name))
        .filter(|elevation| elevation.is_open_to(roles))
        .flat_map(|elevation| catalogue.expand(&elevation.additional.0))
        .collect()
}

/// The claim's name and the capabilities that it leaves. `None` if it does not narrow.
fn left_by(claim: &CapabilityClaim, catalogue: &Catalogue) -> Option<(String, Capabilities)> {
    let narrows = !claim.only_if_known || claim.names.iter().any(|name| catalogue.knows(name));
    narrows.then(|| (claim.claim.clone(), catalogue.expand(&claim.names)))
}

fn narrow(held: &mut Capabilities, identity: &Identity, catalogue: &Catalogue, claims: &[(String, Capabilities)]) {
    let by_key = identity.key.as_ref().and_then(|key| Some(catalogue.expand_stored(key.capabilities.as_ref()?)));
    let minted_with = identity.narrowing().and_then(|only| Some(catalogue.expand(only.capabilities.as_ref()?)));
    for limit in by_key.iter().chain(&minted_with).chain(claims.iter().map(|(_, left)| left)) {
        held.retain(|capability| limit.contains(capability));
    }
    if identity.key_kind() == Some(KeyKind::Supervisor) {
        held.retain(|capability| capability.ends_with(":read"));
    }
}
