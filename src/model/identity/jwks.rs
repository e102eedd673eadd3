//! Public keys, as identity providers publish them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;

use crate::model::facts::error::{Result, check_limit, invalid};
use crate::model::facts::json;

const MAX_BYTES: usize = 1 << 20;
const MIN_RSA_BYTES: usize = 256;

/// A key and the one algorithm that it may verify, so that no token chooses how its key is used.
pub struct VerifyingKey {
    pub id: Option<String>,
    pub algorithm: Algorithm,
    pub key: DecodingKey,
}

impl VerifyingKey {
    pub fn shared(secret: &str) -> Self {
        Self { id: None, algorithm: Algorithm::HS256, key: DecodingKey::from_secret(secret.as_bytes()) }
    }
}

/// The keys of a set that can verify a signature here. All others are passed over.
pub fn parse(text: &str) -> Result<Vec<VerifyingKey>> {
    check_limit(text.len(), MAX_BYTES, "bytes in a JWKS")?;
    let set: Value = json::parse("jwks", text)?;
    let keys: Vec<VerifyingKey> =
        set.get("keys").and_then(Value::as_array).into_iter().flatten().filter_map(usable).collect();
    if keys.is_empty() {
        return Err(invalid("the JWKS has no usable signing key")
            .hint(r#"Expected {"keys": [...]} with an RSA key of 2048 bits or more, a P-256 key or an Ed25519 key."#));
    }
    Ok(keys)
}

fn usable(jwk: &Value) -> Option<VerifyingKey> {
    let field = |name| jwk.get(name).and_then(Value::as_str);
    let unpadded = |name| field(name).map(|text| text.trim_end_matches('='));
    let bytes = |name| URL_SAFE_NO_PAD.decode(unpadded(name)?).ok();
    let coordinate = |name| unpadded(name).filter(|_| bytes(name).is_some_and(|bytes| bytes.len() == 32));
    let (names, algorithm, key): (&[&str], _, _) = match (field("kty")?, field("crv")) {
        ("RSA", _) => {
            let modulus = bytes("n").filter(|modulus| modulus.len() >= MIN_RSA_BYTES)?;
            (&["RS256"], Algorithm::RS256, DecodingKey::from_rsa_raw_components(&modulus, &bytes("e")?))
        }
        ("EC", Some("P-256")) => {
            (&["ES256"], Algorithm::ES256, DecodingKey::from_ec_components(coordinate("x")?, coordinate("y")?).ok()?)
        }
        ("OKP", Some("Ed25519")) => {
            (&["EdDSA", "Ed25519"], Algorithm::EdDSA, DecodingKey::from_ed_components(coordinate("x")?).ok()?)
        }
        _ => return None,
    };
    let operations = jwk.get("key_ops").and_then(Value::as_array);
    let verifies = field("use").is_none_or(|purpose| purpose == "sig")
        && field("alg").is_none_or(|name| names.contains(&name))
        && operations.is_none_or(|operations| operations.iter().any(|operation| operation == "verify"));
    verifies.then(|| VerifyingKey { id: field("kid").map(String::from), algorithm, key })
}
