//! From what a connection has proven to who it is now.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::claim_mapping::{CapabilityClaim, ExternalName, MappedClaims};
use super::claims::Claims;
use super::minted::{KeyClaim, Narrowing};
use crate::model::facts::records::{Agent, ClaimNames, ContextId, Key, KeyKind, RoleId, TrustKind};
use crate::model::facts::store::Store;
use crate::model::facts::time::Instant;
use crate::model::facts::verbs::Verbs;
use crate::model::place::reach::{Limits, Reach};

/// What was verified at login. It holds no secret, and is checked again under every snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proof {
    pub way: Way,
    pub expires_at: Instant,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Box<MappedClaims>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Way {
    Key(KeyClaim),
    Minted(KeyClaim, Box<Narrowing>),
    Token { agent: Uuid, issuer: Uuid, fingerprint: String },
    Gateway { agent: Uuid, fingerprint: String },
    ActAs { agent: Uuid, role: RoleId },
    BoundRole { agent: Uuid, role: RoleId },
}

impl From<Way> for Proof {
    fn from(way: Way) -> Self {
        Self { way, expires_at: Instant::NEVER, token: None }
    }
}

impl Proof {
    /// A pool logs in by key in every transaction, so that proof has a short form. All others are JSON.
    pub fn to_text(&self) -> String {
        match self {
            Self { way: Way::Key(key), expires_at: Instant::NEVER, token: None } => {
                [key.id.simple().encode_lower(&mut Uuid::encode_buffer()), ":", &key.generation.to_string()].concat()
            }
            _ => json!(self).to_string(),
        }
    }

    pub fn from_text(text: &str) -> Option<Self> {
        if text.starts_with('{') {
            return serde_json::from_str(text).ok().or_else(|| Self::from_first_release(text));
        }
        let (id, generation) = text.split_once(':')?;
        Some(Way::Key(KeyClaim { id: Uuid::try_parse(id).ok()?, generation: generation.parse().ok()? }).into())
    }

    /// After an upgrade with no restart, a connection that still has the library of 0.1.0 hands its proof to parallel
    /// workers that have this one. That release kept only a token's `scope` claim, and no token narrowed its key.
    fn from_first_release(text: &str) -> Option<Self> {
        let mut proof: Map<String, Value> = serde_json::from_str(text).ok()?;
        let scope: Option<Vec<String>> = serde_json::from_value(proof.remove("capabilities")?).ok()?;
        if let Some(key) = proof.get_mut("way")?.get_mut("Minted") {
            *key = json!([key, Narrowing::default()]);
        }
        let token = scope.map(|names| {
            let capabilities = vec![CapabilityClaim { claim: "scope".into(), names, only_if_known: false }];
            Box::new(MappedClaims { capabilities, groups: None, actor: None, is_sender_bound: false })
        });
        Some(Self { token, ..serde_json::from_value(proof.into()).ok()? })
    }

    pub fn of_token(way: Way, claims: &Claims, mapped: MappedClaims) -> Self {
        Self { way, expires_at: claims.expires_at().unwrap_or(Instant::NEVER), token: Some(Box::new(mapped)) }
    }

    /// A minted token is its key's, and must name the key's agent. No issuer's or gateway's names for claims apply
    /// to it, so it is in no group by a claim.
    pub fn minted(store: &dyn Store, context: ContextId, claims: &Claims) -> Option<Self> {
        let ((key, narrowing), names) = (claims.ambit_key.as_ref()?.parts(), ClaimNames::default());
        let subject = ExternalName::subject(&names, claims).ok()?.find(store, context)?;
        store.key(key.id).filter(|key| key.agent == subject.id)?;
        let mapped = MappedClaims::of(store, context, &names, claims).ok()?;
        Some(Self::of_token(Way::Minted(key, Box::new(narrowing)), claims, mapped))
    }
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub agent: Agent,
    pub proof: Proof,
    /// The key behind a key login, or what a minted token keeps of its key.
    pub key: Option<Key>,
}

impl Identity {
    /// `None` once anything that the proof rests on has been revoked, disabled or has expired.
    pub fn verify(store: &dyn Store, proof: Proof) -> Option<Self> {
        let (agent, key) = match &proof.way {
            Way::Key(claim) => valid_key(store, *claim).map(|key| (key.agent, Some(key)))?,
            Way::Minted(claim, only) => {
                valid_key(store, *claim).map(|key| (key.agent, Some(only.apply(store, key))))?
            }
            Way::Token { agent, issuer, .. } => (store.issuer(*issuer).map(|_| *agent)?, None),
            Way::Gateway { agent, .. } | Way::ActAs { agent, .. } | Way::BoundRole { agent, .. } => (*agent, None),
        };
        let agent = store.agent(agent).filter(Agent::can_act)?;
        if let Way::ActAs { role, .. } = proof.way
            && !is_operator(store, role)
            && !is_gateway(store, role, agent.context)
        {
            return None;
        }
        store.clock().is_future(proof.expires_at).then_some(Self { agent, proof, key })
    }

