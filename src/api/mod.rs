//! The functions and triggers that SQL calls. Each is declared, and commented, in a file of `sql/`.
//!
//! Each of these uses only the ones after it: `insight`, `erasure`, `rows`, `confinement`, `tables`, `identity`,
//! `capabilities`, `place`, `act`, `log`, `changes`.

mod act;
mod capabilities;
mod changes;
mod confinement;
mod erasure;
mod identity;
mod insight;
mod log;
mod place;
mod rows;
mod tables;
