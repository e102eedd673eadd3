//! The rules, in plain Rust. Nothing here knows about PostgreSQL: facts come through [`facts::store::Store`].
//!
//! A statement may touch a row when four layers agree, and each can only narrow: [`identity`], [`place`],
//! [`capabilities`] and the row lists of [`tables`]. [`caller`] joins them, and a [`rule`] says which of
//! them a table asks of a row. A change of access must also pass the [`guards`]. [`confinement`] says which SQL a
//! confined role may send at all.
//!
//! Each of these uses only the ones after it: `rule`, `caller`, `tables`, `placement`, `capabilities`,
//! `identity`, `guards`, `confinement`, `place`, `facts`.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing))]

pub mod caller;
pub mod capabilities;
pub mod confinement;
pub mod facts;
pub mod guards;
pub mod identity;
pub mod place;
pub mod placement;
pub mod rule;
pub mod tables;

#[cfg(test)]
mod parser_properties;
