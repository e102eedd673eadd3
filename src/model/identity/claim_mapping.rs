//! What a token's claims mean here: which agent it is, which groups it is in, and what narrows its capabilities.
//!
//! A login and a gateway read claims alike, each by its own [`ClaimNames`].

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::claims::{self, Claims};
use super::token::refused;
use crate::model::facts::error::{Code, Result, quoted};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{Agent, AgentKind, ClaimNames, ContextId};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::place::groups::{ClaimedGroups, agent_called, find_agent};

/// A claim that lists capabilities, and takes all others away.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CapabilityClaim {
    pub claim: String,
    pub names: Vec<String>,
    /// Whether it counts only where it names something of the catalogue.
    pub only_if_known: bool,
}

/// Everything that a token changes about its holder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MappedClaims {
    pub capabilities: Vec<CapabilityClaim>,
    pub groups: Option<ClaimedGroups>,
    pub actor: Option<String>,
    /// Whether it has `cnf`, and so is meant only for the holder of some key.
    pub is_sender_bound: bool,
}

impl MappedClaims {
    pub fn of(store: &dyn Store, context: ContextId, names: &ClaimNames, claims: &Claims) -> Result<Self> {
        Ok(Self {
            capabilities: capability_claims(names.capabilities_claim.as_deref(), claims)?,
            groups: claimed_groups(store, context, names, claims),
            actor: claims.actor(),
            is_sender_bound: claims.get("cnf").is_some(),
        })
    }
}

/// The name of an agent or a group, as somebody outside spells it.
pub struct ExternalName {
    pub name: String,
    is_prefixed: bool,
}

impl ExternalName {
    pub fn new(prefix: Option<&str>, name: &str) -> Self {
        Self { name: format!("{}{name}", prefix.unwrap_or_default()), is_prefixed: prefix.is_some() }
    }

    pub fn subject(names: &ClaimNames, claims: &Claims) -> Result<Self> {
        let claim = names.subject_claim.as_deref();
        let value = claim.map_or_else(|| claims.get("sub").or(claims.get("principal")), |claim| claims.get(claim));
        match value.and_then(claims::as_name) {
            Some(name) => Ok(Self::new(names.agent_prefix.as_deref(), &name)),
            None => Err(refused(&format!("the token names no agent ({})", claim.unwrap_or("sub")))),
        }
    }

    /// A name with a prefix never stands for an id, which could be anybody's. And a name must match byte for byte: to a
    /// provider, another normal form of it is another person.
    pub fn find(&self, store: &dyn Store, context: ContextId) -> Option<Agent> {
        let found = find_agent(store, context, &Reference::Text(self.name.clone()))?;
        let is_meant = match (names::as_id(&self.name) == Some(found.id), self.is_prefixed) {
            (true, is_prefixed) => !is_prefixed,
            // Agents name their own bots, and hold those bots' keys. So such a bot is not whom the provider means.
            (false, is_prefixed) => found.name == self.name && !(is_prefixed && found.author.is_some()),
        };
        is_meant.then_some(found)
    }

    pub fn is_composed(&self) -> bool {
        names::composed(&self.name) == self.name
    }

    /// Whether a new agent would get this very name, and no agent has it in another normal form.
    pub fn can_be_created(&self, store: &dyn Store, context: ContextId) -> bool {
        self.is_composed() && agent_called(store, context, &self.name).is_none_or(|agent| agent.name == self.name)
    }
}

/// A bot with such a name would shut out the person or the group that an issuer or a gateway later means by it.
pub fn check_is_no_external_name(prefixes: &[String], name: &str) -> Result<()> {
    if prefixes.iter().any(|prefix| name.starts_with(prefix)) {
        return Err(Code::Forbidden
            .error(format!("names like {} are kept for a provider's subjects and groups", quoted(name)))
            .hint("Choose another name."));
    }
    Ok(())
}

/// Whether two prefixes can give the same name. No prefix at all is compared only with no prefix.
pub fn prefixes_meet(one: Option<&str>, other: Option<&str>) -> bool {
    one.zip(other).map_or(one == other, |(one, other)| one.starts_with(other) || other.starts_with(one))
}

fn capability_claims(chosen: Option<&str>, claims: &Claims) -> Result<Vec<CapabilityClaim>> {
    let read = |claim: &str, only_if_known: bool| {
        let entries = claims.get(claim).map(claims::as_list).unwrap_or_default();
        let texts: Vec<&str> = entries.iter().filter_map(Value::as_str).collect();
        if texts.len() < entries.len() && !only_if_known {
            return Err(refused(&format!("the token's claim {} is malformed", quoted(claim))));
        }
        let names = names::split_list(&texts).map(String::from).collect();
        Ok(CapabilityClaim { claim: claim.into(), names, only_if_known })
    };
    // Entra and Okta always send `scp`, mostly with words of their own such as `access_as_user`.
    let usual = ["scope", "scp"].into_iter().filter(|claim| claims.get(claim).is_some());
    match chosen {
        Some("") => Ok(Vec::new()),
        // Providers leave out a claim that would be empty, so a token without the chosen one holds nothing.
        Some(claim) => Ok(vec![read(claim, false)?]),
        None => usual.map(|claim| read(claim, claim == "scp")).collect(),
    }
}

/// Groups only add, so whatever names no group is passed over.
fn claimed_groups(store: &dyn Store, context: ContextId, names: &ClaimNames, claims: &Claims) -> Option<ClaimedGroups> {
    let listed = claims::as_list(claims.get(names.groups_claim.as_deref()?)?).iter().filter_map(claims::as_name);
    let found = listed.filter_map(|name| ExternalName::new(names.group_prefix.as_deref(), &name).find(store, context));
    let groups = found.filter(|group| group.kind == AgentKind::Group && group.id != context);
    Some(ClaimedGroups {
        ids: groups.map(|group| group.id).collect(),
        // Claims with no expiry say nothing about any later moment.
        until: claims.expires_at().and_then(Instant::finite).unwrap_or(Instant::ALWAYS_PAST),
    })
}