    pub fn limits(&self) -> Limits {
        let groups = self.proof.token.as_ref().and_then(|token| token.groups.clone());
        Limits { groups, ..self.key.as_ref().map_or(Limits::NONE, Limits::of_key) }
    }

    pub fn narrowing(&self) -> Option<&Narrowing> {
        if let Way::Minted(_, narrowing) = &self.proof.way { Some(narrowing) } else { None }
    }

    pub fn capability_claims(&self) -> &[CapabilityClaim] {
        self.proof.token.as_ref().map_or(&[], |token| &token.capabilities)
    }

    /// The label of whoever acts for the agent.
    pub fn actor(&self) -> Option<&str> {
        self.proof.token.as_ref()?.actor.as_deref()
    }

    /// Whether it is a minted token with limits or a label of its own.
    pub fn is_sub_agent(&self) -> bool {
        self.narrowing().is_some_and(|only| *only != Narrowing::default() || self.actor().is_some())
    }

    pub fn key_kind(&self) -> Option<KeyKind> {
        self.key.as_ref().map(|key| key.kind)
    }

    pub fn is_manager(&self) -> bool {
        self.key_kind() == Some(KeyKind::Management)
    }

    pub fn expires_at(&self) -> Instant {
        self.key.iter().fold(self.proof.expires_at, |earliest, key| earliest.min(key.expires_at))
    }

    pub fn way_in(&self) -> &'static str {
        match self.proof.way {
            Way::Key(_) => "key",
            Way::Minted(..) | Way::Token { .. } => "jwt",
            Way::Gateway { .. } => "gateway",
            Way::ActAs { .. } => "act_as",
            Way::BoundRole { .. } => "role",
        }
    }

    /// What an elevation is tied to, besides the agent.
    pub fn credential(&self) -> String {
        match &self.proof.way {
            Way::Key(key) | Way::Minted(key, _) => format!("key:{}:{}", key.id, key.generation),
            Way::Token { fingerprint, .. } | Way::Gateway { fingerprint, .. } => format!("token:{fingerprint}"),
            Way::ActAs { role, .. } | Way::BoundRole { role, .. } => format!("role:{role}"),
        }
    }
}

/// The key, unless it has been rotated or revoked, has expired, or its keeper no longer holds `x` on the bot's house.
pub fn valid_key(store: &dyn Store, claim: KeyClaim) -> Option<Key> {
    let key = store.key(claim.id).filter(|key| key.generation == claim.generation)?;
    let is_kept = || key.keeper.is_none_or(|keeper| runs_house_of(store, keeper, key.agent));
    (!key.revoked && store.clock().is_future(key.expires_at) && is_kept()).then_some(key)
}

/// Whether the keeper holds `x` on the bot's house by what is stored, and so with no token's groups.
pub fn runs_house_of(store: &dyn Store, keeper: Uuid, bot: Uuid) -> bool {
    let known = store.agent(keeper).zip(store.agent(bot).and_then(|bot| bot.house));
    known.is_some_and(|(keeper, house)| Reach::of(store, &keeper).held(store, house).contains(Verbs::X))
}

pub fn is_operator(store: &dyn Store, role: RoleId) -> bool {
    store.is_superuser(role) || store.trusts_of(role).any(|trust| trust.kind == TrustKind::Operator)
}

pub fn is_gateway(store: &dyn Store, role: RoleId, context: ContextId) -> bool {
    store.trusts_of(role).any(|trust| trust.is_gateway() && trust.context == Some(context))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = r#"{"id":"6f1c2b0e-3d4a-4b5c-8d6e-7f8091a2b3c4","generation":2}"#;

    fn of_first_release(way: &str, capabilities: &str) -> Proof {
        let text = format!(r#"{{"way":{{"{way}":{KEY}}},"expires_at":99,"capabilities":{capabilities}}}"#);
        Proof::from_text(&text).expect("0.1.0 wrote proofs like this")
    }

    #[test]
    fn a_proof_of_the_first_release_keeps_its_limits() {
        let by_key = of_first_release("Key", "null");
        assert!(matches!(by_key, Proof { way: Way::Key(KeyClaim { generation: 2, .. }), token: None, .. }));

        let minted = of_first_release("Minted", r#"["notes:read"]"#);
        assert!(matches!(minted, Proof { way: Way::Minted(..), expires_at: Instant(99), .. }));
        assert_eq!(minted.token.expect("it has a claim").capabilities[0].names, ["notes:read"]);
    }

    #[test]
    fn a_proof_with_an_unknown_limit_is_void() {
        let proof = |rest| Proof::from_text(&format!(r#"{{"way":{{"Key":{KEY}}},"expires_at":99{rest}}}"#));
        assert!(proof("").is_some() && proof(r#","only":[]"#).is_none());
    }
}
