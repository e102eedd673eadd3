//! Checking a key or a token that a caller presents.

use uuid::Uuid;

use super::claim_mapping::{ExternalName, MappedClaims};
use super::connection::context_name;
use super::proof::{Proof, Way};
use super::secret;
use super::token::{Token, refused};
use crate::model::facts::error::{Error, Result};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::Issuer;
use crate::model::facts::store::Store;

/// Where a connection points a login, and what it can do about a subject that it does not know.
pub struct LoginSettings {
    /// The setting `ambit.context`.
    pub context: String,
    /// Whether `ambit.context` comes from `ALTER ROLE … SET`. Any agent on a shared role can run that, and would lock
    /// out the keys of other contexts. So a key need not agree with such a value.
    pub context_is_role_default: fn() -> bool,
    pub create_agent: CreateAgent,
}

/// Makes the agent for a new subject of an issuer with `auto_create`.
pub type CreateAgent = fn(&Issuer, &Reference) -> Option<Uuid>;

pub fn unknown_credential() -> Error {
    refused("the credential is unknown, revoked or expired, or its agent is disabled")
}

pub fn prove(store: &dyn Store, login: &LoginSettings, credential: &str) -> Result<Proof> {
    secret::check_size(credential)?;
    let (credential, addressed) = (secret::bare(credential), &login.context);
    // A key knows its context. The setting, where it is set, must agree.
    let check_is_addressed = |context| {
        let agrees = addressed.is_empty() || store.context_named(addressed) == Some(context);
        if agrees || (login.context_is_role_default)() { Ok(()) } else { Err(unknown_credential()) }
    };
    if let Some(key) = store.key_by_hash(&secret::hash(credential)) {
        check_is_addressed(key.context)?;
        return Ok(Way::Key((&key).into()).into());
    }
    let token = Token::parse(credential)?.ok_or_else(unknown_credential)?;
    let now = store.clock().now();
    // Whoever signed it, a token that names a key is bound by that key.
    if let Some(claim) = &token.claims.ambit_key {
        let context = store.key(claim.parts().0.id).map(|key| key.context).unwrap_or_default();
        token.verify_minted(store.signing_key(context), now)?;
        check_is_addressed(context)?;
        return Proof::minted(store, context, &token.claims).ok_or_else(unknown_credential);
    }
    // A context that does not exist has no issuers, which tells nobody whether it does.
    let verify_in =
        |name: &str| token.verify(store.issuers_of(store.context_named(context_name(name)).unwrap_or_default()), now);
    let (issuer, expires_at) = verify_in(addressed).or_else(|refusal| {
        let falls_back = !addressed.is_empty() && (login.context_is_role_default)();
        falls_back.then(|| verify_in("").ok()).flatten().ok_or(refusal)
    })?;
    let subject = ExternalName::subject(&issuer.names, &token.claims)?;
    let agent = agent_of(store, login.create_agent, &issuer, &subject).ok_or_else(|| unknown_subject(&subject))?;
    let way = Way::Token { agent, issuer: issuer.id, fingerprint: secret::fingerprint(credential) };
    let mapped = MappedClaims::of(store, issuer.context, &issuer.names, &token.claims)?;
    Ok(Proof { expires_at, ..Proof::of_token(way, &token.claims, mapped) })
}

fn unknown_subject(subject: &ExternalName) -> Error {
    let refusal = refused("the token's subject is not an agent here");
    match subject.is_composed() {
        true => refusal,
        false => refusal.hint("The subject is not in Unicode NFC, as agents' names are. Choose another subject_claim."),
    }
}

fn agent_of(store: &dyn Store, create: CreateAgent, issuer: &Issuer, subject: &ExternalName) -> Option<Uuid> {
    let Some(agent) = subject.find(store, issuer.context) else {
        let is_wanted = issuer.auto_create && subject.can_be_created(store, issuer.context);
        return is_wanted.then(|| create(issuer, &Reference::Text(subject.name.clone())))?;
    };
    // Anybody can give a bot the name of a person who has yet to sign up, and would then hold that person's keys.
    let is_impostor = issuer.auto_create && agent.author.is_some() && names::as_id(&subject.name) != Some(agent.id);
    (!is_impostor).then_some(agent.id)
}
