//! JSON Web Tokens: verifying other issuers', and minting Ambit's own.
//!
//! No message here repeats any part of a token.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::jwks::{self, VerifyingKey};
use crate::model::facts::error::{Code, Error, Result, invalid};
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{Issuer, Key, SigningKey};
use crate::model::facts::time::{Instant, Span};

/// RFC 7518 wants an HS256 key as long as the hash.
pub const MIN_SECRET_BYTES: usize = 32;
const MAX_MINTED_TTL: Span = Span::seconds(3_600);

pub fn refused(reason: &str) -> Error {
    Code::InvalidCredential.error(reason)
}

/// The key that a minted token stays bound by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyClaim {
    pub id: Uuid,
    pub generation: i32,
}

impl From<&Key> for KeyClaim {
    fn from(key: &Key) -> Self {
        Self { id: key.id, generation: key.generation }
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

impl OneOrMany {
    fn as_slice(&self) -> &[String] {
        match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::Many(many) => many,
        }
    }
}

#[derive(Deserialize)]
pub struct Claims {
    sub: Option<Value>,
    principal: Option<Value>,
    exp: Option<f64>,
    nbf: Option<f64>,
    iss: Option<String>,
    aud: Option<OneOrMany>,
    scope: Option<OneOrMany>,
    pub ambit_key: Option<KeyClaim>,
}

impl Claims {
    pub fn subject(&self) -> Option<Reference> {
        match self.sub.as_ref().or(self.principal.as_ref())? {
            Value::String(text) => Some(Reference::Text(text.clone())),
            Value::Number(number) => Some(Reference::Text(number.to_string())),
            _ => None,
        }
    }

    pub fn expires_at(&self) -> Instant {
        self.exp.map_or(Instant::NEVER, Instant::from_unix)
    }

    pub fn capabilities(&self) -> Option<Vec<String>> {
        self.scope.as_ref().map(|scope| names::split_list(scope.as_slice()).map(String::from).collect())
    }
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<Value>,
}

/// A token that has been taken apart, and not yet verified.
pub struct Token<'a> {
    signed: &'a str,
    signature: &'a str,
    algorithm: Algorithm,
    key_id: Option<String>,
    pub claims: Claims,
}

impl<'a> Token<'a> {
    /// `None` for text that is not shaped like a JWT.
    pub fn parse(text: &'a str) -> Result<Option<Self>> {
        let Some((signed, signature)) = text.rsplit_once('.') else { return Ok(None) };
        let Some((header, claims)) = signed.split_once('.') else { return Ok(None) };
        let header: Header = decode(header).ok_or_else(|| refused("the token's header is malformed"))?;
        let algorithm = match header.alg.as_str() {
            "HS256" => Algorithm::HS256,
            "RS256" => Algorithm::RS256,
            "ES256" => Algorithm::ES256,
            "EdDSA" | "Ed25519" => Algorithm::EdDSA,
            _ => return Err(refused("the token's algorithm is not HS256, RS256, ES256 or EdDSA")),
        };
        if header.crit.is_some() {
            return Err(refused("the token has a critical header, and none is supported"));
        }
        let claims = decode(claims).ok_or_else(|| refused("the token's claims are malformed"))?;
        Ok(Some(Self { signed, signature, algorithm, key_id: header.kid, claims }))
    }

    fn is_signed_by(&self, key: &VerifyingKey) -> bool {
        key.algorithm == self.algorithm
            && (key.id.is_none() || self.key_id.is_none() || key.id == self.key_id)
            && jsonwebtoken::crypto::verify(self.signature, self.signed.as_bytes(), &key.key, key.algorithm)
                .unwrap_or(false)
    }

    /// The first issuer that accepts the token.
    pub fn verify(&self, issuers: impl Iterator<Item = Issuer>, now: Instant) -> Result<Issuer> {
        let mut refusal = bad_signature();
        for issuer in issuers {
            let published = issuer.jwks.as_deref().and_then(|set| jwks::parse(set).ok()).unwrap_or_default();
            let mut keys = issuer.secret.as_deref().map(VerifyingKey::shared).into_iter().chain(published);
            if !keys.any(|key| self.is_signed_by(&key)) {
                continue;
            }
            let audiences = self.claims.aud.as_ref().map_or(&[][..], OneOrMany::as_slice);
            if issuer.issuer.is_some() && issuer.issuer != self.claims.iss {
                refusal = refused("the token has the wrong issuer (iss)");
            } else if issuer.audience.as_ref().is_some_and(|audience| !audiences.contains(audience)) {
                refusal = refused("the token has the wrong audience (aud)");
            } else {
                return self.check_times(now).map(|()| issuer);
            }
        }
        Err(refusal)
    }

    pub fn verify_minted(&self, signing_key: Option<SigningKey>, now: Instant) -> Result<()> {
        if !signing_key.is_some_and(|key| self.is_signed_by(&VerifyingKey::shared(&key.secret))) {
            return Err(bad_signature());
        }
        self.check_times(now)
    }

    fn check_times(&self, now: Instant) -> Result<()> {
        if self.claims.exp.is_none() {
            Err(refused("the token has no expiry (exp)"))
        } else if self.claims.expires_at() <= now {
            Err(refused("the token has expired"))
        } else if self.claims.nbf.is_some_and(|start| Instant::from_unix(start) > now) {
            Err(refused("the token is not valid yet (nbf)"))
        } else {
            Ok(())
        }
    }
}

fn bad_signature() -> Error {
    refused("the token's signature matches no issuer's key")
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    from_object(&URL_SAFE_NO_PAD.decode(part).ok()?)
}

/// Serde would also fill a struct from an array.
pub fn from_object<T: DeserializeOwned>(json: &[u8]) -> Option<T> {
    serde_json::from_slice(json).ok().filter(|_| json.trim_ascii_start().starts_with(b"{"))
}

pub fn mint(key: &Key, signing_key: &SigningKey, now: Instant, ttl: Span) -> Result<String> {
    if ttl < Span::seconds(1) || ttl > MAX_MINTED_TTL {
        return Err(invalid("a token lasts from one second to one hour"));
    }
    let mut claims = serde_json::Map::from_iter([
        ("sub".into(), key.agent.to_string().into()),
        ("iat".into(), now.unix_seconds().into()),
        ("exp".into(), now.after(ttl).min(key.expires_at).unix_seconds().into()),
        ("ambit_key".into(), serde_json::json!(KeyClaim::from(key))),
    ]);
    claims.extend(signing_key.role.as_deref().map(|role| ("role".into(), role.into())));
    let secret = EncodingKey::from_secret(signing_key.secret.as_bytes());
    jsonwebtoken::encode(&jsonwebtoken::Header::new(Algorithm::HS256), &claims, &secret)
        .map_err(|_| invalid("the signing secret cannot sign a token"))
}
