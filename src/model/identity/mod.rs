//! The identity layer: who is calling, and by what proof.

pub mod claim_mapping;
pub mod claims;
pub mod connection;
pub mod credential;
pub mod jwks;
pub mod minted;
pub mod proof;
pub mod required_claims;
pub mod secret;
pub mod token;
pub mod verifying_key;
