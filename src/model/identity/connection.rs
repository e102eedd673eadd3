//! What a connection presents: a login, a gateway's word, or its database role.

use super::claim_mapping::{ExternalName, MappedClaims};
use super::claims::Claims;
use super::proof::{Proof, Way};
use super::secret;
use crate::model::facts::error::{Result, unauthenticated};
use crate::model::facts::records::{ContextId, RoleId, Trust, TrustKind};
use crate::model::facts::store::Store;

/// The context that a value of `ambit.context` names.
pub fn context_name(setting: &str) -> &str {
    if setting.is_empty() { "default" } else { setting }
}

/// Everything about a connection that can bear on who it is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Connection {
    /// The text of a [`Proof`], or empty.
    pub login: String,
    /// Whether that login is by `ambit.key`, the credential in the connection's options.
    pub by_connection_key: bool,
    /// The flat form of a lens as JSON, or empty.
    pub lens: String,
    /// The setting `ambit.context`.
    pub context: String,
    pub session_role: RoleId,
    /// The role outside any `SECURITY DEFINER` call.
    pub outer_role: RoleId,
    /// `request.jwt.claims` and `request.headers`, which anybody can set.
    pub claims: String,
    pub headers: String,
}

impl Connection {
    pub fn context_name(&self) -> &str {
        context_name(&self.context)
    }

    /// `None` if it says nothing about who it is. A claim that does not hold leaves it as nobody, even an operator's.
    pub fn proof(&self, store: &dyn Store) -> Result<Option<Proof>> {
        let required = |proof: Option<Proof>| proof.map(Some).ok_or_else(unauthenticated);
        if !self.login.is_empty() {
            return required(Proof::from_text(&self.login));
        }
        let trusts: Vec<Trust> = store.trusts_of(self.session_role).collect();
        let bound = |agent| Way::BoundRole { agent, role: self.session_role }.into();
        match self.gateway(store, &trusts).map(|gateway| (gateway, gateway.kind, &gateway.header)) {
            Some((gateway, TrustKind::Claims, _)) if !self.claims.is_empty() => required(self.claimed(store, gateway)),
            Some((gateway, TrustKind::Header, Some(_))) if !self.headers.is_empty() => {
                required(self.named(store, gateway))
            }
            _ => Ok(trusts.iter().find_map(|trust| trust.agent).map(bound)),
        }
    }

    pub fn gateway_context(&self, store: &dyn Store) -> Option<ContextId> {
        self.gateway(store, &Vec::from_iter(store.trusts_of(self.session_role)))?.context
    }

    /// A gateway of one context serves that one. A gateway of several chooses with `ambit.context`.
    fn gateway<'t>(&self, store: &dyn Store, trusts: &'t [Trust]) -> Option<&'t Trust> {
        let gateways: Vec<&Trust> = trusts.iter().filter(|trust| trust.is_gateway()).collect();
        let chosen = || store.context_named(self.context_name());
        let addressed = if gateways.len() > 1 { chosen() } else { gateways.first()?.context }?;
        gateways.into_iter().find(|trust| trust.context == Some(addressed))
    }

    fn claimed(&self, store: &dyn Store, gateway: &Trust) -> Option<Proof> {
        let (context, names, claims) = (gateway.context?, &gateway.names, Claims::parse(self.claims.as_bytes())?);
        if claims.ambit_key.is_some() {
            return Proof::minted(store, context, &claims);
        }
        let agent = ExternalName::subject(names, &claims).ok()?.find(store, context)?.id;
        let way = Way::Gateway { agent, fingerprint: secret::fingerprint(&self.claims) };
        Some(Proof::of_token(way, &claims, MappedClaims::of(store, context, names, &claims).ok()?))
    }

    fn named(&self, store: &dyn Store, gateway: &Trust) -> Option<Proof> {
        let (context, header) = (gateway.context?, gateway.header.as_ref()?);
        let headers: serde_json::Map<String, serde_json::Value> = serde_json::from_str(&self.headers).ok()?;
        let (_, principal) = headers.iter().find(|(name, _)| name.eq_ignore_ascii_case(header))?;
        let principal = principal.as_str().filter(|name| !name.is_empty())?;
        let agent = ExternalName::new(gateway.names.agent_prefix.as_deref(), principal).find(store, context)?.id;
        Some(Way::Gateway { agent, fingerprint: self.session_role.to_string() }.into())
    }
}
