//! The random secrets of keys and invites. Only their hashes are stored.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use crate::model::facts::error::{Result, check_limit, invalid};

pub const KEY_PREFIX: &str = "ambit_";
pub const INVITE_PREFIX: &str = "inv_";
pub const MIN_SUPPLIED_BYTES: usize = 16;
const MAX_CREDENTIAL_BYTES: usize = 16 << 10;

pub fn encode(prefix: &str, random: &[u8; 32]) -> String {
    format!("{prefix}{}", URL_SAFE_NO_PAD.encode(random))
}

/// A fast hash suffices, because these secrets are random and not passwords.
pub fn hash(secret: &str) -> Vec<u8> {
    Sha256::digest(secret).to_vec()
}

/// A short stand-in for a credential that does not reveal it.
pub fn fingerprint(credential: &str) -> String {
    URL_SAFE_NO_PAD.encode(hash(credential))
}

pub fn check_size(credential: &str) -> Result<()> {
    check_limit(credential.len(), MAX_CREDENTIAL_BYTES, "bytes in a credential")
}

/// A credential without the spaces and the `Bearer ` that come with an HTTP header.
pub fn bare(credential: &str) -> &str {
    match credential.trim().split_once(' ') {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("bearer") => rest.trim_start(),
        _ => credential.trim(),
    }
}

/// Checks a secret that somebody else made.
pub fn check_supplied(secret: &str, min_bytes: usize) -> Result<()> {
    check_size(secret)?;
    if secret.len() < min_bytes {
        return Err(invalid(format!("the secret is too short: it needs at least {min_bytes} bytes")));
    }
    Ok(())
}
