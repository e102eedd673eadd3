//! The identity layer: who is calling, and by what proof.

pub mod connection;
pub mod credential;
pub mod jwks;
pub mod proof;
pub mod secret;
pub mod token;
